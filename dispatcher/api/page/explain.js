// The dialog that says why one job waits, where its time went, and what has happened to it.

import { get } from "./api.js";
import { byId, html, setText } from "./dom.js";
import { count, duration, number } from "./format.js";

const dialog = byId("explain");
let chosen = null;

export function explain(job) {
  chosen = job;
  setText(byId("explain-id"), job);
  showOnly("…");
  dialog.showModal();
  refreshExplanation();
}

export async function refreshExplanation() {
  if (!dialog.open) return;
  const job = chosen;
  const { status, body, error } = await get(`v1/jobs/${encodeURIComponent(job)}/explain`);
  if (job !== chosen) return;
  if (status === 200) show(body);
  else if (status === 404) showOnly("There is no such job. It may have expired, or be another user's.");
  else showOnly(error);
}

function showOnly(message) {
  setText(byId("explain-title"), "Job");
  setText(byId("reason"), message);
  for (const id of ["facts", "times", "history"]) byId(id).replaceChildren();
}

function show({ job, reason, index, cutoff, ahead, times, history, engine_cached_tokens: inEngine }) {
  const facts = [
    ["Age", job.age, duration],
    ["Served", job.processed, duration],
    ["Tokens read", job.usage?.prompt_tokens, count],
    ["Cached", job.usage?.cached_tokens, count],
    ["In the engine's cache", inEngine === job.usage?.cached_tokens ? null : inEngine, count],
    ["Written", job.usage?.output_tokens, count],
    ["Preemptions", job.preemptions, count],
    ["Index", index, number],
    ["Cut-off", cutoff, number],
    ["Jobs ahead", ahead, count],
  ].filter(([, value]) => value !== null && value !== undefined);
  setText(byId("explain-title"), `${job.user} in ${job.network}`);
  setText(byId("reason"), job.error ? `${reason} Cause: ${job.error}` : reason);
  byId("facts").replaceChildren(
    ...facts.map(([name, value, format]) => html("div", {}, html("dt", {}, name), html("dd", {}, format(value)))),
  );
  byId("times").replaceChildren(
    ...times.map(({ phase, seconds, text }) => {
      const row = html("li", {}, html("span", {}, duration(seconds)), html("span", {}, html("strong", {}, phase), ` ${text}`));
      row.style.setProperty("--share", `${(100 * seconds) / job.age}%`);
      return row;
    }),
  );
  byId("history").replaceChildren(
    ...history.map(({ at, event, detail }) => {
      const offset = html("span", { class: "muted" }, `+${duration(Math.max(0, at - job.submitted_at))}`);
      return html("li", {}, offset, html("strong", {}, event), html("span", {}, detail));
    }),
  );
}

dialog.addEventListener("click", ({ target, clientX: x, clientY: y }) => {
  const { left, right, top, bottom } = dialog.getBoundingClientRect();
  if (target === dialog && (x < left || x > right || y < top || y > bottom)) dialog.close();
});
