// Weighted age in seconds over the last few minutes, against the model's lower bound.

import { byId, svg } from "./dom.js";
import { duration, number } from "./format.js";

const MEAN_POINTS = 60; // as in the headline figure
const MARGIN = { left: 60, right: 4, top: 8, bottom: 20 };

export function showTrend(status) {
  // The daemon counts this age in slots.
  const trend = status.trend.map(([time, slots]) => [time, slots * status.slot]);
  const bound = status.lower_bound === null ? null : status.lower_bound * status.slot;
  const chart = byId("trend");
  const { width, height } = chart.getBoundingClientRect();
  byId("bound-key").hidden = bound === null;
  if (trend.length < 2) {
    const middle = { x: width / 2, y: height / 2, "text-anchor": "middle" };
    return chart.replaceChildren(svg("text", middle, "Measuring…"));
  }
  const seconds = Math.max(30, Math.ceil(-trend[0][0] / 30 - 0.1) * 30, -trend.at(-1)[0]);
  const step = roundStep(Math.max(bound ?? 0, ...trend.map(([, value]) => value)) / 3 || 1);
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const x = (time) => right + (time / seconds) * (right - MARGIN.left);
  const y = (value) => bottom - (value / (3 * step)) * (bottom - MARGIN.top);
  const inView = (points) => points.filter(([time]) => time >= -seconds);
  const path = (points) => `M${inView(points).map(([time, value]) => `${x(time)},${y(value)}`).join("L")}`;
  const level = (kind, value) => svg("path", { class: kind, d: path([[-seconds, value], [0, value]]) });
  const label = (left, top, anchor, text) => svg("text", { x: left, y: top, "text-anchor": anchor }, text);

  chart.replaceChildren(
    ...[0, step, 2 * step, 3 * step].flatMap((value) => [
      level("grid", value),
      label(MARGIN.left - 8, y(value) + 4, "end", `${number(value)} s`),
    ]),
    label(MARGIN.left, height - 2, "start", `−${duration(seconds)}`),
    label(right, height - 2, "end", "now"),
    svg("path", { class: "samples", d: `${path(trend)}V${bottom}H${x(inView(trend)[0][0])}Z` }),
    ...(bound === null ? [] : [level("bound", bound)]),
    svg("path", { class: "mean", d: path(runningMean(trend)) }),
  );
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 1.5, 2, 3, 4, 5, 8, 10].map((factor) => factor * power).find((step) => step >= least) ?? least;
}

function runningMean(points) {
  return points.map(([time], last) => {
    const recent = points.slice(Math.max(0, last + 1 - MEAN_POINTS), last + 1);
    return [time, recent.reduce((sum, [, value]) => sum + value, 0) / recent.length];
  });
}
