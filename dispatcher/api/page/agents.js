// How agents are named on the page: the machine first, since many machines serve one model.

import { html } from "./dom.js";
import { byName } from "./format.js";

// The daemon calls its own agents NETWORK@HOST:PORT. Of one that has left, only that name is known.
function nameParts({ name, machine }) {
  const [, network, address] = name.match(/^(.+)@(.+)$/s) ?? [];
  if (address && (machine ?? address).endsWith(address)) return [machine ?? address, network];
  return machine && machine !== name ? [machine, name] : [name, ""];
}

export const machineOf = (agent) => nameParts(agent)[0];

export const byMachine = (a, b) => byName(machineOf(a), machineOf(b)) || byName(a.name, b.name);

export const onlyNetwork = ({ networks }) => (networks.length === 1 ? networks[0].name : null);

// The rest of the name follows the machine, unless it is `obvious` from what stands beside it.
export function agentLabel(agent, ...obvious) {
  const [machine, rest] = nameParts(agent);
  const detail = rest && !obvious.includes(rest) ? [" ", html("small", {}, rest)] : [];
  const title = `${agent.name}, in ${agent.network}`;
  return html("span", { class: "agent", "data-state": agent.state, title }, html("span", {}, machine, ...detail));
}
