// The fleet view: totals, a card for each battery, the nodes and the latest events.

import { byId, moved, show, showList, stamp } from "./dom.js";
import { showEvents } from "./events.js";
import { address, counted, hasHealth, joined, known, measured, percent, reference, spelt, statusOf, title, whole, withUnit } from "./format.js";
import { showTrend } from "./trend.js";

const STATUSES = ["ok", "converging", "degraded", "stale", "waiting", "unknown"];
const collator = new Intl.Collator("en", { numeric: true });
const byName = (a, b) => collator.compare(a.group, b.group) || collator.compare(a.name, b.name);
const ORDERS = {
  name: byName,
  attention: (a, b) => b.trouble - a.trouble || byName(a, b),
  charge: (a, b) => (a.soc ?? 2) - (b.soc ?? 2) || byName(a, b),
  health: (a, b) => (hasHealth(a) ? a.soh : 9) - (hasHealth(b) ? b.soh : 9) || byName(a, b),
};

const cards = new Map();
const onScreen = new Set();
let tabStop = null; // the one card that the tab key reaches

byId("cards").addEventListener("focusin", ({ target }) => setTabStop(target));
byId("cards").addEventListener("keydown", (event) => {
  const shown = [...byId("cards").children].filter((card) => !card.hidden);
  const across = getComputedStyle(byId("cards")).gridTemplateColumns.split(" ").length;
  const place = moved(event, shown.indexOf(event.target), shown.length, across);
  if (place === null) return;
  event.preventDefault();
  shown[place].focus();
});

function setTabStop(card) {
  if (tabStop) tabStop.tabIndex = -1;
  tabStop = card;
  if (card) card.tabIndex = 0;
}

// Only the cards on screen are kept up to date, so a large fleet costs little more than a small one.
const watcher = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) {
    if (isIntersecting && cards.has(target.hash)) {
      onScreen.add(target);
      fillCard(target, cards.get(target.hash).battery);
    } else onScreen.delete(target);
  }
});

export function showFleet(fleet, openAddress) {
  showTotals(fleet);
  byId("cards").classList.toggle("few", Boolean(fleet.batteries[0]?.trend));
  showCards(fleet.batteries, openAddress);
  showEvents(byId("fleet-events"), fleet.events, { named: true });
  showList(byId("nodes"), "node", fleet.nodes, fillNode);
}

function fillNode(item, { name, online, overloaded, batteries, samples_per_s, queue_depth }) {
  const [status, tone] = !online ? ["offline", "lost"] : overloaded ? ["overloaded", "degraded"] : ["online", "ok"];
  item.dataset.status = tone;
  const load = joined(
    known(batteries) && counted(batteries, "battery", "batteries"),
    known(samples_per_s) && `${counted(Math.round(samples_per_s), "sample")} a second`,
    overloaded && queue_depth && `${whole(queue_depth)}\u00a0queued`,
  );
  show(item, { name, status, load });
}

function showTotals({ batteries, answers, answers_per_s, misses, latency_p99_ms }) {
  const estimated = batteries.filter((battery) => known(battery.soc));
  const lowest = estimated.reduce((low, battery) => (battery.soc < low.soc ? battery : low), estimated[0]);
  const faulty = batteries.filter(({ faults }) => faults.length).length;
  const having = (status) => batteries.filter((battery) => battery.status === status).length;
  show(byId("totals"), {
    count: whole(batteries.length),
    statuses: joined(
      ...STATUSES.map((status) => having(status) && `${whole(having(status))}\u00a0${status}`),
      faulty && `${whole(faulty)}\u00a0with a fault`,
    ),
    mean: percent(lowest && estimated.reduce((sum, { soc }) => sum + soc, 0) / estimated.length),
    lowest: lowest ? `lowest ${percent(lowest.soc)}, ${title(lowest)}` : "",
    latency: withUnit(latency_p99_ms, 1, "ms"),
    rate: `${counted(Number(answers_per_s.toFixed(answers_per_s < 10 ? 1 : 0)), "answer")} a second`,
    misses: whole(misses),
    answers: `in ${counted(answers, "answer")}`,
  });
}

