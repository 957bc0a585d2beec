// Small builders and formats. Text only ever enters the page as text nodes.

import { colourOf } from "./colours.js";

const drawn = new WeakMap();

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

export function shape(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

// Leaves equal text alone, so that a selection survives the next poll.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function paint(node, upstream) {
  node.style.setProperty("--colour", colourOf(upstream));
  return node;
}

// An upstream's name beside its colour.
export function chip(upstream) {
  const node = paint(element("span", "chip", upstream ?? "no upstream"), upstream);
  node.title = node.textContent;
  return node;
}

// Makes one child for each item, unless the items and `context` are as they were the last time.
export function redraw(list, items, build, context = "") {
  const key = JSON.stringify([items, context]);

  if (drawn.get(list) !== key) list.replaceChildren(...items.map(build));
  drawn.set(list, key);
}

export function meter(fraction) {
  const fill = element("span", "fill");
  fill.style.width = `${100 * fraction}%`;
  return element("span", "bar", fill);
}

// One line of a `.bars` list: a label, a bar in the upstream's colour, and the share.
export function barItem(label, upstream, share, largest) {
  const parts = [element("span", "label", ...label), meter(share / largest)];
  return paint(element("li", "", ...parts, element("span", "number", percent(share))), upstream);
}

const THREE_DIGITS = { style: "percent", minimumSignificantDigits: 3, maximumSignificantDigits: 3 };

export const percent = (share) => (share ? share.toLocaleString("en", THREE_DIGITS) : "0%");
export const count = (number) => Math.round(number).toLocaleString("en");
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const sum = (items, valueOf) => items.reduce((total, item) => total + valueOf(item), 0);
