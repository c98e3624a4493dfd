// What a battery has learned of itself: how far that has come, its curve, and its capacity. Plotly gets numbers only.

import { byId, show } from "./dom.js";
import { known, learning } from "./format.js";
import { OPTIONS, axisStyle, clockOf, frame, loadPlotly, paletteOf } from "./plot.js";

export async function showLearning(battery, curve, capacity) {
  const advice = battery.learning_advice;
  show(byId("learning"), { stage: learning(battery), advice: advice ? `${advice[0].toUpperCase()}${advice.slice(1)}.` : "" });
  byId("ocv").hidden = byId("ocv-legend").hidden = !curve;
  byId("capacity-panel").hidden = !capacity.capacity_ah?.some(known);
  byId("learning").hidden = !battery.learning && !curve;
  await loadPlotly();
  if (byId("ocv").offsetParent) await drawCurve(byId("ocv"), curve);
  if (byId("capacity").offsetParent) await drawCapacity(byId("capacity"), capacity);
}

function trace(name, x, y, line, unit, more = {}) {
  const [mode, hovertemplate] = [x.length === 1 ? "markers" : "lines", `${name} %{y:.4~r} ${unit}<extra></extra>`];
  return { name, x, y, type: "scatter", mode, marker: { color: line.color, size: 6 }, line, hovertemplate, ...more };
}

function drawCurve(chart, { ocv_v, family_ocv_v, learned_soc: [low, high] }) {
  const colour = paletteOf(chart);
  const percents = (volts) => volts.map((_, place) => (100 * place) / (volts.length - 1));
  const data = [
    trace("Family", percents(family_ocv_v), family_ocv_v, { color: colour("signal"), width: 1.6, dash: "6px,4px" }, "V"),
    trace("Learned", percents(ocv_v), ocv_v, { color: colour("estimate"), width: 2.2 }, "V"),
  ];
  const seen = { type: "rect", x0: 100 * low, x1: 100 * high, yref: "paper", y0: 0, y1: 1, layer: "below" };
  const layout = {
    ...frame(chart, colour, { l: 54, r: 22, t: 6, b: 26 }),
    xaxis: { ...axisStyle(colour), range: [0, 100], ticksuffix: " %", zeroline: false },
    yaxis: { ...axisStyle(colour), range: voltageRange(ocv_v, family_ocv_v), ticksuffix: " V", nticks: 6 },
    shapes: [{ ...seen, fillcolor: colour("band"), line: { width: 0 } }],
  };
  return Plotly.react(chart, data, layout, OPTIONS);
}

/** Without the last few points at either end, whose steep fall and rise would flatten all between. */
function voltageRange(...curves) {
  const inner = curves.flatMap((volts) => volts.slice(0.03 * volts.length, Math.ceil(0.98 * volts.length)));
  const [low, high] = [Math.min(...inner), Math.max(...inner)];
  const margin = Math.max(0.1 * (high - low), 0.01);
  return [low - margin, high + margin];
}

function drawCapacity(chart, { time_s, capacity_ah, capacity_low_ah, capacity_high_ah }) {
  const [colour, clock] = [paletteOf(chart), clockOf(time_s)];
  const [times, edge] = [time_s.map(clock.place), { color: colour("band"), width: 0 }];
  const data = [
    trace("At least", times, capacity_low_ah, edge, "Ah"),
    trace("At most", times, capacity_high_ah, edge, "Ah", { fill: "tonexty", fillcolor: colour("band") }),
    trace("Capacity", times, capacity_ah, { color: colour("estimate"), width: 2.2 }, "Ah"),
  ];
  const layout = {
    ...frame(chart, colour, { l: 60, r: 10, t: 6, b: clock.axis.type === "date" ? 42 : 26 }),
    xaxis: { ...axisStyle(colour), ...clock.axis, showgrid: false, zeroline: false, tickangle: 0, nticks: 6 },
    yaxis: { ...axisStyle(colour), ticksuffix: " Ah", nticks: 6 },
  };
  return Plotly.react(chart, data, layout, OPTIONS);
}
