// The latest changes of health and config.

import { byId, element, redraw, setText } from "./dom.js";

export const EVENTS_SHOWN = 50;

const TONES = { warning: "warning", error: "bad" };
const CLOCK = { hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" };

function item({ time, kind, level, pool, message }, today) {
  const date = new Date(time);
  const day = date.toDateString() === today ? {} : { month: "short", day: "numeric" };
  const when = element("time", "hint", date.toLocaleString("en", { ...day, ...CLOCK }));
  const badge = element("span", "status", kind);
  const prefix = `pool ${pool}: `; // the page shows one pool
  const text = message.startsWith(prefix) ? message.slice(prefix.length) : message;

  when.dateTime = when.title = time;
  badge.dataset.tone = TONES[level] ?? (kind === "health" ? "good" : "");
  return element("li", "", when, badge, element("span", "message", text));
}

export function showEvents(events) {
  const today = new Date().toDateString();

  redraw(byId("events"), events, (event) => item(event, today), today);
  setText(byId("events-note"), events.length ? "Newest first" : "None since this process started");
}
