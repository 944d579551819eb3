// A search among open and finished requests. The daemon does the searching, a page at a time.

import { get } from "./api.js";
import { badge, byId, html, setText, showTable } from "./dom.js";
import { explain } from "./explain.js";
import { count, duration, moment } from "./format.js";

const PAGE = 50;
const form = byId("search");

const tokens = (name) => (job) => (job.usage?.[name] ?? null) === null ? null : count(job.usage[name]);
const COLUMNS = [
  ["Sent", (job) => html("button", { class: "link" }, moment(job.submitted_at, "medium"))],
  ["User", (job) => job.user, "name"],
  ["Model", (job) => job.network, "name"],
  ["State", (job) => badge(job.state)],
  ["Took", (job) => duration(job.age), "number"],
  ["Read", tokens("prompt_tokens"), "number"],
  ["Cached", tokens("cached_tokens"), "number"],
  ["Written", tokens("output_tokens"), "number"],
];

let search = null; // {query, jobs}

export function showRequests(status, opened) {
  if (opened) find();
}

function find() {
  const query = new URLSearchParams({ limit: PAGE });
  for (const [name, value] of new FormData(form)) {
    const isTime = name === "since" || name === "until";
    if (value.trim() && name !== "id") query.set(name, isTime ? new Date(value).toISOString() : value.trim());
  }
  search = { query, jobs: [] };
  showMore();
}

async function showMore() {
  const mine = search;
  byId("more").hidden = true;
  const { body, error } = await get(`v1/jobs?${mine.query}`);
  if (mine !== search) return;
  if (!error) mine.jobs.push(...body.jobs);
  if (body?.next) mine.query.set("cursor", body.next);
  byId("more").hidden = !body?.next;
  showTable(byId("found"), COLUMNS, mine.jobs, (job) => ({ "data-job": job.id }));
  const order = mine.query.has("slower_than") ? "slowest" : "newest";
  setText(byId("found-note"), error || (mine.jobs.length ? `The ${order} come first. Choose one to see where its time went.` : "No request matches."));
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const id = new FormData(form).get("id").trim();
  if (id) explain(id);
  else find();
});
byId("more").addEventListener("click", showMore);
