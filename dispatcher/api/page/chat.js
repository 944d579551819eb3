// A small chat, to see that a model answers. It is a request like any other, and lasts only as long as the page.

import { get, outcome, send } from "./api.js";
import { byId, html, setText, sync } from "./dom.js";

const form = byId("say");
const [box, submit] = form.elements;
let messages = [];
let answering = null; // the AbortController of the answer that is under way

export async function showChat() {
  const { body, error } = await get("v1/models");
  if (error) return;
  // A name that has one of these in it is a pattern.
  const names = body.data.map((model) => model.id).filter((name) => !name.includes("*"));
  sync(byId("model"), names, { key: String, create: (name) => html("option", { value: name }, name) });
}

async function converse(content) {
  const [thought, text, failure] = [html("p", { class: "muted" }), html("p"), html("p", { class: "error" })];
  const item = html("li", {}, thought, text, failure);
  byId("conversation").append(html("li", { class: "asked" }, content), item);
  const history = messages;
  const request = { model: byId("model").value, messages: [...history, { role: "user", content }], stream: true };
  const { signal } = answering;
  const response = await send("POST", "v1/chat/completions", request, signal);
  let model = "";
  try {
    if (!response?.ok) throw new Error((await outcome(response)).error);
    for await (const chunk of chunksOf(response)) {
      if (chunk.error) throw new Error(chunk.error.message);
      const delta = chunk.choices[0]?.delta ?? {};
      model = chunk.model;
      thought.append(delta.reasoning_content ?? delta.reasoning ?? "");
      text.append(delta.content ?? "");
    }
    history.push({ role: "user", content }, { role: "assistant", content: text.textContent });
  } catch (error) {
    setText(failure, signal.aborted ? "Stopped." : error instanceof TypeError ? "The answer broke off." : error.message);
  }
  const job = response?.headers.get("X-Request-Id");
  if (job) item.append(html("button", { "data-job": job }, model ? `By ${model}: where its time went` : "What happened"));
}

async function* chunksOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unread = "";
  for (let part; !(part = await reader.read()).done; ) {
    const lines = (unread + part.value).split("\n");
    unread = lines.pop();
    for (const line of lines) if (line.startsWith("data: {")) yield JSON.parse(line.slice("data: ".length));
  }
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  if (answering) return answering.abort();
  const content = box.value.trim();
  if (!content) return;
  [answering, box.value] = [new AbortController(), ""];
  setText(submit, "Stop");
  await converse(content);
  answering = null;
  setText(submit, "Send");
});
box.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  if (!answering) form.requestSubmit();
});
byId("forget").addEventListener("click", () => {
  answering?.abort();
  messages = [];
  byId("conversation").replaceChildren();
});
