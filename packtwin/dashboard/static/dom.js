// The only ways in which data reaches the page. Text goes in as text, so nothing from the bus is ever markup.

import { remember, remembered } from "./settings.js";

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
  const press = (chosen) => [...group.children].forEach((button) => button.setAttribute("aria-pressed", button === chosen));
  const earlier = [...group.children].find(({ value }) => value === remembered(group.id));
  if (earlier) press(earlier);
  group.addEventListener("click", ({ target }) => {
    if (!target.matches("button")) return;
    press(target);
    remember(group.id, target.value);
    changed();
  });
  return () => group.querySelector('[aria-pressed="true"]').value;
}

/** The place in a grid to which a key leads, or null if it is not one that moves. */
export function moved({ key, altKey, metaKey }, place, count, across) {
  const steps = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -across, ArrowDown: across, Home: -count, End: count };
  return key in steps && !altKey && !metaKey ? Math.min(Math.max(place + steps[key], 0), count - 1) : null;
}
