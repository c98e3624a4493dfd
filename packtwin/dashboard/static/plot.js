// Draws panels on one horizontal axis, as SVG. The style sheet gives every part its colour, by the class in `look`.
//
// A figure is `{ across, left, panels, marks }`: the shared axis, the room in pixels for the panels' tick labels, the
// panels from the top down, and symbols to stand above them. A panel is `{ label, weight, axis, bands, curves }`.
// A band is `{ look, x, low, high }`, and a curve `{ name, look, x, y, written, steps }`. A null breaks either.

import { known } from "./format.js";
import { offerReadout } from "./readout.js";

// In pixels.
const [RIGHT, TOP, LINE, LABEL_ROOM, MARK_ROOM, TICK_GAP] = [10, 6, 15, 34, 12, 7];
const [TICK_WIDTH, TICK_HEIGHT, LETTER_WIDTH] = [76, 22, 7];
const MOST_TICKS = 8;
const SYMBOLS = { degraded: "m-3-3h6v6h-6z", gap: "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0", fault: "m-5-4h10l-5 8z" };

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const scale = ([low, high], from, to) => (value) => +(from + ((to - from) * (value - low)) / (high - low || 1)).toFixed(2);

/** Replace what an element shows by a figure that fills it. */
export function plot(chart, { across, left, panels, marks = [] }) {
  const [width, height] = [chart.clientWidth, chart.clientHeight];
  const [right, bottom] = [width - RIGHT, height - TICK_GAP - LINE * across.lines];
  const placeX = scale(across.range, left, right);
  const above = panels.map(({ label }, index) => (index ? LABEL_ROOM : TOP + (label ? LINE + MARK_ROOM : 0)));
  const sum = (numbers) => numbers.reduce((total, number) => total + number);
  const share = (bottom - sum(above)) / sum(panels.map(({ weight = 1 }) => weight));

  let floor = 0;
  const drawn = panels.map((panel, index) => {
    const top = floor + above[index];
    floor = top + share * (panel.weight ?? 1);
    return drawPanel(panel, placeX, { left, right, top, bottom: floor, labelY: index ? top - TICK_GAP : LINE });
  });
  const symbols = marks.map(({ look, x }) =>
    svg("path", { class: `mark ${look}`, d: x.map((at) => `M${placeX(at)},${above[0] - MARK_ROOM / 2}${SYMBOLS[look]}`).join("") }),
  );
  const most = Math.max(2, Math.min(MOST_TICKS, (right - left) / TICK_WIDTH));
  const ticks = across.ticks(most).flatMap(([value, ...lines]) =>
    lines.map((text, line) => {
      const half = (LETTER_WIDTH * text.length) / 2;
      const x = Math.min(Math.max(placeX(value), half), width - half);
      return svg("text", { x, y: bottom + LINE * (line + 1) }, text);
    }),
  );
  chart.querySelector("svg")?.remove();
  chart.prepend(svg("svg", { width, height, "aria-hidden": true }, ...drawn, ...symbols, svg("g", { class: "across" }, ...ticks)));
  offerReadout(chart, { across, placeX, top: above[0], bottom, curves: panels.flatMap(({ curves }) => curves) });
}

function drawPanel({ label, axis, bands = [], curves }, placeX, { left, right, top, bottom, labelY }) {
  const placeY = scale(axis.range, bottom, top);
  const ticks = axis.ticks(Math.max(3, Math.min(MOST_TICKS, (bottom - top) / TICK_HEIGHT))).flatMap(([value, text]) => [
    svg("path", { class: "grid", d: `M${left},${placeY(value)}H${right}` }),
    svg("text", { class: "tick", x: left - TICK_GAP, y: placeY(value) }, text),
  ]);
  const point = (x, y) => `${placeX(x)},${placeY(y)}`;
  const areas = bands.map(({ look, x, low = [], high = [] }) => {
    const outline = (run) => [...run.map((row) => point(x[row], low[row])), ...run.reverse().map((row) => point(x[row], high[row]))];
    return svg("path", { class: `area ${look}`, d: runs(x, low, high).map((run) => `M${outline(run).join("L")}Z`).join("") });
  });
  const lines = curves.filter(({ look }) => look).map(({ name, look, x, y, steps }) => {
    // A step holds over the time before its point.
    const corners = (row, index) => (steps && index ? [point(x[row - 1], y[row]), point(x[row], y[row])] : point(x[row], y[row]));
    const found = runs(x, y);
    const alone = found.filter((run) => run.length === 1).map(([row]) => `M${point(x[row], y[row])}h0`);
    return svg(
      "g",
      { class: `curve ${look}`, "data-name": name },
      svg("path", { d: found.map((run) => `M${run.flatMap(corners).join("L")}`).join("") }),
      svg("path", { class: "dots", d: alone.join("") }),
    );
  });
  // An inner picture clips what it holds. It is a little wider than the panel, for a dot at either end.
  const box = { x: left - TICK_GAP / 2, y: top, width: Math.max(0, right - left + TICK_GAP), height: Math.max(0, bottom - top) };
  const clipped = svg("svg", { ...box, viewBox: Object.values(box).join(" ") }, ...areas, ...lines);
  return svg("g", {}, ...ticks, clipped, svg("text", { class: "label", x: left, y: labelY }, label ?? ""));
}

/** The rows in which every one of these columns is known, as unbroken runs. */
function runs(...columns) {
  const found = [[]];
  columns[0].forEach((_, row) => (columns.every((column) => known(column[row])) ? found.at(-1).push(row) : found.push([])));
  return found.filter((run) => run.length);
}
