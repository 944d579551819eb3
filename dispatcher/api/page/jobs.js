// The open jobs: those that wait, then those that run, each by falling index.

import { paint } from "./colours.js";
import { byId, html, setText, sync } from "./dom.js";
import { count, duration, number } from "./format.js";

export function showJobs(status) {
  const waiting = status.jobs.filter((job) => job.state !== "running");
  const running = status.jobs.filter((job) => job.state === "running");
  sync(byId("job-rows"), [...waiting, ...running], { key: (job) => job.id, create: (job) => newRow(job, status.role !== "monitor"), update: fillRow });
  setText(byId("jobs-note"), note(status, waiting.length));
}

function newRow(job, mayExplain) {
  const cell = (kind, ...children) => html("td", { class: kind }, ...children);
  const user = paint(html(mayExplain ? "button" : "span", { class: "user" }, job.user), job.user);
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

function note({ jobs, own_waiting: waiting, user, role }, shown) {
  if (shown < waiting) {
    return `Showing ${count(shown)} of ${count(waiting)} waiting jobs. The others rank lower, or are in a backlog.${role === "monitor" ? "" : " Find them under Requests."}`;
  }
  if (jobs.length) return "";
  return user === null ? "No job is waiting or running." : "You have no job waiting or running.";
}
