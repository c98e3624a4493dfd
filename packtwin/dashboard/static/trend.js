// The small picture on a card: the estimate in its band, and the truth.

import { known, socRange } from "./format.js";

export function showTrend(picture, trend) {
  picture.toggleAttribute("hidden", !trend);
  if (!trend) return;
  const { curves, truth } = trend;
  const [start, end] = [curves.time_s[0] ?? 0, curves.time_s.at(-1) ?? 0];
  const [low, high] = socRange([curves.soc, curves.soc_low, curves.soc_high, truth.soc].flat());
  const place = (time, soc) => `${(time - start) / (end - start || 1)},${(high - soc) / (high - low)}`;
  const points = (source, name) =>
    source.time_s.flatMap((time, row) => (known(source[name][row]) ? place(time, source[name][row]) : []));
  const [band, estimate, reference] = picture.children;
  band.setAttribute("points", [...points(curves, "soc_low"), ...points(curves, "soc_high").reverse()].join(" "));
  estimate.setAttribute("points", points(curves, "soc").join(" "));
  reference.setAttribute("points", points(truth, "soc").join(" "));
}
