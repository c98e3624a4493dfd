// The only ways in which data reaches the page. Text goes in as text, so nothing from the bus is ever markup.

export const byId = (id) => document.getElementById(id);

export const stamp = (template) => byId(template).content.firstElementChild.cloneNode(true);

/** Change an element only if its text differs, which keeps a selection alive and spares the layout. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Fill each `data-show` slot under an element with the text of that name. */
export function show(element, texts) {
  for (const slot of element.querySelectorAll("[data-show]")) {
    if (slot.dataset.show in texts) setText(slot, texts[slot.dataset.show]);
  }
}

/** Keep one copy of a template in the list for each item, and fill it. */
export function showList(list, template, items, fill) {
  while (list.children.length > items.length) list.lastElementChild.remove();
  while (list.children.length < items.length) list.append(stamp(template));
  items.forEach((item, index) => fill(list.children[index], item, index));
}

/** Make a group of buttons a choice of one. Returns a function that gives the chosen value. */
export function choice(group, changed) {
  group.addEventListener("click", ({ target }) => {
    if (!target.matches("button")) return;
    for (const button of group.children) button.setAttribute("aria-pressed", button === target);
    changed();
  });
  return () => group.querySelector('[aria-pressed="true"]').value;
}
