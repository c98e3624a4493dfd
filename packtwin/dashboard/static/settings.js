// What the viewer has chosen. It is kept in the address, so that it outlasts a reload and can be passed on.

export const remembered = (name) => new URLSearchParams(location.search).get(name);

export function remember(name, value) {
  const address = new URL(location);
  if (value) address.searchParams.set(name, value);
  else address.searchParams.delete(name);
  history.replaceState(null, "", address);
}

/** Give a field the value that it had, and keep each new one. */
export function keep(field, changed) {
  const usual = field.value;
  field.value = remembered(field.id) ?? usual;
  if (field.selectedIndex === -1) field.value = usual;
  field.addEventListener(field.matches("select") ? "change" : "input", () => {
    remember(field.id, field.value === usual ? "" : field.value);
    changed();
  });
}
