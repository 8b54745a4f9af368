// Names come from users' files, so everything enters the page as a text node.

export const byId = (id) => document.getElementById(id);

export const TONES = { good: "", failure: "high", "out of specification": "medium", "no data": "absent" };

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value);
  }
  node.append(...children.filter(Boolean));
  return node;
}

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Changes only what differs, so that a button does not vanish under a click, nor details close.
function update(node, fresh) {
  if (node.tagName === "DETAILS" && fresh.tagName === "DETAILS") fresh.open = node.open;
  if (node.isEqualNode(fresh)) return;
  const alike = node.nodeName === fresh.nodeName && node.childNodes.length === fresh.childNodes.length;
  if (!alike || !node.children?.length) {
    const details = fresh.querySelector?.("details");
    if (details) details.open = Boolean(node.querySelector?.("details[open]"));
    return node.replaceWith(fresh);
  }
  if (node.className !== fresh.className) node.className = fresh.className;
  const children = [...node.childNodes];
  [...fresh.childNodes].forEach((child, i) => update(children[i], child));
}

export function setRows(body, rows) {
  const old = new Map([...body.children].map((row) => [row.dataset.key, row]));
  const keys = new Set(rows.map((row) => row.dataset.key));
  for (const [key, row] of old) if (!keys.has(key)) row.remove();
  rows.forEach((fresh, at) => {
    const row = old.get(fresh.dataset.key) ?? fresh;
    if (body.children[at] !== row) body.insertBefore(row, body.children[at] ?? null);
    if (row !== fresh) update(row, fresh);
  });
}

// A time of day; with its date, unless that is the date of `now`.
export function when(seconds, now) {
  const date = new Date(1000 * seconds);
  const time = date.toLocaleTimeString("en-GB");
  const today = now && date.toDateString() === new Date(1000 * now).toDateString();
  return today ? time : `${date.toLocaleDateString("sv")} ${time}`;
}
