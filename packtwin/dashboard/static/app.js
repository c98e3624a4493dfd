// Asks the server for the present state, again and again, and hands it to the views.
// Each answer is whole, so a slow phone or a restarted server leaves nothing to catch up on.

import { showAhead } from "./ahead.js";
import { showBattery } from "./battery.js";
import { byId, choice, setText } from "./dom.js";
import { showFleet } from "./fleet.js";
import { address, counted, known, title } from "./format.js";
import { keep } from "./settings.js";

const SHORTEST_REST_MS = 500;
const LONGEST_REST_MS = 2000;
const TIMEOUT_MS = 10_000;

const span = choice(byId("spans"), refresh);
let fleet = null;
let timer = null;
let round = 0;

/** The battery that the address names, or null for the fleet view. */
function opened() {
  const named = new URLSearchParams(location.hash.slice(1));
  return named.has("name") ? { group: named.get("group") ?? "default", name: named.get("name") } : null;
}

async function ask(path, query = {}) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++round;
  const began = performance.now();
  const named = opened();
  const answers = await Promise.all([
    ask("_page/fleet", named ? {} : { trends: "" }),
    named && ask("_page/battery", { ...named, span_s: span() }),
  ]).catch(() => null);
  if (mine !== round) return;
  try {
    showLink(answers?.[0]);
    if (!answers) return;
    fleet = answers[0];
    drawFleet();
    showKept(named);
    if (named) showBattery(named, answers[1], "not on the bus");
    showAhead(known(answers[1]?.battery.soc) ? named : null);
  } finally {
    // Rest for longer than the work took, so that a slow device stays responsive. A hidden tab asks nothing.
    const rest = Math.min(LONGEST_REST_MS, Math.max(SHORTEST_REST_MS, 3 * (performance.now() - began)));
    if (mine === round && !document.hidden) timer = setTimeout(refresh, rest);
  }
}

function drawFleet() {
  const named = opened();
  if (fleet) showFleet(fleet, named && address(named));
}

/** The long spans and the exports are there only if the server keeps a history. */
function showKept(named) {
  for (const part of document.querySelectorAll(".kept")) part.hidden = !fleet.history;
  for (const link of document.querySelectorAll("[data-table]")) {
    link.setAttribute("href", `${link.dataset.table}.csv?${new URLSearchParams({ ...named, span_s: span() })}`);
  }
}

function showLink(state) {
  const live = Boolean(state?.connected);
  setText(byId("link"), live ? "Live" : state ? "No broker" : "Disconnected");
  byId("link").dataset.status = live ? "ok" : "lost";
  document.body.classList.toggle("cut-off", !live);
  const notice = noticeOf(state);
  setText(byId("notice"), notice);
  byId("notice").hidden = !notice;
}

function noticeOf(state) {
  if (!state) return "The dashboard's server does not answer. This is the last that it sent; the page keeps trying.";
  if (!state.connected) return "The connection to the broker is lost. The dashboard keeps trying.";
  if (state.history?.trouble) return `The history cannot be saved: ${state.history.trouble}. The dashboard keeps trying.`;
  if (state.turned_away) {
    const shown = counted(state.batteries.length, "battery", "batteries");
    return `The view is full at ${shown}. Start the dashboard with --group to see the others.`;
  }
  if (state.estimating) return "";
  return "No node is online, so nothing is being estimated. One that has just started may be compiling. If none has, run: packtwin node";
}

function route() {
  const named = opened();
  document.body.classList.toggle("open", Boolean(named));
  byId("battery").hidden = !named;
  byId("all").hidden = !named;
  document.title = named ? `${title(named)} · packtwin` : "packtwin";
  const left = document.querySelector('.card[aria-current="true"]');
  drawFleet();
  if (named) {
    // Until the server answers, which it may not, only what is known of this battery is shown.
    const battery = fleet?.batteries.find((each) => address(each) === address(named));
    showBattery(named, battery && { battery }, "");
    showAhead(null);
    scrollTo(0, 0);
    document.querySelector("h1").focus({ preventScroll: true });
  } else left?.focus();
  refresh();
}

keep(byId("find"), drawFleet);
keep(byId("order"), drawFleet);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
addEventListener("hashchange", route);
addEventListener("resize", () => opened() && refresh());
route();
