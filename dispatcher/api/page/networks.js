// Each network's use against its capacity, and its agents, those in trouble first.

import { agentLabel, byMachine, machineOf } from "./agents.js";
import { byId, html, setText } from "./dom.js";
import { capacity, count } from "./format.js";

const MOST_NETWORKS = 20;
const MOST_AGENTS = 24;

export function showNetworks(status, matches) {
  const agents = new Map(status.networks.map((network) => [network.name, []]));
  for (const agent of status.agents) {
    if (matches(agent.name, agent.network, machineOf(agent))) agents.get(agent.network)?.push(agent);
  }
  const found = status.networks.filter((network) => matches(network.name) || agents.get(network.name).length);
  const shown = found.slice(0, MOST_NETWORKS);
  byId("networks").replaceChildren(...shown.map((network) => describe(network, agents.get(network.name))));
  const cut = `Showing ${MOST_NETWORKS} of ${count(found.length)} networks. Search to see others.`;
  setText(byId("networks-note"), found.length > shown.length ? cut : found.length ? "" : "None has that name.");
}

function describe(network, agents) {
  const { name, usable_capacity: usable, running, waiting } = network;
  const meter = html("span", { class: "meter" });
  meter.style.setProperty("--used", `${(100 * running) / (usable || 1)}%`);
  const use = `${count(running)} of ${capacity(network)} · ${count(waiting)} waiting`;
  return html(
    "div",
    { class: "network" },
    html("strong", {}, name),
    meter,
    html("span", { class: "muted" }, use),
    html("div", { class: "agents" }, ...chips(agents)),
  );
}

function chips(agents) {
  if (!agents.length) return [html("span", { class: "agent", "data-state": "offline" }, "no agent")];
  agents.sort((a, b) => (a.state === "live") - (b.state === "live") || byMachine(a, b));
  const shown = agents.slice(0, MOST_AGENTS).map((agent) => {
    const chip = agentLabel(agent, agent.network);
    chip.title = `${agent.name}: ${agent.state}, running ${count(agent.running)} of ${count(agent.slots)}`;
    if (agent.state !== "live") chip.firstChild.append(` (${agent.state.replace("_", " ")})`);
    return chip;
  });
  const rest = agents.length - shown.length;
  return rest ? [...shown, html("span", {}, `and ${count(rest)} more`)] : shown;
}
