// A battery's curves on one time axis, drawn by Plotly. Plotly reads markup in labels, so it gets numbers only.

import { byId } from "./dom.js";
import { known, socRange } from "./format.js";
import { OPTIONS, axisStyle, clockOf, frame, loadPlotly, paletteOf } from "./plot.js";

const PANELS = [
  { axis: "yaxis", label: "State of charge, %", domain: [0.53, 0.955], nticks: 6 },
  { axis: "yaxis2", label: "Current, A", domain: [0.325, 0.455], nticks: 3 },
  { axis: "yaxis3", label: "Voltage, V", domain: [0.13, 0.255], nticks: 3 },
  { axis: "yaxis4", label: "Regime", domain: [0, 0.06] },
];

const chart = byId("chart");

export async function showChart(curves, truth) {
  const hasBms = Boolean(curves.bms_soc?.some(known));
  document.querySelector("#legend .truth").hidden = truth.time_s.length === 0;
  document.querySelector("#legend .bms").hidden = !hasBms;
  await loadPlotly();
  if (!chart.offsetParent) return;
  const colour = paletteOf(chart);
  const clock = clockOf(curves.time_s.length ? curves.time_s : truth.time_s);
  const data = traces(curves, truth, clock, colour);
  await Plotly.react(chart, data, layout(data, clock, colour), OPTIONS);
}

function traces(curves, truth, clock, colour) {
  const inPercent = (values = []) => values.map((value) => (known(value) ? 100 * value : null));
  const curve = (name, y, line, { unit = "%", digits = 1, source = curves, ...more } = {}) => ({
    name,
    x: source.time_s.map(clock.place),
    y: y ?? [],
    type: "scatter",
    mode: source.time_s.length === 1 ? "markers" : "lines",
    marker: { color: line.color, size: 6 },
    line,
    hovertemplate: `${name} %{y:.${digits}f} ${unit}<extra></extra>`,
    ...more,
  });
  const edge = { color: colour("band"), width: 0 };
  const signal = { color: colour("signal"), width: 1.2 };
  return [
    curve("At least", inPercent(curves.soc_low), edge),
    curve("At most", inPercent(curves.soc_high), edge, { fill: "tonexty", fillcolor: colour("band") }),
    curve("Estimate", inPercent(curves.soc), { color: colour("estimate"), width: 2.2 }),
    curve("BMS", inPercent(curves.bms_soc), { color: colour("bms"), width: 1.6, dash: "6px,4px" }),
    curve("Truth", inPercent(truth.soc), { color: colour("truth"), width: 1.8, dash: "2px,3px" }, { source: truth }),
    curve("Current", curves.current_a, signal, { unit: "A", digits: 2, yaxis: "y2" }),
    curve("Voltage", curves.voltage_v, signal, { unit: "V", digits: 2, yaxis: "y3" }),
    curve("Regime", curves.regime, { ...signal, shape: "vh" }, { unit: "", digits: 0, yaxis: "y4" }),
  ];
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
    xaxis: { ...axis, ...spike, ...clock.axis, anchor: "y4", showgrid: false, zeroline: false, tickangle: 0 },
    annotations: PANELS.map(({ label, domain }) => ({
      text: label,
      showarrow: false,
      xref: "paper",
      yref: "paper",
      x: 0,
      y: domain[1],
      yanchor: "bottom",
      borderpad: 0,
      font: { color: colour("ink"), size: 12 },
    })),
  };
}
