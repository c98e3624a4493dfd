// A chart's values under the pointer or a finger, or at the point that the arrow keys have reached.

import { show, showList, stamp } from "./dom.js";
import { known } from "./format.js";

const REACH_PX = 20; // a curve with no point this near has no value here
const OFFSET_PX = 12;
const STEPS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -20, PageDown: 20, Home: -Infinity, End: Infinity };

const readouts = new WeakMap();

/** Call after each drawing. What is being read stays in view. */
export function offerReadout(chart, drawing) {
  if (!readouts.has(chart)) readouts.set(chart, attach(chart));
  readouts.get(chart)(drawing);
}

function nearest(items, distance, reach = Infinity) {
  let [best, least] = [undefined, reach];
  for (const item of items) if (distance(item) <= least) [best, least] = [item, distance(item)];
  return best;
}

function attach(chart) {
  const readout = chart.appendChild(stamp("readout"));
  const box = readout.lastElementChild;
  let [drawing, places, pointer, chosen] = [null, [], null, undefined];

  function update() {
    const { across, placeX, top, bottom, curves } = drawing;
    if (pointer) chosen = nearest(places, (x) => Math.abs(placeX(x) - pointer.x), Math.max(REACH_PX, chart.clientWidth / places.length));
    readout.hidden = chosen === undefined;
    if (readout.hidden) return;
    const at = placeX(chosen);
    const values = curves.flatMap(({ name, look, x, y, written }) => {
      const row = nearest(x.keys(), (each) => Math.abs(placeX(x[each]) - at), REACH_PX);
      return known(y[row]) ? { name, look, value: written(y[row]) } : [];
    });
    box.setAttribute("aria-live", pointer ? "off" : "polite");
    show(box, { place: across.written(chosen) });
    showList(box.lastElementChild, "readout-value", values, (item, { name, look, value }) => {
      item.className = look ?? "band";
      show(item, { name, value });
    });
    const beside = at + OFFSET_PX + box.offsetWidth > chart.clientWidth ? at - OFFSET_PX - box.offsetWidth : at + OFFSET_PX;
    const level = Math.min((pointer?.y ?? top) - box.offsetHeight / 2, bottom - box.offsetHeight);
    Object.assign(box.style, { left: `${Math.max(0, beside)}px`, top: `${Math.max(top, level)}px` });
    Object.assign(readout.firstElementChild.style, { left: `${at}px`, top: `${top}px`, height: `${bottom - top}px` });
  }

  function point({ clientX, clientY }) {
    const { x, y } = chart.getBoundingClientRect();
    pointer = { x: clientX - x, y: clientY - y };
    update();
  }

  function leave() {
    [pointer, chosen] = [null, undefined];
    update();
  }

  chart.addEventListener("pointerdown", point);
  chart.addEventListener("pointermove", point);
  chart.addEventListener("pointerleave", ({ pointerType }) => pointerType === "mouse" && leave());
  chart.addEventListener("pointercancel", leave);
  chart.addEventListener("blur", leave);
  chart.addEventListener("keydown", (event) => {
    if (event.key === "Escape") leave();
    if (!(event.key in STEPS) || event.altKey || event.metaKey) return;
    event.preventDefault();
    const from = chosen === undefined ? places.length : places.findIndex((x) => x >= chosen);
    [pointer, chosen] = [null, places[Math.min(Math.max(from + STEPS[event.key], 0), places.length - 1)]];
    update();
  });

  return (latest) => {
    drawing = latest;
    const [low, high] = drawing.across.range;
    const filled = drawing.curves.flatMap(({ x, y }) => x.filter((at, row) => known(y[row]) && at >= low && at <= high));
    places = [...new Set(filled)].sort((one, other) => one - other);
    if (!(chosen >= low && chosen <= high)) chosen = undefined;
    update();
  };
}
