// What the charts share: Plotly itself, their look, and the time axis.

// Times from 2001 to 2286 in Unix seconds are shown as dates. Any other clock counts from its own zero.
const isDate = (seconds) => seconds > 1e9 && seconds < 1e10;

export const OPTIONS = { displayModeBar: false, doubleClick: false, showTips: false };

let library = null;

/** Plotly is large, so it is fetched when the first battery is opened, and the fleet view does without it. */
export function loadPlotly() {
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

export function clockOf(times) {
  const [first, last] = [times[0] ?? 0, times.at(-1) ?? 0];
  if (isDate(last)) return { place: (time) => new Date(1000 * time), axis: { type: "date" } };
  const [unitS, unit] = [[86_400, "d"], [3600, "h"], [60, "min"]].find(([size]) => last - first > 3 * size) ?? [1, "s"];
  return { place: (time) => time / unitS, axis: { type: "linear", ticksuffix: ` ${unit}`, hoverformat: ",.1f" } };
}

/** A function that gives the theme's colours by name. */
export function paletteOf(chart) {
  const style = getComputedStyle(chart);
  return (name) => style.getPropertyValue(`--${name}`).trim();
}

export const axisStyle = (colour) => ({
  gridcolor: colour("track"),
  zerolinecolor: colour("line"),
  fixedrange: true,
  tickfont: { size: 11 },
  ticklabelstandoff: 6,
});

/** A layout without its axes. */
export const frame = (chart, colour, margin) => ({
  width: chart.clientWidth,
  height: chart.clientHeight,
  font: { family: getComputedStyle(chart).fontFamily, color: colour("muted") },
  margin,
  paper_bgcolor: colour("panel"),
  plot_bgcolor: colour("panel"),
  showlegend: false,
  legend: { traceorder: "normal" }, // the order of the hover label too
  dragmode: false,
  hovermode: "x unified",
  hoversubplots: "axis",
  hoverlabel: { bgcolor: colour("panel"), bordercolor: colour("line"), font: { color: colour("ink"), size: 12 } },
});
