// The view of one battery.

import { showCells } from "./cells.js";
import { showChart } from "./chart.js";
import { byId, setText, show, showList } from "./dom.js";
import { showEvents } from "./events.js";
import * as format from "./format.js";
import { showLearning } from "./learning.js";

const { known, measured, percent, points, withUnit } = format;
const NOTHING = { curves: { time_s: [] }, truth: { time_s: [] }, cells: null, events: [], ocv: null, capacity: {} };

/** Show a battery. Without `found`, the bus has not mentioned one of that name. */
export function showBattery(named, found) {
  const battery = found?.battery ?? { ...named, status: "not on the bus" };
  const { curves, truth, cells, events, ocv, capacity, slot_s } = found ?? NOTHING;
  const headline = document.querySelector(".headline");
  headline.dataset.status = battery.status;
  show(headline, {
    name: format.title(battery),
    status: battery.status,
    about: about(battery),
    soc: points(battery.soc),
    interval: known(battery.soc_low) ? `90 % interval ${points(battery.soc_low)} to ${percent(battery.soc_high)}` : "",
    reference: comparison(battery),
  });
  showList(byId("readings"), "reading", found ? readings(battery) : [], (item, [label, value, remark = ""]) => {
    show(item, { label, value, remark });
  });
  showFaults(battery);
  const slot = slot_s === 86_400 ? "a day" : format.duration(slot_s).replace(" 0 min", "");
  setText(byId("thinning"), slot_s ? `Each point is the mean of ${slot}. The shading spans all intervals and extremes in it.` : "");
  setText(document.querySelector("#legend .band"), slot_s ? "Range of the 90 % intervals" : "90 % interval");
  showCells(cells, battery.soh_source ?? "");
  showEvents(byId("events"), events, { named: false });
  showChart(curves, truth, events);
  showLearning(battery, ocv, capacity);
}

function showFaults({ status, faults = [] }) {
  const degraded = status === "degraded";
  const cause = faults.length ? "" : " A reading may be missing or impossible, or outside what the model knows.";
  byId("faults").hidden = !degraded && faults.length === 0;
  show(byId("faults"), { verdict: degraded ? `Degraded: do not rely on this estimate.${cause}` : "Faults in the last day" });
  showEvents(byId("faults").querySelector("ul"), faults, { named: false });
}

function about({ model, samples, status, silent_s }) {
  return format.joined(
    status === "stale" && known(silent_s) && `silent for ${format.duration(silent_s)}`,
    model,
    known(samples) && format.counted(samples, "sample"),
  );
}

function comparison(battery) {
  const other = format.reference(battery);
  if (!other) return "";
  const apart = known(battery.soc) ? `, ${points(Math.abs(battery.soc - other.soc))} points apart` : "";
  return `${other.label} ${percent(other.soc)}${apart}`;
}

function capacityInterval({ capacity_low_ah: low, capacity_high_ah: high }) {
  return known(low) && known(high) ? `${format.fixed(low, high < 10 ? 2 : 1)} to ${measured(high, "Ah")}` : "";
}

function healthInterval({ soh_low: low, soh_high: high }) {
  return known(low) && known(high) ? `${format.fixed(100 * low, 0)} to ${withUnit(100 * high, 0, "%")}` : "";
}

/** A figure and its interval, as sure as the source of the health allows. A guess gets no figure. */
function bySource({ soh_source: source }, figure, interval) {
  if (source === "rated") return ["Not measured yet", interval && `likely ${interval}`];
  return [source === "curve" ? `About ${figure}` : figure, interval];
}

function readings(battery) {
  const filling = known(battery.time_to_full_s);
  return [
    ["Current", measured(battery.current_a, "A")],
    ["Voltage", measured(battery.voltage_v, "V")],
    ["Temperature", withUnit(battery.temperature_c, 1, "°C")],
    ["Energy left", format.energy(battery.energy_wh)],
    ["Deliverable", format.energy(battery.deliverable_wh)],
    [filling ? "Time to full" : "Time to empty", format.duration(battery.time_to_full_s ?? battery.time_to_empty_s)],
    ["Max out, 10 s", format.power(battery.discharge_limit_w)],
    ["Max in, 10 s", format.power(battery.charge_limit_w)],
    ["Regime", format.fixed(battery.regime, 0)],
    ["Health", ...bySource(battery, percent(battery.soh), healthInterval(battery))],
    ["Capacity", ...bySource(battery, measured(battery.capacity_ah, "Ah"), capacityInterval(battery))],
    ["Latency", withUnit(battery.latency_ms, 1, "ms")],
    ["Deadline misses", `${format.whole(battery.misses)} of ${format.whole(battery.answers)}`],
  ];
}
