// Who used what.

import { get, outcome, send } from "./api.js";
import { byId, html, setText, showTable } from "./dom.js";
import { count, duration, moment } from "./format.js";

const MOST_ROWS = 500;
const REFRESH_MS = 10000;
const FIGURES = {
  requests: ["Requests", count],
  failed: ["Failed", count],
  cancelled: ["Cancelled", count],
  prompt_tokens: ["Tokens read", count],
  cached_tokens: ["Cached", count],
  output_tokens: ["Written", count],
  engine_seconds: ["Engine time", duration],
  waiting_seconds: ["Waiting", duration],
};

const form = byId("period");
const path = () => `v1/usage?${new URLSearchParams(new FormData(form))}`;
let askedAt = 0;

export function showUsage({ budget }, opened) {
  if (opened || Date.now() - askedAt > REFRESH_MS) refresh();
  const then = budget?.past_budget === "spare" ? "you get only spare capacity" : "requests are refused";
  const line = budget?.daily_tokens && `Today you have used ${count(budget.tokens_today)} of ${count(budget.daily_tokens)} tokens. Past that, ${then} until midnight UTC.`;
  setText(byId("budget"), line ?? "");
}

async function refresh() {
  const asked = path();
  askedAt = Date.now();
  const { body, error } = await get(asked);
  if (asked !== path()) return;
  if (error) return setText(byId("usage-note"), error);
  showTable(byId("usage-table"), body.columns.map(column), body.rows.slice(0, MOST_ROWS));
  const cut = body.rows.length > MOST_ROWS ? ` Showing ${MOST_ROWS} rows; the CSV has the rest.` : "";
  setText(byId("usage-note"), `${body.rows.length ? "Requests that have" : "No request has"} ended since ${moment(body.since)}.${cut}`);
}

function column(name) {
  if (name in FIGURES) return [FIGURES[name][0], (row) => FIGURES[name][1](row[name]), "number"];
  return [name[0].toUpperCase() + name.slice(1), (row) => row[name] || "–", "name"];
}

form.addEventListener("change", refresh);
byId("download").addEventListener("click", async () => {
  const response = await send("GET", `${path()}&format=csv`);
  if (!response?.ok) return setText(byId("usage-note"), (await outcome(response)).error);
  // Without the mark, Excel wouldn't take the file for UTF-8.
  const href = URL.createObjectURL(new Blob(["\ufeff", await response.text()], { type: "text/csv" }));
  html("a", { href, download: "usage.csv" }).click();
  URL.revokeObjectURL(href);
});
