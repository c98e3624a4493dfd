// A battery's curves on one time axis.

import { numberAxis, rangeOf, timeAxis } from "./axes.js";
import { byId, setText } from "./dom.js";
import { fixed, known, percent, socRange, withUnit } from "./format.js";
import { plot } from "./plot.js";

// A steady reading is drawn flat, and its last digit does not fill the panel.
const [LEAST_RANGE_A, LEAST_RANGE_V] = [0.1, 0.02];

const chart = byId("chart");

export function showChart(curves, truth, events, truthName) {
  setText(document.querySelector("#legend .truth"), truthName);
  document.querySelector("#legend .truth").hidden = truth.time_s.length === 0;
  document.querySelector("#legend .bms").hidden = !curves.bms_soc?.some(known);
  const marks = marksOf(curves, events);
  for (const { look, x } of marks) document.querySelector(`#legend .${look}`).hidden = x.length === 0;
  if (!chart.offsetParent) return;
  const x = curves.time_s;
  const panels = [
    chargePanel(curves, truth, truthName),
    signalPanel("Current", "A", LEAST_RANGE_A, x, curves.current_a, curves.current_min_a, curves.current_max_a),
    signalPanel("Voltage", "V", LEAST_RANGE_V, x, curves.voltage_v, curves.voltage_min_v, curves.voltage_max_v),
    regimePanel(x, curves.regime),
  ];
  plot(chart, { across: timeAxis(x.length ? x : truth.time_s), left: 46, panels, marks });
}

/** The times to mark above the curves. A gap is marked too, as one within a point's slot breaks no line. */
function marksOf(curves, events) {
  const times = curves.time_s;
  const where = (values = []) => times.filter((_, row) => values[row] > 0);
  const drawn = events.filter(({ fault, time_s }) => fault && known(time_s) && times.length);
  const within = ({ time_s }) => Math.min(Math.max(time_s, times[0]), times.at(-1));
  return [
    { look: "degraded", x: where(curves.degraded_share) },
    { look: "gap", x: where(curves.gap_s) },
    { look: "fault", x: drawn.map(within) },
  ];
}

function chargePanel({ time_s, soc, soc_low, soc_high, bms_soc }, truth, truthName) {
  const curve = (name, look, y = [], x = time_s) => ({ name, look, x, y, written: percent });
  const curves = [
    curve("Estimate", "estimate", soc),
    curve("At least", null, soc_low),
    curve("At most", null, soc_high),
    curve("BMS", "bms", bms_soc),
    curve(truthName, "truth", truth.soc, truth.time_s),
  ];
  const axis = numberAxis(socRange(curves.flatMap(({ y }) => y)), "", 0.01);
  return { label: "State of charge, %", weight: 7, axis, bands: [{ look: "band", x: time_s, low: soc_low, high: soc_high }], curves };
}

function signalPanel(name, unit, least, x, y = [], low = [], high = []) {
  return {
    label: `${name}, ${unit}`,
    weight: 2.3,
    axis: numberAxis(rangeOf([y, low, high].flat(), least)),
    bands: [{ look: "extremes", x, low, high }],
    curves: [{ name, look: "signal", x, y, written: (value) => withUnit(value, 2, unit) }],
  };
}

function regimePanel(x, y = []) {
  const [last, written] = [Math.max(1, ...y.filter(known)), (regime) => fixed(regime, 0)];
  const axis = { range: [-0.15 * last, 1.15 * last], ticks: () => [0, last].map((regime) => [regime, written(regime)]) };
  return { label: "Regime", weight: 1, axis, curves: [{ name: "Regime", look: "signal", x, y, written, steps: true }] };
}
