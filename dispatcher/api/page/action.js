// The dialog in which an operator confirms a change, fills in its details, and is shown any secret that it makes.

import { byId, html, setText } from "./dom.js";

const dialog = byId("action");
const form = byId("action-form");

export const field = (label, name, attributes = {}) => html("label", {}, label, html("input", { name, ...attributes }));

export function choice(label, name, options, chosen) {
  const option = ([value, text]) => html("option", { value, ...(value === chosen && { selected: "" }) }, text);
  return html("label", {}, label, html("select", { name }, ...Object.entries(options).map(option)));
}

// `act` is given the fields' values, and calls the daemon. `reveal` makes [text, secret] of the answer, if need be.
export function ask({ title, text = "", fields = [], verb, act, reveal }) {
  const submit = html("button", { class: "primary" }, verb);
  show(text, "");
  setText(byId("action-title"), title);
  form.replaceChildren(...fields, submit);
  form.onsubmit = async (event) => {
    event.preventDefault();
    submit.disabled = true;
    const { body, error } = await act(Object.fromEntries(new FormData(form)));
    submit.disabled = false;
    if (error) return setText(byId("action-error"), error);
    const revealed = reveal?.(body);
    if (!revealed) return dialog.close();
    form.replaceChildren();
    show(...revealed);
    if (!dialog.open) dialog.showModal(); // the secret can't be had again
  };
  dialog.showModal();
  form.querySelector("input, select")?.focus();
}

function show(text, secret) {
  setText(byId("action-text"), text);
  setText(byId("secret"), secret);
  setText(byId("action-error"), "");
}

dialog.addEventListener("close", () => dialog.open || setText(byId("secret"), ""));
