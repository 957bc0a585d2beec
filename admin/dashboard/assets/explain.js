// The form that shows what a whole request would get, pins included.

import { call } from "./api.js";
import { byId, chip, element } from "./dom.js";
import { REASONS } from "./recent.js";

let latest = 0; // only the latest question's answer is shown

const line = (label, ...parts) => element("p", "", element("span", "hint", label), ...parts);

function describe(answer) {
  const { action, status, route_name: route, pool, key_source: source, upstream, reason } = answer;
  const why = answer.detail ?? REASONS[reason]?.[1];

  return [
    action === "pool"
      ? line("Goes to", chip(upstream))
      : line("Gets", element("strong", "", `${status ?? "no answer"} (${action})`)),
    line("Reason", element("span", "", reason, element("span", "hint", why ? ` (${why})` : ""))),
    route && line("Route", element("span", "", route)),
    pool && line("Pool", element("span", "", pool)),
    source && line("Key", element("code", "", source)),
  ].filter(Boolean);
}

async function explain() {
  const cookies = byId("explain-cookies").value.replace(/^\s*cookie:/i, "").trim();
  const url = byId("explain-url").value.trim() || "/";
  const question = ++latest;
  let lines;

  try {
    const body = { url, headers: cookies ? { Cookie: cookies } : {} };
    lines = describe((await call("POST", "v1/explain", { body })).reply);
  } catch (error) {
    lines = [element("p", "error", error.message)];
  }
  if (question === latest) byId("explain-result").replaceChildren(...lines);
}

export function openExplain() {
  byId("explain").open = true;
  byId("explain-cookies").focus();
}

byId("explain-form").addEventListener("submit", (event) => {
  event.preventDefault();
  explain();
});
