// The view of one battery.

import { showCells } from "./cells.js";
import { showChart } from "./chart.js";
import { byId, setText, show, showList } from "./dom.js";
import { showEvents } from "./events.js";
import * as format from "./format.js";
import { showLearning } from "./learning.js";

const { known, measured, percent, points, withUnit } = format;
const NOTHING = { curves: { time_s: [] }, truth: { time_s: [] }, cells: null, events: [], ocv: null, capacity: {} };

/** Show a battery. What is not `found` is left empty, and without even a row its status is `otherwise`. */
export function showBattery(named, found, otherwise) {
  const battery = found?.battery ?? { ...named, status: otherwise };
  const { curves, truth, cells, events, ocv, capacity, slot_s, means_until_s } = { ...NOTHING, ...found };
  const headline = document.querySelector(".headline");
  headline.dataset.status = battery.status;
  show(headline, {
    name: format.title(battery),
    status: format.statusOf(battery),
    about: about(battery),
    soc: points(battery.soc),
    interval: known(battery.soc_low) ? `90 % interval ${points(battery.soc_low)} to ${percent(battery.soc_high)}` : "",
    reference: comparison(battery),
  });
  showList(byId("readings"), "reading", found ? readings(battery) : [], (item, [label, value, remark = ""]) => {
    item.classList.toggle("wide", label === "Health" || label === "Capacity");
    show(item, { label, value, remark });
  });
  showFaults(battery);
  const slot = slot_s === 86_400 ? "a day" : format.duration(slot_s).replace(" 0 min", "");
  const older = known(means_until_s) ? "The older points are saved means of a minute each." : "";
  setText(byId("thinning"), slot_s ? `Each point is the mean of ${slot}. The shading spans all intervals and extremes in it.` : older);
  setText(document.querySelector("#legend .band"), slot_s ? "Range of the 90 % intervals" : "90 % interval");
  showCells(cells, battery.soh_source ?? "");
  showEvents(byId("events"), events, { named: false });
  showChart(curves, truth, events, battery.truth_name ?? "Truth");
  showLearning(battery, ocv, capacity);
}

function showFaults({ degraded, time_s, faults = [] }) {
  const cause = faults.length ? "" : " A reading may be missing or impossible, or outside what the model knows.";
  byId("faults").hidden = !degraded && faults.length === 0;
  show(byId("faults"), { verdict: degraded ? `Degraded: do not rely on this estimate.${cause}` : "Needs attention" });
  showList(byId("faults").querySelector("ul"), "fault", faults, (item, { kind, severity, since_s, message, remedy }) => {
    item.classList.toggle("critical", severity === "critical");
    show(item, { kind: format.spelt(kind), since: format.joined(severity, since(since_s, time_s)), message, remedy });
  });
}

/** By the date if the battery's clock is Unix time, and otherwise by how far that clock has run since. */
function since(since_s, time_s) {
  if (1e9 < since_s && since_s < 1e10) {
    return `since ${new Date(1000 * since_s).toLocaleString("en", { dateStyle: "medium", timeStyle: "short", hourCycle: "h23" })}`;
  }
  return known(since_s) && time_s >= since_s && `for ${format.duration(time_s - since_s)}`;
}

function about({ model, samples, status, silent_s }) {
  return format.joined(
    status === "stale" && known(silent_s) && `silent for ${format.duration(silent_s)}`,
    status === "converging" && "the charge is still rough, and narrows with use",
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
    ["Latency", withUnit(battery.latency_ms, 1, "ms"), battery.misses ? `${format.whole(battery.misses)} of ${format.whole(battery.answers)} late` : ""],
    ["Health", ...bySource(battery, percent(battery.soh), healthInterval(battery))],
    ["Capacity", ...bySource(battery, measured(battery.capacity_ah, "Ah"), capacityInterval(battery))],
  ];
}
