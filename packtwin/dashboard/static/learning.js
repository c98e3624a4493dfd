// What a battery has learned of itself: how far that has come, its curve, and its capacity.

import { numberAxis, rangeOf, timeAxis } from "./axes.js";
import { byId, show } from "./dom.js";
import { known, learning } from "./format.js";
import { plot } from "./plot.js";

const LEAST_RANGE_V = 0.02;
const LEAST_CAPACITY_RANGE = 0.01; // of the capacity

export function showLearning(battery, curve, capacity) {
  const advice = battery.learning_advice;
  show(byId("learning"), { stage: learning(battery), advice: advice ? `${advice[0].toUpperCase()}${advice.slice(1)}.` : "" });
  byId("ocv").hidden = byId("ocv-legend").hidden = !curve;
  byId("capacity-panel").hidden = !capacity.capacity_ah?.some(known);
  byId("learning").hidden = !battery.learning && !curve;
  if (byId("ocv").offsetParent) drawCurve(byId("ocv"), curve);
  if (byId("capacity").offsetParent) drawCapacity(byId("capacity"), capacity);
}

const fourDigits = (unit) => (value) => `${Number(value.toPrecision(4))}\u00a0${unit}`;

function drawCurve(chart, { ocv_v, family_ocv_v, learned_soc }) {
  const curve = (name, look, y) => ({ name, look, x: y.map((_, row) => row / (y.length - 1)), y, written: fourDigits("V") });
  // Without the last few points at either end, whose steep fall and rise would flatten all between.
  const inner = (volts) => volts.slice(0.03 * volts.length, Math.ceil(0.98 * volts.length));
  const [low, high] = rangeOf([ocv_v, family_ocv_v].flatMap(inner), LEAST_RANGE_V);
  const panel = {
    axis: numberAxis([low, high], "V"),
    bands: [{ look: "band", x: learned_soc, low: [low, low], high: [high, high] }],
    curves: [curve("Family", "family", family_ocv_v), curve("Learned", "estimate", ocv_v)],
  };
  plot(chart, { across: numberAxis([0, 1], "%", 0.01), left: 54, panels: [panel] });
}

function drawCapacity(chart, { time_s: x, capacity_ah, capacity_low_ah: low, capacity_high_ah: high, guessed }) {
  const curve = (name, look, y) => ({ name, look, x, y, written: fourDigits("Ah") });
  const part = (isGuess) => capacity_ah.map((value, row) => (Boolean(guessed[row]) === isGuess ? value : null));
  const guess = guessed.some(Boolean) ? [curve("Guess", "family", part(true))] : [];
  byId("capacity-guess").hidden = guess.length === 0;
  const least = LEAST_CAPACITY_RANGE * Math.abs(capacity_ah.find(known)) || 1;
  const panel = {
    axis: numberAxis(rangeOf([capacity_ah, low, high].flat(), least), "Ah"),
    bands: [{ look: "band", x, low, high }],
    curves: [...guess, curve("Capacity", "estimate", part(false)), curve("At least", null, low), curve("At most", null, high)],
  };
  plot(chart, { across: timeAxis(x), left: 60, panels: [panel] });
}
