// Every machine that is known, present or not, those in trouble first. An operator invites, drains and removes them.

import { ask, field } from "./action.js";
import { call } from "./api.js";
import { badge, button, byId, html, setText, showTable } from "./dom.js";
import { count } from "./format.js";

const MOST_MODELS = 4;

const COLUMNS = [
  ["Machine", (machine) => machine.name, "name"],
  ["State", (machine) => badge(machine.state)],
  ["Models", ({ models }) => someOf(models), "name"],
  ["Why", (machine) => machine.reason, "name"],
];

export function showMachines(status, matches) {
  const found = status.machines.filter((machine) => matches(machine.name, ...machine.models));
  const columns = status.role === "operator" ? [...COLUMNS, ["", actions, "actions"]] : COLUMNS;
  showTable(byId("machine-table"), columns, found);
  const all = Object.values(status.machine_states).reduce((sum, many) => sum + many, 0);
  const cut = `Of ${count(all)} machines, the page has ${status.machines.length}. “dispatcher machines” lists them all.`;
  setText(byId("fleet-note"), all > status.machines.length ? cut : "");
  byId("fleet").hidden = !status.machines.length && status.role !== "operator";
}

function someOf(models) {
  const more = models.length - MOST_MODELS;
  return models.slice(0, MOST_MODELS).join(", ") + (more > 0 ? ` and ${count(more)} more` : "");
}

function actions({ name, state, source, draining }) {
  const offer = (verb, text, method, path) =>
    button(verb, () => ask({ title: `${verb} ${name}`, text, verb, act: () => call(method, path) }));
  const [drain, machine] = [`v1/agents/${encodeURIComponent(name)}/drain`, `v1/machines/${encodeURIComponent(name)}`];
  const isAway = state === "absent" || state === "invited";
  const buttons = [
    draining && offer("Put back", "It takes requests again.", "DELETE", drain),
    !draining && !isAway && offer("Drain", "It takes no new requests. Its answers end, or move to other machines.", "PUT", drain),
    (source === "joined" || (source === "broker" && isAway)) &&
      offer("Remove", "It is cut off at once, and needs a new invitation to come back.", "DELETE", machine),
  ];
  return html("span", {}, ...buttons.filter(Boolean));
}

byId("invite").addEventListener("click", () =>
  ask({
    title: "Invite a machine",
    text: "It will read the prompts that it is given.",
    fields: [
      field("Name", "name", { required: "" }),
      field("Only these models, with commas between", "models", { placeholder: "any" }),
      field("Where it reaches the daemon", "url", { placeholder: "a guess" }),
      field("Permit plain HTTP, on a network that you trust", "plain", { type: "checkbox" }),
    ],
    verb: "Invite",
    act: ({ name, models, url, plain }) =>
      call("POST", "v1/machines", {
        name: name.trim(),
        models: models.split(",").map((model) => model.trim()).filter(Boolean),
        urls: url ? [url.trim()] : [],
        allow_plain_http: Boolean(plain),
      }),
    reveal: ({ name, command }) => [`Run this on ${name}. It works once, within an hour.`, command],
  }),
);
