// The map of a battery's series stages, shaded by charge or by capacity.

import { byId, choice, moved, setText, show, showList } from "./dom.js";
import { joined, known, measured, percent, socRange } from "./format.js";

const map = byId("cells");
const quantity = choice(byId("cell-quantity"), () => showCells(shown));
let shown = null;
let source = "";
let pointedAt = null;

map.addEventListener("pointerover", ({ target }) => point([...map.children].indexOf(target)));
map.addEventListener("pointerleave", ({ pointerType }) => pointerType === "mouse" && point(-1));
map.addEventListener("blur", () => point(-1));
map.addEventListener("focus", () => map.matches(":focus-visible") && point(Math.max(0, shown?.weakest_cell - 1) || 0));
map.addEventListener("keydown", (event) => {
  const place = moved(event, pointedAt ?? 0, map.children.length, across(map.children.length));
  if (place === null) return;
  event.preventDefault();
  point(place);
});

/** A cell's capacity is a share of the battery's, and no surer. */
const capacity = (ah) => `${{ rated: "a guess of ", curve: "about " }[source] ?? ""}${measured(ah, "Ah")}`;

function point(index) {
  pointedAt = index < 0 ? null : index;
  showCells(shown);
}

export function showCells(cells, sohSource = source) {
  [shown, source] = [cells, sohSource];
  const byCharge = quantity() === "soc";
  const values = cells ? cells.soc.map((_, index) => cells[quantity()][index]) : [];
  const numbers = values.filter(known);
  const full = byCharge ? 1 : Math.max(1e-9, ...numbers);
  const [floor, ceiling] = socRange(numbers.map((value) => value / full)).map((limit) => limit * full);

  map.tabIndex = cells ? 0 : -1;
  byId("cell-note").setAttribute("aria-live", map === document.activeElement ? "polite" : "off");
  map.classList.toggle("many", values.length > 240);
  map.style.setProperty("--across", across(values.length));
  showList(map, "cell", values, (cell, value, index) => {
    cell.classList.toggle("unknown", !known(value));
    cell.classList.toggle("chosen", index === pointedAt);
    cell.classList.toggle("weakest", index + 1 === cells.weakest_cell);
    cell.style.setProperty("--share", `${Math.round((100 * (value - floor)) / (ceiling - floor)) || 0}%`);
  });

  const written = (value) => (byCharge ? percent(value) : capacity(value));
  show(byId("cell-scale"), { low: written(floor), high: written(ceiling) });
  byId("cell-scale").hidden = numbers.length === 0;
  byId("cell-quantity").hidden = !cells;
  setText(byId("cell-note"), cells ? describe(cells) : "This battery sends no cell voltages.");
}

/** Rows of 12, 24 or 48, since modules mostly come in twelves. */
function across(count) {
  if (count > 240) return 48;
  return Math.max(1, Math.min(count, count > 48 && map.clientWidth > 420 ? 24 : 12));
}

function describe({ soc, capacity_ah, weakest_cell }) {
  const index = pointedAt ?? weakest_cell - 1;
  if (!(index in soc)) return `${soc.length} in series`;
  const name = `Cell ${index + 1} of ${soc.length}${index + 1 === weakest_cell ? ", the weakest" : ""}`;
  return joined(name, percent(soc[index]), known(capacity_ah[index]) && capacity(capacity_ah[index]));
}
