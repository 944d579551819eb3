// Polls the daemon, and decides which of the page's states to show.

import { get, hasKey, setKey } from "./api.js";
import { assignColours } from "./colours.js";
import { byId, setText } from "./dom.js";
import { closeExplanation, explain, refreshExplanation } from "./explain.js";
import { showEngines } from "./engines.js";
import { showFigures } from "./figures.js";
import { duration } from "./format.js";
import { showJobs } from "./jobs.js";
import { showMissing } from "./missing.js";
import { showNetworks } from "./networks.js";
import { glide, showTimeline } from "./timeline.js";
import { showTrend } from "./trend.js";

const POLL_SECONDS = 1;
const LABELS = {
  live: "Live",
  paused: "Paused",
  degraded: "No broker",
  standby: "Standby",
  refused: "Refused",
  disconnected: "Disconnected",
  locked: "Signed out",
};

const main = document.querySelector("main");
let latest = null; // {status, at}
let paused = false;
let timer;
let polls = 0;

async function poll() {
  stopPolling();
  const mine = polls;
  const { status, body } = await get("v1/status");
  if (mine !== polls) return;
  if (status === 401) return lock(hasKey() ? "That key isn't known." : "");
  if (!document.hidden) timer = setTimeout(poll, POLL_SECONDS * 1000);
  if (status === 200) showStatus(body);
  else if (status === 503) showTrouble("standby", `Not serving: ${body.error.message}.`);
  else if (status) showTrouble("refused", `The daemon refused: ${body.error.message}.`);
  else showTrouble("disconnected", "The daemon isn't answering.");
}

function stopPolling() {
  clearTimeout(timer);
  polls += 1; // an answer that is on its way is now out of date
}

function showStatus(status) {
  latest = { status, at: new Date() };
  if (status.mqtt_connected) setState("live");
  else setState("degraded", "The daemon can't reach the MQTT broker, so no job can start or be preempted on its agents.");
  draw();
  glide(POLL_SECONDS);
  refreshExplanation();
}

function showTrouble(state, cause) {
  const stale = latest ? ` What you see is from ${latest.at.toLocaleTimeString()}.` : "";
  setState(state, `${cause} This page keeps trying.${stale}`);
}

function lock(complaint) {
  stopPolling();
  setKey(null);
  latest = null;
  paused = false;
  closeExplanation();
  setState("locked");
  setText(byId("settings"), "");
  setText(byId("key-error"), complaint);
  byId("key").focus();
}

function setState(state, notice = "") {
  document.body.dataset.state = state;
  setText(byId("state"), LABELS[state]);
  setText(byId("notice"), notice);
  setText(byId("pause"), paused ? "Resume" : "Pause");
  byId("notice").hidden = !notice;
  byId("sign-in").hidden = state !== "locked";
  byId("sign-out").hidden = !hasKey();
  byId("pause").hidden = main.hidden = !latest;
}

function draw() {
  if (!latest) return;
  const { status } = latest;
  const filter = byId("filter").value.trim().toLowerCase();
  const matches = (...names) => names.some((name) => name.toLowerCase().includes(filter));
  const scope = status.user === null ? "" : ` · jobs of ${status.user} only`;
  setText(byId("settings"), `${status.policy} · ${duration(status.slot)} slots${scope}`);
  assignColours(new Set([...status.jobs, ...status.timeline].map((item) => item.user)));
  showFigures(status);
  showMissing(status);
  showTimeline(status, matches);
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
  setState("paused");
});
main.addEventListener("click", (event) => {
  const job = event.target.closest("[data-job]");
  if (job) explain(job.dataset.job);
});
byId("filter").addEventListener("input", draw);
byId("window").addEventListener("change", draw);
addEventListener("resize", draw);
document.addEventListener("visibilitychange", () => {
  if (!document.hidden && !paused && byId("sign-in").hidden) poll();
});

poll();
