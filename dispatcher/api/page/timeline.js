// One row for each agent, and one bar for each stretch of a job on it.

import { agentLabel, byMachine, machineOf, onlyNetwork } from "./agents.js";
import { paint } from "./colours.js";
import { byId, html, setText, sync } from "./dom.js";
import { byName, count, duration, plural } from "./format.js";

const MOST_ROWS = 24;
const MOST_TALL_ROWS = 8;
const MOST_LANES = 16;
const MOST_IN_LEGEND = 10;
const SLOTS_AT_FIRST = 100;
const OVERHANG = 0.1; // of the window, drawn beyond its left edge for `glide` to start from
const stillness = matchMedia("(prefers-reduced-motion: reduce)");

const ruler = html("canvas").getContext("2d");
ruler.font = "0.75rem Inter, system-ui, sans-serif"; // as a bar's
const widthOf = (text) => ruler.measureText(text).width;

let windowChosen = false;
let lanesBefore = new Map();

export function showTimeline(status, matches) {
  const seconds = windowSeconds(status.slot);
  const all = machines(status, seconds);
  const found = all.filter((row) => matches(row.name, row.network, machineOf(row)));
  const rows = busiest(found).sort(byMachine);
  // The lanes that get their full height. More than that share it, and have no room for a name.
  const fullLanes = rows.length > MOST_TALL_ROWS ? 2 : 4;
  byId("chart").style.setProperty("--full-lanes", fullLanes);
  const scale = { seconds, pixels: byId("axis").clientWidth, fullLanes };
  lanesBefore = new Map(rows.flatMap(assignLanes));

  sync(byId("machines"), rows, {
    key: (row) => JSON.stringify([row.key, row.machine, onlyNetwork(status)]), // a label is made once
    create: (row) => newRow(agentLabel(row, onlyNetwork(status))),
    update: (element, row) => fillRow(element, row, scale),
  });
  showAxis(rows.length ? seconds : null);
  showLegend(rows.flatMap((row) => row.spans));
  setText(byId("timeline-note"), note(status, seconds, all.length, found.length));
}

// Slide the newest `seconds` into view, so that the bars move steadily between two polls.
export function glide(seconds) {
  const shift = (100 * seconds) / Number(byId("window").value);
  if (stillness.matches || shift > 100 * OVERHANG) return;
  for (const bars of document.querySelectorAll(".bars")) {
    bars.animate({ translate: [`${shift}%`, "0%"] }, seconds * 1000);
  }
  for (const bar of document.querySelectorAll(".bar.cut")) {
    const padding = parseFloat(bar.style.paddingLeft); // keeps its label at the edge
    bar.animate({ paddingLeft: [`${Math.max(0, padding - shift)}%`, `${padding}%`] }, seconds * 1000);
  }
}

function windowSeconds(slot) {
  const select = byId("window");
  if (!windowChosen) {
    windowChosen = true;
    const options = [...select.options];
    select.value = (options.find((option) => option.value >= slot * SLOTS_AT_FIRST) ?? options.at(-1)).value;
  }
  return Number(select.value);
}

function machines(status, seconds) {
  const rows = new Map();
  const rowOf = (name, network) => {
    const key = `${network}\n${name}`;
    if (!rows.has(key)) rows.set(key, { key, name, network, state: "gone", spans: [] });
    return rows.get(key);
  };
  for (const agent of status.agents) {
    // An agent that has restarted is listed twice until its old lease ends.
    const row = rowOf(agent.name, agent.network);
    if (row.state !== "live") Object.assign(row, { state: agent.state, machine: agent.machine });
  }
  for (const span of status.timeline) {
    if ((span.end ?? 0) < -(1 + OVERHANG) * seconds) continue;
    rowOf(span.agent, span.network).spans.push({ ...span, key: span.number });
  }
  return [...rows.values()];
}

// Machines with work, then those in trouble. Ties go by name, so that rows don't jump about.
function busiest(rows) {
  const rank = (row) => (row.spans.length ? 0 : row.state === "live" ? 2 : 1);
  return rows.sort((a, b) => rank(a) - rank(b) || byMachine(a, b)).slice(0, MOST_ROWS);
}

// Jobs that share a machine get a lane each, and keep it from one poll to the next.
function assignLanes(row) {
  const freeFrom = [];
  row.spans.sort((a, b) => a.start - b.start);
  for (const span of row.spans) {
    const isFree = (lane) => (freeFrom[lane] ?? -Infinity) <= span.start;
    let lane = lanesBefore.get(span.key);
    if (lane === undefined || !isFree(lane)) for (lane = 0; !isFree(lane); ) lane += 1;
    freeFrom[lane] = span.end ?? Infinity;
    span.lane = lane;
  }
  row.lanes = Math.min(Math.max(freeFrom.length, 1), MOST_LANES);
  return row.spans.map((span) => [span.key, span.lane]);
}

function newRow(label) {
  return html("div", { class: "machine" }, label, html("div", { class: "track" }, html("div", { class: "bars" })));
}

function fillRow(element, row, { seconds, pixels, fullLanes }) {
  element.firstChild.dataset.state = row.state;
  element.style.setProperty("--lanes", row.lanes);
  sync(element.querySelector(".bars"), row.spans, {
    key: (span) => span.key,
    create: (span) => paint(html("div", { class: "bar", ...(span.job && { "data-job": span.job }) }), span.user),
    update(bar, span) {
      const [start, end] = [Math.max(span.start, -(1 + OVERHANG) * seconds), span.end ?? 0];
      const share = (end - start) / seconds;
      const unseen = Math.min(share, Math.max(0, -start / seconds - 1));
      const room = (share - unseen) * pixels;
      // A name that was cut short could pass for another.
      const fits = span.user !== null && row.lanes <= fullLanes && room > 10 + widthOf(span.user);
      bar.style.right = `${(-100 * end) / seconds}%`;
      bar.style.width = `${100 * share}%`;
      bar.style.paddingLeft = `${100 * unseen}%`;
      bar.classList.toggle("cut", fits && unseen > 0);
      bar.style.setProperty("--lane", span.lane % MOST_LANES);
      bar.dataset.cause = span.cause ?? "running";
      bar.title = `${span.user ?? "Another user"}: ${duration(end - span.start)}, ${span.cause ?? "running"}`;
      setText(bar, fits ? span.user : "");
    },
  });
}

function showAxis(seconds) {
  const tick = (fifths) => html("span", {}, fifths ? `−${duration((seconds * fifths) / 5)}` : "now");
  byId("axis").replaceChildren(...(seconds ? [5, 4, 3, 2, 1, 0].map(tick) : []));
}

function showLegend(spans) {
  const users = [...new Set(spans.map((span) => span.user))].sort((a, b) => (a === null) - (b === null) || byName(a, b));
  // With more users than colours, a colour no longer names one.
  const entries =
    users.length > MOST_IN_LEGEND
      ? [plural(users.length, "user")]
      : users.map((user) => paint(html("span", { class: "user" }, user ?? html("em", {}, "other users")), user));
  byId("users").replaceChildren(...entries);
}

function note(status, seconds, all, found) {
  if (!all) return "No machine is connected.";
  if (!found) return "No machine or network has that name.";
  const notes = [];
  if (found > MOST_ROWS) notes.push(`Showing ${MOST_ROWS} of ${count(found)} machines. Search to see others.`);
  if (status.timeline_seconds < seconds) {
    notes.push(`At this rate only the last ${duration(status.timeline_seconds)} is kept.`);
  }
  return notes.join(" ");
}
