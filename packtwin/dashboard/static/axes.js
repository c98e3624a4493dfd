// A chart's axes. Each has a `range`, `ticks(most)` as pairs of a value and its lines of text, and `written(value)`.

import { fixed, known } from "./format.js";

const MARGIN = 0.06; // of the values' span, at either end of an axis
const ENOUGH_FOR_TWO = 5; // ticks to ask for, as a round step is at most 2.5 times the one asked for
const CLOCK_UNITS = [[86_400, "d"], [3600, "h"], [60, "min"]];
const SECOND_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800];
// Longer steps follow the local calendar, whose days and months differ in length.
const [MONTH, DAY, HOUR] = [1, 2, 3]; // places among the arguments of `new Date`
const CALENDAR_STEPS = [
  ...[1, 2, 3, 6, 12].map((count) => ({ field: HOUR, count, seconds: 3600 * count })),
  ...[1, 2, 4, 7, 14].map((count) => ({ field: DAY, count, seconds: 86_400 * count })),
  ...[1, 2, 3, 6, 12, 24, 60, 120, 600, 2400].map((count) => ({ field: MONTH, count, seconds: 2_629_800 * count })),
];

const dateFormat = (options) => new Intl.DateTimeFormat("en", { hourCycle: "h23", ...options });
const [YEAR_TEXT, MONTH_TEXT, DAY_TEXT, DATE_TEXT, MINUTE_TEXT, SECOND_TEXT] = [
  { year: "numeric" },
  { month: "short" },
  { month: "short", day: "numeric" },
  { dateStyle: "medium" },
  { timeStyle: "short" },
  { timeStyle: "medium" },
].map(dateFormat).map((format) => (seconds) => format.format(1000 * seconds));

// Times from 2001 to 2286 in Unix seconds are shown as dates. Any other clock counts from its own zero.
const isDate = (seconds) => seconds > 1e9 && seconds < 1e10;

/** Limits that hold these values with a margin, and are at least `least` apart. */
export function rangeOf(values, least) {
  const numbers = values.filter(known);
  if (numbers.length === 0) return [0, 1];
  const [low, high] = [Math.min(...numbers), Math.max(...numbers)];
  const margin = Math.max(MARGIN * (high - low), (least - (high - low)) / 2);
  return [low - margin, high + margin];
}

function multiples(step, [low, high]) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

/** An axis of plain numbers, which are written in multiples of `size`. */
export function numberAxis(range, unit = "", size = 1) {
  const text = (value, digits) => `${fixed(value / size, digits)} ${unit}`.trim();
  function ticks(most) {
    const rough = (range[1] - range[0]) / size / most;
    const step = [1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(rough))).find((each) => each >= rough);
    const digits = Math.min(10, Math.max(0, -Math.floor(Math.log10(step))));
    const values = multiples(step * size, range);
    if (values.length === 1 && most < ENOUGH_FOR_TWO) return ticks(most + 1); // one tick gives no scale
    return values.map((value) => [value, text(value, digits)]);
  }
  return { range, ticks, written: (value) => text(value, 1), lines: 1 };
}

/** An axis from the first of these times to the last. */
export function timeAxis(times) {
  const [first, last] = [times[0] ?? 0, times.at(-1) ?? 0];
  const range = last > first ? [first, last] : [last - 1, last + 1];
  if (isDate(last) && first >= 0) {
    const written = (time) => `${DATE_TEXT(time)}, ${SECOND_TEXT(time)}`;
    return { range, ticks: (most) => dateTicks(range, most), written, lines: 2 };
  }
  const [size, unit] = CLOCK_UNITS.find(([seconds]) => last - first > 3 * seconds) ?? [1, "s"];
  return numberAxis(range, unit, size);
}

/** Each tick has its time of day, its day or its month, and below that the date or the year where it changes. */
function dateTicks(range, most) {
  const rough = (range[1] - range[0]) / most;
  const seconds = SECOND_STEPS.find((step) => step >= rough);
  const step = CALENDAR_STEPS.find((each) => each.seconds >= rough) ?? CALENDAR_STEPS.at(-1);
  const times = seconds ? multiples(seconds, range) : calendarTimes(step, range);
  const fine = seconds < 60 ? SECOND_TEXT : { [HOUR]: MINUTE_TEXT, [DAY]: DAY_TEXT, [MONTH]: MONTH_TEXT }[step.field];
  const coarse = times.map(step.field === HOUR ? DATE_TEXT : YEAR_TEXT);
  return times.map((time, index) => [time, fine(time), coarse[index] === coarse[index - 1] ? "" : coarse[index]]);
}

function calendarTimes({ field, count }, [low, high]) {
  const start = new Date(1000 * low);
  const fields = [start.getFullYear(), field === MONTH ? 0 : start.getMonth(), field === HOUR ? start.getDate() : 1, 0];
  const times = new Set(); // the hour that summer time skips falls on the next
  for (let time; (time = new Date(...fields) / 1000) <= high; fields[field] += count) if (time >= low) times.add(time);
  return [...times];
}
