// Numbers and names as people read them. A value that is not known is a dash.

const UNKNOWN = "–";
const LEAST_SOC_RANGE = 0.04;

export const known = (value) => value !== null && value !== undefined;

export function fixed(value, digits) {
  if (!known(value)) return UNKNOWN;
  return value.toFixed(digits).replace(/^-(?=[0.]+$)/, "").replace("-", "−");
}

export const withUnit = (value, digits, unit) => (known(value) ? `${fixed(value, digits)}\u00a0${unit}` : UNKNOWN);

export const points = (fraction) => fixed(known(fraction) ? 100 * fraction : null, 1);

export const percent = (fraction) => (known(fraction) ? `${points(fraction)}\u00a0%` : UNKNOWN);

/** Two decimals for a cell's few volts or amperes, and one for a pack's. */
export const measured = (value, unit) => withUnit(value, Math.abs(value) < 10 ? 2 : 1, unit);

export const energy = (wh) => (Math.abs(wh) >= 1000 ? measured(wh / 1000, "kWh") : measured(wh, "Wh"));

export const power = (watts) => (Math.abs(watts) >= 1000 ? measured(watts / 1000, "kW") : measured(watts, "W"));

export const whole = (count) => count.toLocaleString("en");

export const counted = (count, one, many = `${one}s`) => `${whole(count)} ${count === 1 ? one : many}`;

export function duration(seconds) {
  if (!known(seconds)) return UNKNOWN;
  const minutes = Math.round(seconds / 60);
  if (seconds < 59.5) return `${Math.round(seconds)} s`;
  if (minutes < 60) return `${minutes} min`;
  if (minutes < 48 * 60) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  return `${whole(Math.round(minutes / 1440))} days`;
}

export const joined = (...parts) => parts.filter(Boolean).join(" · ");

/** How far a battery's own model has been learned, as a sentence. */
export function learning({ learning: stage, learned_share: share }) {
  const over = `over ${fixed(known(share) ? 100 * share : null, 0)}\u00a0% of its charge`;
  const sentences = {
    off: "Learning is off for this battery.",
    family: "Its own model is not learned yet, so it is estimated with the model that it was given.",
    learning: `Its own model is in use, learned ${over} so far.`,
    learned: `Its own model is learned ${over}, and follows the battery as it ages.`,
  };
  return sentences[stage] ?? "";
}

/** The truth or a replayed log's figure if there is one, else the BMS's own figure, else null. */
export function reference({ truth, truth_name, bms_soc }) {
  if (known(truth)) return { label: truth_name, soc: truth };
  return known(bms_soc) ? { label: "BMS", soc: bms_soc } : null;
}

/** Limits that hold these states of charge, never so narrow that a resting battery's noise fills the picture. */
export function socRange(fractions) {
  const values = fractions.filter(known);
  if (values.length === 0) return [0, 1];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const margin = Math.max(0.06 * (high - low), (LEAST_SOC_RANGE - (high - low)) / 2);
  return [low - margin, high + margin];
}

export const spelt = (kind) => kind.replaceAll("_", " ");

/** A battery that fell silent while it was degraded is still that. */
export const statusOf = ({ status, degraded }) => (status === "stale" && degraded ? "stale, degraded" : status);

/** Whether a battery's health is more than a guess from its rating. */
export const hasHealth = ({ soh, soh_source }) => known(soh) && soh_source !== "rated";

export const title = ({ group, name }) => (group === "default" ? name : `${group}/${name}`);

export const address = ({ group, name }) => `#${new URLSearchParams({ group, name })}`;
