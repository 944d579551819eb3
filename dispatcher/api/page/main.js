// Polls the daemon, and decides which of the page's states to show.

import { get, hasKey, setKey } from "./api.js";
import { showChat } from "./chat.js";
import { assignColours } from "./colours.js";
import { byId, html, setText, sync } from "./dom.js";
import { explain, refreshExplanation } from "./explain.js";
import { showEngines } from "./engines.js";
import { showFigures } from "./figures.js";
import { duration } from "./format.js";
import { showJobs } from "./jobs.js";
import { showMachines } from "./machines.js";
import { showNetworks } from "./networks.js";
import { showPeople } from "./people.js";
import { showRequests } from "./requests.js";
import { glide, showTimeline } from "./timeline.js";
import { showTrend } from "./trend.js";
import { showUsage } from "./usage.js";

const POLL_SECONDS = 1;
const LABELS = {
  ok: "Healthy",
  degraded: "Degraded",
  down: "Failing",
  paused: "Paused",
  standby: "Standby",
  refused: "Refused",
  disconnected: "Disconnected",
  locked: "Signed out",
};

// Each is called when its tab is opened, with `true`, and after each poll while it is.
const TABS = { live: showLive, requests: showRequests, usage: showUsage, people: showPeople, chat: showChat };

let tab = null;
let latest = null; // {status, at}
let paused = false;
let timer;
let polls = 0;

async function poll() {
  stopPolling();
  const mine = polls;
  const { status, body, error } = await get("v1/status");
  if (mine !== polls) return;
  if (status === 401) return lock(hasKey() ? error : "");
  if (!document.hidden) timer = setTimeout(poll, POLL_SECONDS * 1000);
  if (status === 200) showStatus(body);
  else if (status === 503) showTrouble("standby", `Not serving: ${body.error.message}.`);
  else showTrouble(status ? "refused" : "disconnected", error);
}

function stopPolling() {
  clearTimeout(timer);
  polls += 1; // an answer that is on its way is now out of date
}

function showStatus(status) {
  latest = { status, at: new Date() };
  document.body.dataset.role = status.role;
  setState(status.health.state, status.health.cause, status.health.others);
  draw();
  glide(POLL_SECONDS);
  refreshExplanation();
}

function showTrouble(state, cause) {
  const stale = latest ? ` What you see is from ${latest.at.toLocaleTimeString()}.` : "";
  setState(state, `${cause} This page keeps trying.${stale}`);
  for (const line of document.querySelectorAll(".gone")) setText(line, byId("notice").textContent);
}

function lock(complaint) {
  stopPolling();
  if (latest) return location.reload(); // leaves nothing that the key showed, and then comes here again
  setKey(null);
  setState("locked");
  setText(byId("key-error"), complaint);
  byId("key").focus();
}

function setState(state, cause = "", problems = []) {
  document.body.dataset.state = state;
  setText(byId("state"), LABELS[state]);
  setText(byId("notice"), cause);
  sync(byId("problems"), problems, { key: String, create: (problem) => html("li", {}, problem) });
  for (const line of document.querySelectorAll(".gone")) setText(line, "");
  setText(byId("pause"), paused ? "Resume" : "Pause");
  byId("health").hidden = state === "locked";
  byId("sign-in").hidden = state !== "locked";
  byId("sign-out").hidden = !hasKey();
  byId("pause").hidden = document.querySelector("nav").hidden = !latest;
}

function draw() {
  if (!latest) return;
  const { status } = latest;
  const scope = status.user === null ? "" : ` · signed in as ${status.user}`;
  setText(byId("settings"), `${status.policy} · ${duration(status.slot)} slots${scope}`);
  const links = [...document.querySelectorAll("nav a")];
  const chosen = links.find((link) => link.hash === location.hash && link.offsetWidth) ?? links[0];
  const before = tab;
  tab = chosen.hash.slice(1);
  for (const link of links) link.ariaCurrent = link === chosen ? "page" : null;
  for (const part of document.querySelectorAll("[data-tab]")) part.hidden = part.dataset.tab !== tab;
  TABS[tab](status, tab !== before);
}

function showLive(status) {
  const filter = byId("filter").value.trim().toLowerCase();
  const matches = (...names) => names.some((name) => name.toLowerCase().includes(filter));
  assignColours(new Set([...status.jobs, ...status.timeline].flatMap((item) => item.user ?? [])));
  showFigures(status);
  showTimeline(status, matches);
  showMachines(status, matches);
  showEngines(status, matches);
  showJobs(status);
  showTrend(status);
  showNetworks(status, matches);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  const key = byId("key").value.trim();
  byId("key").value = "";
  if (!/^[ -~]+$/.test(key)) return lock("That isn't an API key: it has characters that no key has.");
  setKey(key);
  poll();
});
byId("sign-out").addEventListener("click", () => {
  setKey(null);
  location.reload(); // leaves nothing that the key showed
});
byId("pause").addEventListener("click", () => {
  paused = !paused;
  if (!paused) return poll();
  stopPolling();
  setState("paused", "The page isn't following the daemon.");
});
document.addEventListener("click", (event) => {
  const job = event.target.closest("[data-job]");
  if (job && latest.status.role !== "monitor") explain(job.dataset.job);
});
byId("filter").addEventListener("input", draw);
byId("window").addEventListener("change", draw);
addEventListener("resize", draw);
addEventListener("hashchange", draw);
document.addEventListener("visibilitychange", () => {
  if (!document.hidden && !paused && byId("sign-in").hidden) poll();
});

poll();
