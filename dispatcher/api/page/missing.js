// A notice for each machine that is absent or can't serve, with the reason.

import { byId, html, setText, sync } from "./dom.js";

const MOST_SHOWN = 8;
const WORDS = { absent: "is absent", invited: "is invited", unable: "can't serve", partial: "serves in part" };

export function showMissing({ machines }) {
  const missing = machines.filter(({ state }) => state in WORDS);
  const notices = missing.slice(0, MOST_SHOWN).map(({ name, state, reason }) => [name, ` ${WORDS[state]}: ${reason}.`]);
  if (missing.length > MOST_SHOWN) {
    notices.push(["", "And more, which `dispatcher machines` lists."]);
  }
  sync(byId("missing"), notices, {
    key: ([name]) => name,
    create: ([name]) => html("p", { class: "notice" }, html("strong", {}, name), html("span")),
    update: (notice, [, text]) => setText(notice.lastChild, text),
  });
}
