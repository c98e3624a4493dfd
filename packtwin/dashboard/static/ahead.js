// What a battery will do next: under its recent load, or under one that the reader names.

import { numberAxis, rangeOf, timeAxis } from "./axes.js";
import { byId, setText, show } from "./dom.js";
import { address, known, measured, percent, power, socRange, withUnit } from "./format.js";
import { plot } from "./plot.js";

const TIMEOUT_MS = 10_000;
const LEAST_RANGE_V = 0.02;
const UNITS = { W: ["power_w", 1], kW: ["power_w", 1000], A: ["current_a", 1] };
// In "1,500" the comma could be either a decimal mark or not, so that is refused.
const AMOUNT = /^(\d+\.?\d*|\.\d+|\d+,\d{1,2}|0,\d+)$/;

const [panel, form, chart] = ["ahead", "what-if", "ahead-chart"].map(byId);
let battery = null;
let load = {}; // empty for the recent load
let round = 0;

/** Call at each refresh, with the battery or with null. The server asks a node far less often than that. */
export async function showAhead(named) {
  if ((named && address(named)) !== (battery && address(battery))) {
    form.reset();
    choose({});
  }
  battery = named;
  panel.hidden = !named;
  if (!named) return;
  const mine = round;
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, signal: AbortSignal.timeout(TIMEOUT_MS) };
  const answer = await fetch("_page/forecast", { ...request, body: JSON.stringify({ ...named, ...load }) })
    .then((response) => response.json())
    .catch(() => null); // the page's own notice says that the server is away
  if (answer && mine === round) draw(answer);
}

function choose(chosen) {
  [load, round] = [chosen, round + 1];
  complain("");
  draw({});
}

function complain(text) {
  setText(byId("what-if-fault"), text);
  form.elements.amount.setAttribute("aria-invalid", Boolean(text));
}

function draw({ forecast, error }) {
  const refusal = error && `No forecast: ${error}`;
  show(panel, { answer: forecast ? `${loadOf(forecast)} ${forecast.summary.replace(/^It/, "it")}` : (refusal ?? "Asking the node…"), caveat: caveatOf(forecast) });
  panel.classList.toggle("refused", Boolean(error));
  chart.hidden = byId("ahead-legend").hidden = !forecast;
  if (forecast && chart.offsetParent) drawBands(forecast);
}

function loadOf({ current_a, power_w }) {
  const flow = current_a ?? power_w;
  const size = known(current_a) ? measured(Math.abs(flow), "A") : power(Math.abs(flow));
  const doing = flow ? `${flow > 0 ? "charging at" : "drawing"} ${size}` : "resting";
  return Object.keys(load).length ? `If it is ${doing},` : `If it goes on ${doing},`;
}

function caveatOf(forecast) {
  if (!forecast) return "";
  const tapers = (forecast.current_a ?? forecast.power_w) > 0 && known(forecast.ends_s);
  const doubts = {
    stale: "The battery is silent, so this counts from its last sample.",
    degraded: "The estimate is degraded, so do not rely on this.",
  };
  return [tapers && "A charger would taper from there.", doubts[forecast.status]].filter(Boolean).join(" ");
}

/** The median ends where the battery is expected to stop, and the band where it has all but surely stopped. */
function drawBands(forecast) {
  const rowsTo = (end) => (known(end) ? Math.max(2, 1 + forecast.after_s.findLastIndex((time) => time <= end)) : Infinity);
  const x = forecast.after_s.slice(0, rowsTo(forecast.ends_high_s));
  const stops = known(forecast.ends_low_s) ? [forecast.ends_low_s, x.at(-1)] : [];
  document.querySelector("#ahead-legend .stop").hidden = stops.length === 0;

  function panelOf(label, name, weight, columns, written, axisOf) {
    const [middle, low, high] = columns.map((column) => forecast[column].slice(0, x.length));
    const expected = middle.map((value, row) => (row < rowsTo(forecast.ends_s) ? value : null));
    const axis = axisOf([...low, ...high]);
    const [floor, ceiling] = axis.range.map((edge) => [edge, edge]);
    const curve = (name, look, y) => ({ name, look, x, y, written });
    const bands = [{ look: "stop", x: stops, low: floor, high: ceiling }, { look: "band", x, low, high }];
    return { label, weight, axis, bands, curves: [curve(name, "estimate", expected), curve("At least", null, low), curve("At most", null, high)] };
  }

  const volts = (value) => withUnit(value, 2, "V");
  const panels = [
    panelOf("State of charge, %", "Charge", 3, ["soc", "soc_low", "soc_high"], percent, (values) => numberAxis(socRange(values), "", 0.01)),
    panelOf("Voltage, V", "Voltage", 2, ["voltage_v", "voltage_low_v", "voltage_high_v"], volts, (values) => numberAxis(rangeOf(values, LEAST_RANGE_V))),
  ];
  plot(chart, { across: timeAxis([0, x.at(-1)]), left: 46, panels });
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const { amount, unit, sign } = form.elements;
  const typed = amount.value.trim();
  if (typed && !AMOUNT.test(typed)) return complain("Give a number without a sign, such as 1500 or 2.5.");
  const [key, size] = UNITS[unit.value];
  choose(typed ? { [key]: sign.value * size * typed.replace(",", ".") } : {});
  showAhead(battery);
});

byId("recent-load").addEventListener("click", () => {
  form.elements.amount.value = "";
  form.requestSubmit();
});
