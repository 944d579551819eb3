// The row of headline figures.

import { byId, setText } from "./dom.js";
import { count, duration, number } from "./format.js";

export function showFigures(status) {
  const { agents, lower_bound: bound } = status;
  const preemptions = status.timeline.filter((span) => span.cause === "preempted").length;
  const others = ["offline", "unavailable", "set_aside", "draining"]
    .map((state) => [agents.filter((agent) => agent.state === state).length, state])
    .filter(([many]) => many)
    .map(([many, state]) => `${count(many)} ${state.replace("_", " ")}`);
  const live = agents.filter((agent) => agent.state === "live").length;
  const oldest = status.oldest_waiting === null ? "" : `oldest ${duration(status.oldest_waiting)}`;
  const held = agents.reduce((sum, agent) => sum + (agent.engine?.held ?? 0), 0);
  const seconds = (slots) => (slots === null ? "–" : `${number(slots * status.slot)} s`);
  const period = status.timeline_seconds === 60 ? "minute" : duration(status.timeline_seconds);

  show("age", seconds(status.weighted_age), bound === null ? "recent mean" : `long-run bound ${seconds(bound)}`);
  show("running", count(status.running), `capacity ${count(status.capacity)}`);
  show("waiting", count(status.waiting), [oldest, held && `${count(held)} held`].filter(Boolean).join(" · "));
  show("preemptions", count(preemptions), `in the last ${period}`);
  show("live", count(live), others.join(", ") || (live ? "all in service" : "none connected"));
}

function show(id, value, note) {
  setText(byId(id), value);
  setText(byId(`${id}-note`), note);
}
