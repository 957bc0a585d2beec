// The figures of the last 15 to 30 seconds: their verdicts and formats, and the mix of reasons.

import { byId, count, element, meter, percent, redraw, setText } from "./dom.js";

const FAILING_RATE = 0.05; // as in ringlb ctl upstreams

// Each with its colour, and what it says of a request's upstream.
export const REASONS = {
  pinned: ["good", "its cookie names it"],
  remembered: ["good", "its key is remembered there"],
  owner: ["accent", "it owns the key"],
  no_key: ["accent", "no key, so the next in turn"],
  spread: ["accent", "the least busy that shares the key"],
  slow_start: ["warning", "the owner is warming up"],
  spill: ["warning", "the owner is at the load bound"],
  failover: ["warning", "the usual one cannot take it"],
  backup: ["bad", "no other is available"],
  last_resort: ["bad", "every upstream looks down"],
};

export const isFailing = ({ error_rate: rate }) => rate >= FAILING_RATE;

export function errorTone(figures) {
  if (isFailing(figures)) return "bad";
  return figures.error_rate ? "warning" : "";
}

export function errorText({ error_rate: rate }) {
  if (rate === null) return "–";
  if (rate && rate < 0.001) return "<0.1%";
  return `${(100 * rate).toFixed(rate && rate < 0.1 ? 1 : 0)}%`;
}

export function latencyText({ latency_ms: ms }) {
  if (ms === null) return "–";
  return ms >= 1000 ? `${(ms / 1000).toFixed(1)} s` : `${ms.toFixed(ms < 10 ? 1 : 0)} ms`;
}

function item([reason, requests], total) {
  const [tone, meaning] = REASONS[reason] ?? ["hint", ""];
  const node = element(
    "li",
    "",
    element("span", "label", element("strong", "", reason), element("span", "hint", meaning)),
    meter(requests / total),
    element("span", "number", percent(requests / total)),
  );

  node.style.setProperty("--colour", `var(--${tone})`);
  node.title = `${count(requests)} of ${count(total)} requests`;
  return node;
}

export function showReasons({ reasons }) {
  const seen = Object.entries(reasons)
    .filter(([, requests]) => requests)
    .sort((a, b) => b[1] - a[1]);
  const total = seen.reduce((all, [, requests]) => all + requests, 0);

  redraw(byId("reasons"), seen, (entry) => item(entry, total));
  setText(byId("reasons-note"), total ? "Why requests went where they did" : "No recent requests");
}
