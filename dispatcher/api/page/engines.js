// What each network's LLM engines have done in the last minute, and each engine's cache, price and pace.

import { agentLabel, byMachine, machineOf, onlyNetwork } from "./agents.js";
import { byId, html, setText, sync } from "./dom.js";
import { bytes, compact, count, duration, number, percent, plural } from "./format.js";

const MOST_ENGINES = 24;
const MOST_IN_ADVICE = 4;

const STAFF = { "data-for": "monitor operator" }; // a user isn't told what others have in a cache

// Each column's title, its unit, what it means, its figure, and who is offered it.
const COLUMNS = [
  ["Jobs", "running", "The jobs that it runs now", (engine, agent) => count(agent.running)],
  ["Held", "for room", "Calls that wait for room in its cache", (engine) => count(engine.held)],
  ["Residents", "sessions", "Each counts by the chance that it returns soon", (engine) => engine.residents?.toFixed(1), STAFF],
  ["Cached", "tokens", "The tokens of those sessions", (engine) => compact(engine.resident_tokens), STAFF],
  ["Room", "tokens", "What its cache holds. A question mark: no limit has shown yet", room],
  ["Rereading", "of its time", "On prompts that were read before, in about 10 min", (engine) => percent(engine.rereading), STAFF],
  ["Saved", "sessions", "On its disk. A dash: it has no --slot-save-path", ({ disk }) => (disk ? count(disk.files) : "–"), STAFF],
  ["Price", "weighted s", "Its jobs' weights times their expected final ages", (engine) => number(engine.price)],
  ["Reads", "tokens/s", "How fast it reads prompts", (engine) => number(engine.read_tokens_per_second)],
  ["Writes", "tokens/s", "Of one answer, beside its present jobs", (engine) => number(engine.write_tokens_per_second)],
];

byId("engine-columns").append(
  ...COLUMNS.map(([name, unit, title, , who]) => html("th", { class: "number", title, ...who }, name, html("small", {}, unit))),
);

const isShort = (agent) => Boolean(agent.engine.advice);

export function showEngines(status, matches) {
  const all = status.agents.filter((agent) => agent.engine && agent.state !== "offline").sort(byMachine);
  byId("engines").hidden = !all.length;
  const found = all.filter((agent) => matches(agent.name, agent.network, machineOf(agent)));
  const shown = [...new Set([...found.filter(isShort), ...found])].slice(0, MOST_ENGINES).sort(byMachine);
  const networks = status.networks.filter(({ name }) => shown.some((agent) => agent.network === name));
  byId("traffic").replaceChildren(...networks.map(traffic), ...shown.filter(({ engine }) => engine.disk).map(saving));
  byId("engine-rows").replaceChildren(...shown.map((agent) => row(agent, status)));
  showAdvice(all.filter(isShort));
  const cut = `Showing ${MOST_ENGINES} of ${count(found.length)} engines. Search to see others.`;
  setText(byId("engines-note"), found.length > shown.length ? cut : "");
}

function traffic({ name, first_token_p50: first, tokens_per_second: tokens, cache_hits: hits }) {
  const figures = [
    `first token ${first === null ? "–" : duration(first)}`,
    `${number(tokens ?? 0)} tokens/s`,
    ...(hits === null ? [] : [`cache hits ${percent(hits)}`]),
  ];
  const text = ` in the last minute: ${figures.join(" · ")}`;
  return html("p", {}, html("strong", {}, name), html("span", { class: "muted" }, text));
}

function saving(agent) {
  const { disk } = agent.engine;
  const figures = [
    `${plural(disk.saves, "save")} of ${bytes(disk.bytes_written)}`,
    `${plural(disk.restores, "restore")} of ${bytes(disk.bytes_read)}`,
    `${duration(disk.spared_seconds)} of reading spared`,
    `${bytes(disk.bytes_kept)} kept`,
    ...(disk.trouble ? [`not saving: ${disk.trouble}`] : []),
  ];
  return html("p", {}, html("strong", {}, agent.name), html("span", { class: "muted" }, ` on its disk: ${figures.join(" · ")}`));
}

function row(agent, status) {
  const { engine } = agent;
  const model = engine.model.endsWith(`/${agent.network}`) ? agent.network : engine.model; // not its file's whole path
  // On a narrow screen there is no heading, and each cell shows its own title and unit.
  const cell = ([name, unit, , figure, who]) =>
    html("td", { class: "number", "data-name": name, "data-unit": unit, ...who }, figure(engine, agent));
  return html(
    "tr",
    { class: isShort(agent) ? "short" : "" },
    html("td", {}, agentLabel(agent, model, onlyNetwork(status)), html("small", { class: "model" }, model)),
    ...COLUMNS.map(cell),
  );
}

function room({ room_slots: slots, room_tokens: tokens }) {
  const size = tokens === null ? "?" : compact(tokens);
  return slots === null ? size : `${plural(slots, "slot")} + ${size}`;
}

// One notice for each remedy. It outlives a refresh, so that a setting can be selected and copied.
function showAdvice(short) {
  sync(byId("advice"), [...new Set(short.map((agent) => agent.engine.advice))], {
    key: (advice) => advice,
    create: (advice) => html("p", { class: "notice" }, html("span"), html("strong", {}, advice)),
    update(notice, advice) {
      const names = [...new Set(short.filter((agent) => agent.engine.advice === advice).map(machineOf))];
      const others = names.length > MOST_IN_ADVICE ? ` and ${count(names.length - MOST_IN_ADVICE)} more` : "";
      const list = names.slice(0, MOST_IN_ADVICE).join(", ") + others;
      setText(notice.firstChild, `Short of cache, and reading prompts again: ${list}. `);
    },
  });
}