function showCards(batteries, openAddress) {
  const present = new Set(batteries.map(address));
  for (const [key, { card }] of cards) {
    if (present.has(key)) continue;
    watcher.unobserve(card);
    onScreen.delete(card);
    card.remove();
    cards.delete(key);
  }

  const wanted = spelt(byId("find").value.trim().toLowerCase());
  const list = byId("cards");
  let next = list.firstElementChild;
  let matches = 0;
  for (const battery of batteries.toSorted(ORDERS[byId("order").value])) {
    const card = cardOf(battery);
    // A card that is moved loses the focus, so the others move round the one that has it.
    if (card === next || card === document.activeElement) next = card.nextElementSibling;
    else list.insertBefore(card, next);
    const words = [title(battery), ...battery.faults.map(({ kind }) => kind)];
    const match = statusOf(battery).split(", ").includes(wanted) || words.some((each) => spelt(each.toLowerCase()).includes(wanted));
    matches += match;
    if (card.hidden === match) card.hidden = !match;
    const open = String(card.hash === openAddress);
    if (card.getAttribute("aria-current") !== open) card.setAttribute("aria-current", open);
    if (onScreen.has(card) || card.dataset.status !== battery.status) fillCard(card, battery);
  }
  if (!list.contains(document.activeElement)) {
    setTabStop(list.querySelector('[aria-current="true"]:not([hidden])') ?? list.querySelector(".card:not([hidden])"));
  }
  byId("no-batteries").hidden = batteries.length > 0;
  byId("no-match").hidden = batteries.length === 0 || matches > 0;
}

function cardOf(battery) {
  const key = address(battery);
  const card = cards.get(key)?.card ?? Object.assign(stamp("card"), { href: key, title: title(battery), tabIndex: -1 });
  if (!cards.has(key)) watcher.observe(card);
  cards.set(key, { card, battery });
  return card;
}

function health(battery) {
  if (!hasHealth(battery)) return known(battery.soh) ? "Health not measured yet" : "";
  return `Health ${battery.soh_source === "curve" ? "about " : ""}${withUnit(100 * battery.soh, 0, "%")}`;
}

function fillCard(card, battery) {
  const other = reference(battery);
  card.dataset.status = battery.status;
  card.classList.toggle("degraded", battery.degraded);
  card.classList.toggle("critical", battery.faults.some(({ severity }) => severity === "critical"));
  card.querySelector(".status").title = document.querySelector(`[data-means="${battery.status}"]`)?.textContent ?? "";
  show(card, {
    name: title(battery),
    status: statusOf(battery),
    soc: percent(battery.soc),
    reference: other ? `${other.label} ${percent(other.soc)}` : "",
    flow: joined(
      known(battery.current_a) && measured(battery.current_a, "A"),
      known(battery.voltage_v) && measured(battery.voltage_v, "V"),
      known(battery.temperature_c) && withUnit(battery.temperature_c, 0, "°C"),
    ),
    health: health(battery),
    trouble: joined(
      ...new Set(battery.faults.map(({ kind }) => spelt(kind))),
      battery.misses && counted(battery.misses, "deadline miss", "deadline misses"),
    ),
  });
  showTrend(card.querySelector(".trend"), battery.trend);
  const [level, spread, mark] = card.querySelector(".gauge").children;
  const along = (fraction) => `${100 * Math.min(1, Math.max(0, fraction ?? 0))}%`;
  level.style.width = along(battery.soc);
  spread.hidden = !known(battery.soc_low) || !known(battery.soc_high);
  Object.assign(spread.style, { left: along(battery.soc_low), right: along(1 - battery.soc_high) });
  mark.hidden = !other;
  mark.style.left = along(other?.soc);
  mark.classList.toggle("bms", other?.label === "BMS");
}
