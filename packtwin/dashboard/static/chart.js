// A battery's curves on one time axis, drawn by Plotly. Plotly reads markup in labels, so it gets numbers only.

import { byId } from "./dom.js";
import { known, socRange } from "./format.js";
import { OPTIONS, axisStyle, clockOf, frame, loadPlotly, paletteOf } from "./plot.js";

const PANELS = [
  { axis: "yaxis", label: "State of charge, %", domain: [0.53, 0.935], nticks: 6 },
  { axis: "yaxis2", label: "Current, A", domain: [0.325, 0.455], nticks: 3 },
  { axis: "yaxis3", label: "Voltage, V", domain: [0.13, 0.255], nticks: 3 },
  { axis: "yaxis4", label: "Regime", domain: [0, 0.06] },
];

const chart = byId("chart");

export async function showChart(curves, truth, events) {
  const hasBms = Boolean(curves.bms_soc?.some(known));
  document.querySelector("#legend .truth").hidden = truth.time_s.length === 0;
  document.querySelector("#legend .bms").hidden = !hasBms;
  const marks = marksOf(curves, events);
  for (const name of ["degraded", "fault", "gap"]) document.querySelector(`#legend .${name}`).hidden = !marks[name].length;
  await loadPlotly();
  if (!chart.offsetParent) return;
  const colour = paletteOf(chart);
  const clock = clockOf(curves.time_s.length ? curves.time_s : truth.time_s);
  const data = traces(curves, truth, clock, colour);
  await Plotly.react(chart, [...data, ...markTraces(marks, clock, colour)], layout(data, clock, colour), OPTIONS);
}

/** The times to mark above the curves. A gap is marked too, as one within a point's slot breaks no line. */
function marksOf(curves, events) {
  const times = curves.time_s;
  const where = (values = []) => times.filter((_, row) => values[row] > 0);
  const drawn = events.filter(({ fault, time_s }) => fault && known(time_s) && times.length);
  const within = ({ time_s }) => Math.min(Math.max(time_s, times[0]), times.at(-1));
  return { degraded: where(curves.degraded_share), gap: where(curves.gap_s), fault: drawn.map(within) };
}

function markTraces(marks, clock, colour) {
  const mark = (name, times, symbol, size, tone) => ({
    name,
    x: times.map(clock.place),
    y: times.map(() => 0),
    yaxis: "y5",
    mode: "markers",
    marker: { symbol, size, color: colour(tone) },
    cliponaxis: false,
    hoverinfo: "skip",
  });
  return [
    mark("Degraded", marks.degraded, "square", 6, "warning"),
    mark("Gap", marks.gap, "circle-open", 6, "muted"),
    mark("Fault", marks.fault, "triangle-down", 10, "bad"),
  ];
}

/** The area between two curves, as a closed outline for each unbroken run. Plotly's own fill would bridge the gaps. */
function area(times, low = [], high = []) {
  const runs = [[]];
  times.forEach((_, row) => (known(low[row]) && known(high[row]) ? runs.at(-1).push(row) : runs.push([])));
  const outline = (there, back) =>
    runs.filter((run) => run.length).flatMap((run) => [...run.map((row) => there[row]), ...run.toReversed().map((row) => back[row]), null]);
  return { x: outline(times, times), y: outline(low, high), fill: "toself", mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
}

/** A point with no neighbour has no line, so it gets a dot. */
function dotted(values, line) {
  const sizes = values.map((value, row) => (known(value) && !known(values[row - 1]) && !known(values[row + 1]) ? 5 : 0));
  if (!line.width || !sizes.some(Boolean)) return { mode: "lines" };
  return { mode: "lines+markers", marker: { color: line.color, size: sizes, opacity: 1, line: { width: 0 } } };
}

function traces(curves, truth, clock, colour) {
  const inPercent = (values = []) => values.map((value) => (known(value) ? 100 * value : null));
  const curve = (name, y, line, { unit = "%", digits = 1, source = curves, ...more } = {}) => ({
    name,
    x: source.time_s.map(clock.place),
    y: y ?? [],
    type: "scatter",
    ...dotted(y ?? [], line),
    line,
    hovertemplate: `${name} %{y:.${digits}f} ${unit}<extra></extra>`,
    ...more,
  });
  const edge = { color: colour("band"), width: 0 };
  const signal = { color: colour("signal"), width: 1.2 };
  const shade = (name, low, high, tone, more = {}) => ({
    name,
    ...area(curves.time_s.map(clock.place), low, high),
    fillcolor: colour(tone),
    ...more,
  });
  return [
    shade("Interval", inPercent(curves.soc_low), inPercent(curves.soc_high), "band"),
    shade("Currents", curves.current_min_a, curves.current_max_a, "extremes", { yaxis: "y2" }),
    shade("Voltages", curves.voltage_min_v, curves.voltage_max_v, "extremes", { yaxis: "y3" }),
    curve("At least", inPercent(curves.soc_low), edge),
    curve("At most", inPercent(curves.soc_high), edge),
    curve("Estimate", inPercent(curves.soc), { color: colour("estimate"), width: 2.2 }),
    curve("BMS", inPercent(curves.bms_soc), { color: colour("bms"), width: 1.6, dash: "6px,4px" }),
    curve("Truth", inPercent(truth.soc), { color: colour("truth"), width: 1.8, dash: "2px,3px" }, { source: truth }),
    curve("Current", curves.current_a, signal, { unit: "A", digits: 2, yaxis: "y2" }),
    curve("Voltage", curves.voltage_v, signal, { unit: "V", digits: 2, yaxis: "y3" }),
    curve("Regime", curves.regime, { ...signal, shape: "vh" }, { unit: "", digits: 0, yaxis: "y4" }),
  ];
}

/** From the first point to the last. Plotly would pad the axis whenever there is a mark. */
function extent(data) {
  const { x } = data.find(({ name }) => name === "Estimate");
  return x.length > 1 ? { range: [x[0], x.at(-1)] } : {};
}

function layout(data, clock, colour) {
  const axis = axisStyle(colour);
  const axes = Object.fromEntries(PANELS.map(({ axis: name, domain, nticks }) => [name, { ...axis, domain, nticks }]));
  const lastRegime = Math.max(1, ...data.at(-1).y.filter(known));
  const percents = data.filter((trace) => !trace.yaxis).flatMap((trace) => trace.y.filter(known));
  axes.yaxis.range = socRange(percents.map((value) => value / 100)).map((limit) => 100 * limit);
  Object.assign(axes.yaxis4, { range: [-0.15 * lastRegime, 1.15 * lastRegime], tickvals: [0, lastRegime] });
  const spike = { spikecolor: colour("muted"), spikethickness: -2, spikedash: "solid", spikemode: "across" };
  return {
    ...frame(chart, colour, { l: 42, r: 10, t: 4, b: clock.axis.type === "date" ? 42 : 26 }),
    ...axes,
    yaxis5: { domain: [0.94, 0.955], range: [-1, 1], visible: false, fixedrange: true },
    xaxis: { ...axis, ...spike, ...clock.axis, ...extent(data), anchor: "y4", showgrid: false, zeroline: false, tickangle: 0 },
    annotations: PANELS.map(({ label, domain }) => ({
      text: label,
      showarrow: false,
      xref: "paper",
      yref: "paper",
      x: 0,
      y: domain[1] + (domain === PANELS[0].domain ? 0.025 : 0),
      yanchor: "bottom",
      borderpad: 0,
      font: { color: colour("ink"), size: 12 },
    })),
  };
}
