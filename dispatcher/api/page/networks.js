// Each network's use against its capacity, and its agents, those in trouble first.

import { byId, html, setText } from "./dom.js";
import { byName, count } from "./format.js";

const MOST_NETWORKS = 20;
const MOST_AGENTS = 12;

export function showNetworks(status, matches) {
  const agents = new Map(status.networks.map((network) => [network.name, []]));
  for (const agent of status.agents) {
    if (matches(agent.name, agent.network)) agents.get(agent.network)?.push(agent);
  }
  const found = status.networks.filter((network) => matches(network.name) || agents.get(network.name).length);
  const shown = found.slice(0, MOST_NETWORKS);
  byId("networks").replaceChildren(...shown.map((network) => describe(network, agents.get(network.name))));
  const cut = `Showing ${MOST_NETWORKS} of ${count(found.length)} networks. Search to see others.`;
  setText(byId("networks-note"), found.length > shown.length ? cut : found.length ? "" : "None has that name.");
}

function describe({ name, capacity, usable_capacity: usable, running, waiting }, agents) {
  const meter = html("span", { class: "meter" });
  meter.style.setProperty("--used", `${(100 * running) / capacity}%`);
  meter.style.setProperty("--usable", `${(100 * usable) / capacity}%`);
  const limit = usable < capacity ? ` (${count(capacity)} allowed)` : "";
  const use = `${count(running)} of ${count(usable)}${limit} · ${count(waiting)} waiting`;
  return html(
    "div",
    { class: "network" },
    html("strong", { title: name }, name),
    meter,
    html("span", { class: "muted" }, use),
    html("div", { class: "agents" }, ...chips(agents)),
  );
}

function chips(agents) {
  if (!agents.length) return [html("span", { class: "agent", "data-state": "offline" }, "no agent")];
  agents.sort((a, b) => (a.state === "live") - (b.state === "live") || byName(a.name, b.name));
  const shown = agents.slice(0, MOST_AGENTS).map(({ name, state, running, slots }) => {
    const title = `${name}: ${state}, running ${count(running)} of ${count(slots)}`;
    return html("span", { class: "agent", "data-state": state, title }, state === "live" ? name : `${name} (${state})`);
  });
  const rest = agents.length - shown.length;
  return rest ? [...shown, html("span", {}, `and ${count(rest)} more`)] : shown;
}
