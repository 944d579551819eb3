// A user keeps one colour for as long as they are on the page.

const COLOURS = 10; // style.css has --colour-0 to --colour-9
const assigned = new Map();

export function assignColours(users) {
  for (const user of assigned.keys()) if (!users.has(user)) assigned.delete(user);
  const uses = Array(COLOURS).fill(0);
  for (const colour of assigned.values()) uses[colour] += 1;
  for (const user of [...users].sort()) {
    if (assigned.has(user)) continue;
    const rarest = uses.indexOf(Math.min(...uses));
    assigned.set(user, rarest);
    uses[rarest] += 1;
  }
}

export function paint(element, user) {
  element.style.setProperty("--colour", user === null ? "var(--unnamed)" : `var(--colour-${assigned.get(user)})`);
  return element;
}
