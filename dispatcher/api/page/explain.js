// The dialog that says why one job waits, and what has happened to it.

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

export function closeExplanation() {
  dialog.close();
}

export async function refreshExplanation() {
  if (!dialog.open) return;
  const job = chosen;
  const { status, body } = await get(`v1/jobs/${encodeURIComponent(job)}/explain`);
  if (job !== chosen) return;
  if (status === 200) show(body);
  else if (status === 404) showOnly("This job has expired, or it needs its owner's key or an operator's.");
  else showOnly(status ? `The daemon refused: ${body.error.message}.` : "The daemon isn't answering.");
}

function showOnly(message) {
  setText(byId("explain-title"), "Job");
  setText(byId("reason"), message);
  byId("facts").replaceChildren();
  byId("history").replaceChildren();
}

function show({ job, reason, index, cutoff, ahead, history }) {
  const facts = [
    ["Age", job.age, duration],
    ["Served", job.processed, duration],
    ["Preemptions", job.preemptions, count],
    ["Index", index, number],
    ["Cut-off", cutoff, number],
    ["Jobs ahead", ahead, count],
  ].filter(([, value]) => value !== null);
  setText(byId("explain-title"), `${job.user} in ${job.network}`);
  setText(byId("reason"), job.error ? `${reason} Cause: ${job.error}` : reason);
  byId("facts").replaceChildren(
    ...facts.map(([name, value, format]) => html("div", {}, html("dt", {}, name), html("dd", {}, format(value)))),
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
