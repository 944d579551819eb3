// The open jobs: those that wait, then those that run, each by falling index.

import { paint } from "./colours.js";
import { byId, html, setText, sync } from "./dom.js";
import { count, duration, number } from "./format.js";

export function showJobs(status) {
  const waiting = status.jobs.filter((job) => job.state !== "running");
  const running = status.jobs.filter((job) => job.state === "running");
  sync(byId("job-rows"), [...waiting, ...running], { key: (job) => job.id, create: newRow, update: fillRow });
  setText(byId("jobs-note"), note(status, waiting.length));
}

function newRow(job) {
  const cell = (kind, ...children) => html("td", { class: kind }, ...children);
  const user = paint(html("button", { class: "user", title: job.user }, job.user), job.user);
  return html(
    "tr",
    { "data-job": job.id },
    cell("name", user),
    html("td", { class: "name", title: job.network }, job.network),
    cell("", html("span", { class: "badge" })),
    ...["number wide", "number wide", "number", "number index"].map((kind) => cell(kind)),
  );
}

function fillRow(row, job) {
  const [, , state, weight, served, age, index] = row.cells;
  state.firstChild.dataset.state = job.state;
  setText(state.firstChild, job.state);
  setText(weight, number(job.weight));
  setText(served, job.processed ? duration(job.processed) : "–");
  setText(age, duration(job.age));
  setText(index, number(job.index));
}

function note({ jobs, own_waiting: waiting, user }, shown) {
  if (shown < waiting) {
    return `Showing ${count(shown)} of ${count(waiting)} waiting jobs. The others rank lower, or are in a backlog.`;
  }
  if (jobs.length) return "";
  return user === null ? "No job is waiting or running." : "You have no job waiting or running.";
}
