// Numbers, durations and names as people read them.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });

export const byName = new Intl.Collator("en", { numeric: true }).compare;

export const count = (value) => whole.format(value);

export const compact = (value) => short.format(Math.round(value));

export const percent = (share) => `${Math.round(100 * share)}%`;

export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export const capacity = (shown) => `${count(shown.usable_capacity)}${shown.capacity_known ? "" : " or more"}`;

export function moment(unixTime, timeStyle = "short") {
  return new Date(unixTime * 1000).toLocaleString([], { dateStyle: "medium", timeStyle });
}

export function number(value) {
  if (value === null) return "–";
  const size = Math.abs(value);
  if (size >= 1e15 || (size > 0 && size < 1e-3)) return value.toExponential(1);
  return size >= 100 && size < 1e5 ? whole.format(value) : short.format(value);
}

export function duration(seconds) {
  if (seconds < 0.9995) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 59.95) return `${Number(seconds.toFixed(1))} s`;
  if (seconds < 3600) return `${Number((seconds / 60).toFixed(1))} min`;
  return `${Number((seconds / 3600).toFixed(1))} h`;
}

export const bytes = (size) => (size >= 1e9 ? `${(size / 1e9).toFixed(1)} GB` : `${Math.round(size / 1e6)} MB`);
