// The row of headline figures.

import { byId, count, plural, setText, sum } from "./dom.js";
import { errorText, errorTone, isFailing, latencyText } from "./recent.js";
import { HISTORY_LENGTH } from "./traffic.js";

function drawTrend(history) {
  const [area, line] = byId("rate-trend").children;
  const top = Math.max(1, ...history);
  const step = 100 / Math.min(HISTORY_LENGTH - 1, Math.max(10, history.length - 1));
  const left = 100 - step * (history.length - 1);
  const points = history.map((rate, i) => `${left + i * step},${29 - (27 * rate) / top}`).join(" ");

  line.setAttribute("points", points);
  area.setAttribute("points", `${left},30 ${points} 100,30`);
}

function describeStates(upstreams) {
  const tallies = {
    down: sum(upstreams, (upstream) => !upstream.healthy),
    failing: sum(upstreams, (upstream) => upstream.healthy && isFailing(upstream)),
    draining: sum(upstreams, (upstream) => upstream.state === "draining"),
    disabled: sum(upstreams, (upstream) => upstream.state === "disabled"),
  };
  const parts = Object.entries(tallies).filter(([, tally]) => tally);
  if (!upstreams.length) return "the pool is empty";
  return parts.map(([word, tally]) => `${count(tally)}\u00a0${word}`).join(", ") || "all active";
}

function describeErrors({ recent_requests: requests, unserved }) {
  if (unserved) return `${count(unserved)} reached no upstream`;
  return requests ? `of ${plural(requests, "recent request")}` : "no recent requests";
}

export function showSummary(upstreams, balance, traffic, recent) {
  const sound = sum(upstreams, (upstream) => upstream.healthy && !isFailing(upstream));
  const total = (field) => sum(upstreams, (upstream) => upstream[field]);
  const figures = {
    rate: count(traffic.history.at(-1) ?? 0),
    requests: `${count(total("requests"))} in all`,
    "error-rate": errorText(recent),
    "errors-note": describeErrors(recent),
    latency: latencyText(recent),
    "in-flight": `${count(total("active"))} in flight`,
    sessions: count(total("sessions")) + (total("sessions_complete") < upstreams.length ? "+" : ""),
    remembered: total("remembered")
      ? `${plural(total("remembered"), "key")} remembered`
      : "pinned or remembered",
    healthy: `${count(sound)} of ${count(upstreams.length)}`,
    states: describeStates(upstreams),
    peak: balance.peak_to_mean ? balance.peak_to_mean.toFixed(3) : "–",
  };

  for (const [id, text] of Object.entries(figures)) setText(byId(id), text);
  byId("healthy").classList.toggle("error", sound < upstreams.length);
  byId("error-rate").dataset.tone = errorTone(recent);
  drawTrend(traffic.history);
}
