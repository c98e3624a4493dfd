// A battery's curves on one time axis, drawn by Plotly. Plotly reads markup in labels, so it gets numbers only.

import { byId } from "./dom.js";
import { known, socRange } from "./format.js";

// Times from 2001 to 2286 in Unix seconds are shown as dates. Any other clock counts from its own zero.
const isDate = (seconds) => seconds > 1e9 && seconds < 1e10;
const PANELS = [
  { axis: "yaxis", label: "State of charge, %", domain: [0.53, 0.955], nticks: 6 },
  { axis: "yaxis2", label: "Current, A", domain: [0.325, 0.455], nticks: 3 },
  { axis: "yaxis3", label: "Voltage, V", domain: [0.13, 0.255], nticks: 3 },
  { axis: "yaxis4", label: "Regime", domain: [0, 0.06] },
];

const chart = byId("chart");
let library = null;

/** Plotly is large, so it is fetched when the first battery is opened, and the fleet view does without it. */
function loadPlotly() {
  library ??= new Promise((resolve, reject) => {
    const script = Object.assign(document.createElement("script"), { src: "plotly.js", onload: resolve });
    script.onerror = () => {
      library = null;
      script.remove();
      reject(new Error("plotly.js did not load"));
    };
    document.head.append(script);
  });
  return library;
}

export async function showChart(curves, truth) {
  const hasBms = Boolean(curves.bms_soc?.some(known));
  document.querySelector("#legend .truth").hidden = truth.time_s.length === 0;
  document.querySelector("#legend .bms").hidden = !hasBms;
  await loadPlotly();
  if (!chart.offsetParent) return;
  const style = getComputedStyle(chart);
  const colour = (name) => style.getPropertyValue(`--${name}`).trim();
  const clock = clockOf(curves.time_s.length ? curves.time_s : truth.time_s);
  const data = traces(curves, truth, clock, colour);
  const options = { displayModeBar: false, doubleClick: false, showTips: false };
  await Plotly.react(chart, data, layout(data, clock, colour, style.fontFamily), options);
}

function clockOf(times) {
  const [first, last] = [times[0] ?? 0, times.at(-1) ?? 0];
  if (isDate(last)) return { place: (time) => new Date(1000 * time), axis: { type: "date" } };
  const [unitS, unit] = last - first > 3 * 3600 ? [3600, "h"] : last - first > 180 ? [60, "min"] : [1, "s"];
  return { place: (time) => time / unitS, axis: { type: "linear", ticksuffix: ` ${unit}`, hoverformat: ",.1f" } };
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

function layout(data, clock, colour, family) {
  const axis = {
    gridcolor: colour("track"),
    zerolinecolor: colour("line"),
    fixedrange: true,
    tickfont: { size: 11 },
    ticklabelstandoff: 6,
  };
  const axes = Object.fromEntries(PANELS.map(({ axis: name, domain, nticks }) => [name, { ...axis, domain, nticks }]));
  const lastRegime = Math.max(1, ...data.at(-1).y.filter(known));
  const percents = data.filter((trace) => !trace.yaxis).flatMap((trace) => trace.y.filter(known));
  axes.yaxis.range = socRange(percents.map((value) => value / 100)).map((limit) => 100 * limit);
  Object.assign(axes.yaxis4, { range: [-0.15 * lastRegime, 1.15 * lastRegime], tickvals: [0, lastRegime] });
  const spike = { spikecolor: colour("muted"), spikethickness: -2, spikedash: "solid", spikemode: "across" };
  return {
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
    width: chart.clientWidth,
    height: chart.clientHeight,
    font: { family, color: colour("muted") },
    margin: { l: 42, r: 10, t: 4, b: clock.axis.type === "date" ? 42 : 26 },
    paper_bgcolor: colour("panel"),
    plot_bgcolor: colour("panel"),
    showlegend: false,
    legend: { traceorder: "normal" }, // the order of the hover label too
    dragmode: false,
    hovermode: "x unified",
    hoversubplots: "axis",
    hoverlabel: { bgcolor: colour("panel"), bordercolor: colour("line"), font: { color: colour("ink"), size: 12 } },
  };
}
