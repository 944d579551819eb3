// Users and their keys, for an operator.

import { ask, choice, field } from "./action.js";
import { call, get } from "./api.js";
import { button, byId, html, setText, showTable } from "./dom.js";
import { count, moment, number } from "./format.js";

const MOST_ROWS = 500;
const ROLES = { user: "user", monitor: "monitor", operator: "operator" };
const PAST_BUDGET = { refuse: "refuse", spare: "use spare capacity" };
const NUMBERS = { weight: "Weight", at_once: "Requests at once", per_minute: "Requests in a minute", daily_tokens: "Tokens in a day" };

const USER_COLUMNS = [
  ["User", (user) => user.name, "name"],
  ["Role", (user) => user.role],
  ["Weight", (user) => number(user.weight), "number"],
  ["At once", (user) => user.at_once, "number"],
  ["Per minute", (user) => user.per_minute, "number"],
  ["Tokens today", (user) => count(user.tokens_today), "number"],
  ["Daily budget", (user) => user.daily_tokens && `${count(user.daily_tokens)}, then ${PAST_BUDGET[user.past_budget]}`],
  ["", userActions, "actions"],
];
const KEY_COLUMNS = [
  ["User", (key) => key.user, "name"],
  ["Key", (key) => html("code", {}, key.id)],
  ["Label", (key) => `${key.label}${key.names_users ? " (names users)" : ""}`.trim(), "name"],
  ["Role", (key) => key.role],
  ["Expires", (key) => (key.expires_at ? moment(key.expires_at) : "never")],
  ["Last used", (key) => (key.last_used_at ? moment(key.last_used_at) : "never")],
  ["", (key) => (key.source === "config" ? "in the config" : button("Revoke", () => revoke(key))), "actions"],
];

let users = [];

export async function showPeople() {
  const { body, error } = await get("v1/users");
  if (error) return setText(byId("people-note"), error);
  users = body.users.slice(0, MOST_ROWS);
  showTable(byId("user-table"), USER_COLUMNS, users);
  showTable(byId("key-table"), KEY_COLUMNS, users.flatMap(({ name, keys }) => keys.map((key) => ({ ...key, user: name }))));
  const notes = [
    !body.keys_required && "The daemon asks for no key yet. Start it with --keys, or give its config “auth”.",
    body.users.length > MOST_ROWS && `Showing ${MOST_ROWS} users. “dispatcher user list” has them all.`,
  ];
  setText(byId("people-note"), notes.filter(Boolean).join(" "));
}

function settingFields(user) {
  const numbers = Object.entries(NUMBERS).map(([name, label]) =>
    field(label, name, { type: "number", min: 0, step: name === "weight" ? "any" : 1, value: user[name] ?? "", placeholder: "the default" }),
  );
  return [choice("Role", "role", ROLES, user.role), ...numbers, choice("Past the budget", "past_budget", PAST_BUDGET, user.past_budget)];
}

// Only those that were changed, so that the others go on following the config.
function settingsIn(values, user) {
  const numbers = Object.keys(NUMBERS).map((name) => [name, values[name] === "" ? null : Number(values[name])]);
  const all = [...numbers, ["role", values.role], ["past_budget", values.past_budget]];
  return Object.fromEntries(all.filter(([name, value]) => value !== (user[name] ?? null)));
}

const keyFields = () => [
  field("The key's label", "label", { placeholder: "laptop" }),
  field("It expires after so many days", "days", { type: "number", min: 0, step: "any", placeholder: "never" }),
  field("It may name users, as a chat front end does", "names_users", { type: "checkbox" }),
];

const keyIn = ({ label, days, names_users: names }) => ({
  label: label.trim(),
  expires_in: days ? days * 86400 : null,
  names_users: Boolean(names),
});

const revealKey = ({ user, key }) => [`The key of ${user.name} is shown only this once.`, key];

function userActions(user) {
  const path = `v1/users/${encodeURIComponent(user.name)}`;
  const change = () => {
    const latest = users.find(({ name }) => name === user.name);
    ask({
      title: `Change ${user.name}`,
      fields: settingFields(latest),
      verb: "Save",
      act: (values) => call("PATCH", path, settingsIn(values, latest)),
    });
  };
  const addKey = () =>
    ask({
      title: `A new key for ${user.name}`,
      fields: keyFields(),
      verb: "Make it",
      act: (values) => call("POST", "v1/keys", { user: user.name, ...keyIn(values) }),
      reveal: revealKey,
    });
  const remove = () =>
    ask({
      title: `Remove ${user.name}`,
      text: "Their keys stop working at once. Their past usage stays.",
      verb: "Remove",
      act: () => call("DELETE", path),
    });
  return html("span", {}, button("Change", change), button("New key", addKey), button("Remove", remove));
}

function revoke({ id, user }) {
  const text = "It stops working at once, and its open answers end.";
  ask({ title: `Revoke key ${id} of ${user}`, text, verb: "Revoke", act: () => call("DELETE", `v1/keys/${id}`) });
}

byId("add-user").addEventListener("click", () => {
  const usual = { role: "user", past_budget: "refuse" };
  ask({
    title: "Add a user",
    fields: [field("Name", "name", { required: "" }), ...settingFields(usual), ...keyFields()],
    verb: "Add",
    act: (values) => call("POST", "v1/users", { name: values.name.trim(), ...settingsIn(values, usual), key: keyIn(values) }),
    reveal: revealKey,
  });
});
