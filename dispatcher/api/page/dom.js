// Building the page. Strings only ever become text nodes and attribute values, never markup.

export const byId = (id) => document.getElementById(id);

export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

// Unchanged text is left alone, which keeps a selection and doesn't wake a screen reader.
export function setText(element, text) {
  if (element.textContent !== String(text)) element.textContent = text;
}

// Fill a table. A column is [title, cell, kind], where `cell` gives an item's text or element. On a narrow
// screen there is no heading, so each cell has its title too. Only the cells that change are made again.
export function showTable(table, columns, items, attributes = () => ({})) {
  const titles = columns.map(([title]) => title).join();
  if (table.dataset.titles !== titles) {
    table.dataset.titles = titles;
    const heading = columns.map(([title, , kind = ""]) => html("th", { class: kind }, title));
    table.replaceChildren(html("thead", {}, html("tr", {}, ...heading)), html("tbody"));
  }
  table.hidden = !items.length;
  const cell = (item, [title, content, kind = ""]) => html("td", { class: kind, "data-name": title }, content(item) ?? "");
  sync(table.tBodies[0], items, {
    key: (item) => item.id ?? item.name ?? items.indexOf(item),
    create: (item) => html("tr", attributes(item), ...columns.map(() => html("td"))),
    update: (row, item) =>
      columns.forEach((column, at) => {
        const fresh = cell(item, column);
        if (!fresh.isEqualNode(row.cells[at])) row.cells[at].replaceWith(fresh);
      }),
  });
}

export function button(label, action) {
  const element = html("button", { type: "button" }, label);
  element.addEventListener("click", action);
  return element;
}

export const badge = (state) => html("span", { class: "badge", "data-state": state }, state);

const keys = new WeakMap();

// Give `parent` one child for each item. A child outlives a refresh, so a click or the focus isn't lost.
export function sync(parent, items, { key, create, update }) {
  const old = new Map([...parent.children].map((child) => [keys.get(child), child]));
  const children = items.map((item) => {
    const name = key(item);
    const child = old.get(name) ?? create(item);
    old.delete(name);
    keys.set(child, name);
    update?.(child, item);
    return child;
  });
  const focused = document.activeElement;
  for (const child of old.values()) child.remove();
  let next = parent.firstElementChild;
  for (const child of children) {
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
  }
  if (focused !== document.activeElement && parent.contains(focused)) focused.focus({ preventScroll: true });
}
