// The row of headline figures.

import { byId, setText } from "./dom.js";
import { capacity, count, duration, number } from "./format.js";

export function showFigures(status) {
  const { agents, health, lower_bound: bound } = status;
  const preemptions = status.timeline.filter((span) => span.cause === "preempted").length;
  const states = { ...status.machine_states };
  // Simulated machines are known only as agents.
  for (const { name, network, state } of agents) {
    if (name.startsWith(`sim-${network}-`)) states[state] = (states[state] ?? 0) + 1;
  }
  const { serving = 0, partial = 0, live = 0, ...rest } = states;
  const others = Object.entries(rest).map(([state, many]) => `${count(many)} ${state.replace("_", " ")}`);
  const working = serving + partial + live;
  const oldest = status.oldest_waiting === null ? "" : `oldest ${duration(status.oldest_waiting)}`;
  const held = agents.reduce((sum, agent) => sum + (agent.engine?.held ?? 0), 0);
  const seconds = (slots) => (slots === null ? "–" : `${number(slots * status.slot)} s`);
  const period = status.timeline_seconds === 60 ? "minute" : duration(status.timeline_seconds);

  show("running", count(status.running), `capacity ${capacity(status)}`);
  show("waiting", count(status.waiting), [oldest, held && `${count(held)} held`].filter(Boolean).join(" · "));
  show("failed", count(health.failed), `of ${count(health.finished)} in 5 min`);
  show("preemptions", count(preemptions), `in the last ${period}`);
  show("serving", count(working), others.join(", ") || (working ? "all that are known" : "none yet"));
  show("age", seconds(status.weighted_age), bound === null ? "recent mean" : `long-run bound ${seconds(bound)}`);
}

function show(id, value, note) {
  setText(byId(id), value);
  setText(byId(`${id}-note`), note);
}
