// The open jobs, highest index first.

import { paint } from "./colours.js";
import { byId, html, setText, sync } from "./dom.js";
import { count, duration, number } from "./format.js";

export function showJobs(status) {
  const isRunning = (job) => job.state === "running";
  const jobs = [...status.jobs.filter((job) => !isRunning(job)), ...status.jobs.filter(isRunning)];
  sync(byId("job-rows"), jobs, { key: (job) => job.id, create: newRow, update: fillRow });
  setText(byId("jobs-note"), note(status));
}

function newRow(job) {
  const cell = (kind, ...children) => html("td", { class: kind }, ...children);
  const user = paint(html("button", { class: "user", title: job.user }, job.user), job.user);
  return html(
    "tr",
    { "data-job": job.id },
    cell("name", user),
    cell("name", job.network),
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

function note({ jobs, open, user }) {
  if (!open) return user === null ? "No job is waiting or running." : "You have no job waiting or running.";
  if (jobs.length >= open) return "";
  return `Showing ${count(jobs.length)} of ${count(open)}: the others have a lower index, or are in a backlog.`;
}
