// The table of upstreams. Rows are updated in place, so that focus and selection outlast a poll.

import { openChange } from "./change.js";
import { byId, count, paint, percent, plural, setText } from "./dom.js";
import { errorText, errorTone, isFailing, latencyText } from "./recent.js";
import { pointAtUpstream } from "./ring.js";

const ROWS_MAX = 250;
const ROWS_IN_VIEW = 6;
const SEVERITY = ["down", "failing", "draining", "disabled", "up"];
const UNSEEN = "There may be more: ringlb has been watching for less than session_idle, " +
  "or lacks another instance's count.";
const byName = new Intl.Collator("en", { numeric: true }).compare;
const ORDERS = {
  trouble: (a, b) => SEVERITY.indexOf(a.status) - SEVERITY.indexOf(b.status),
  name: (a, b) => byName(a.name, b.name),
  share: (a, b) => b.share - a.share,
  traffic: (a, b) => b.rate - a.rate,
  latency: (a, b) => b.latency_ms - a.latency_ms,
};

const body = byId("upstreams");
let rows = new Map();
let pool = null;
let entries = [];

function statusOf(upstream) {
  if (upstream.state !== "active") return upstream.state;
  if (!upstream.healthy) return "down";
  return isFailing(upstream) ? "failing" : "up";
}

function describeUse({ idle_seconds: idle, watched_seconds: watched }) {
  if (watched === null) return "an old process may be using it";
  if (idle === null || idle > watched) return `unused in ${count(watched)} s watched`;
  return `idle for ${count(idle)} s`;
}

function detailOf(entry) {
  if (!entry.healthy) return entry.health_reason ?? "down";
  if (entry.queued) return `${count(entry.queued)} queued`;
  if (entry.status !== "draining") return entry.backup ? "backup" : "";
  return entry.sessions ? `${plural(entry.sessions, "session")} left` : describeUse(entry);
}

function fillRow(row, entry, scale) {
  const { name, address, weight, state, status, origin, max_requests: limit } = entry;
  const part = (className) => row.querySelector(`.${className}`);
  const toggle = state === "active" ? "Drain" : "Enable";
  const texts = {
    chip: name,
    address: [
      address !== name && address,
      weight !== 1 && `weight ${weight}`,
      limit && `at most ${plural(limit, "request")}`,
    ]
      .filter(Boolean)
      .join("\n"),
    status,
    detail: detailOf(entry),
    percent: percent(entry.share),
    expected: entry.expected ? `expected ${percent(entry.expected)}` : "",
    sessions: `${count(entry.sessions)}${entry.sessions_complete ? "" : "+"}`,
    rate: count(entry.rate),
    active: count(entry.active),
    errors: errorText(entry),
    latency: latencyText(entry),
    toggle,
  };

  for (const [className, text] of Object.entries(texts)) setText(part(className), text);
  for (const className of ["chip", "address", "detail"]) part(className).title = texts[className];
  part("sessions").title = entry.sessions_complete ? "" : UNSEEN;
  part("errors").title = `Of ${plural(entry.recent_requests, "request")} in the last 15 to 30 s`;
  part("errors").dataset.tone = errorTone(entry);
  part("status").dataset.status = status;
  part("fill").style.width = `${scale * entry.share}%`;
  part("tick").style.left = `${scale * entry.expected}%`;
  part("tick").hidden = !entry.expected;
  // A member found in DNS is changed through the upstream that stands for it.
  row.dataset.target = origin ?? name;
  row.dataset.name = name;
  part("toggle").ariaLabel = `${toggle} ${row.dataset.target}`;
  part("remove").ariaLabel = `Remove ${row.dataset.target}`;
  return paint(row, name);
}

// Moves only the rows that are out of place. Moving a row takes its focus, so that is given back.
function arrange(wanted) {
  const focused = body.contains(document.activeElement) ? document.activeElement : null;
  const kept = new Set(wanted);

  for (const row of [...body.children]) if (!kept.has(row)) row.remove();
  wanted.forEach((row, i) => {
    if (body.children[i] !== row) body.insertBefore(row, body.children[i] ?? null);
  });
  if (focused) (focused.isConnected ? focused : byId("add")).focus({ preventScroll: true });
}

function noteFor(matchCount) {
  if (!entries.length) return "This pool has no upstreams yet.";
  if (!matchCount) return "No upstream matches the filter.";
  if (matchCount > ROWS_MAX)
    return `The first ${ROWS_MAX} of ${count(matchCount)}; filter to see others.`;
  return entries.length > ROWS_IN_VIEW
    ? `${count(matchCount)} of ${count(entries.length)} listed`
    : "";
}

function render() {
  const filter = byId("filter").value.trim().toLowerCase();
  const matches = entries
    .filter(({ name, address, status }) =>
      `${name} ${address} ${status}`.toLowerCase().includes(filter),
    )
    .sort(ORDERS[byId("order").value]);
  const largest = entries.reduce((most, { share, expected }) => Math.max(most, share, expected), 0);
  const newRow = () => byId("upstream-row").content.firstElementChild.cloneNode(true);

  rows = new Map(
    matches
      .slice(0, ROWS_MAX)
      .map((entry) => [
        entry.name,
        fillRow(rows.get(entry.name) ?? newRow(), entry, largest && 88 / largest),
      ]),
  );
  arrange([...rows.values()]);
  setText(byId("upstreams-note"), noteFor(matches.length));
}

export function showUpstreams(poolName, upstreams, balance, traffic) {
  const shares = new Map(balance.upstreams.map((row) => [row.name, row]));

  pool = poolName;
  entries = upstreams.map((upstream) => ({
    ...upstream,
    status: statusOf(upstream),
    share: shares.get(upstream.name)?.share ?? 0,
    expected: shares.get(upstream.name)?.expected_share ?? 0,
    rate: traffic.rateOf(upstream.name),
  }));
  setText(byId("verdict"), balance.verdict);
  byId("rebalance").hidden = balance.algorithm !== "ring";
  render();
}

for (const type of ["pointerover", "focusin"]) {
  body.addEventListener(type, ({ target }) =>
    pointAtUpstream(target.closest("tr")?.dataset.name ?? null),
  );
}
for (const type of ["pointerleave", "focusout"])
  body.addEventListener(type, () => pointAtUpstream(null));
body.addEventListener("click", ({ target }) => {
  if (!target.matches("button")) return;
  openChange(pool, target.textContent.toLowerCase(), target.closest("tr").dataset.target);
});
for (const kind of ["add", "rebalance"])
  byId(kind).addEventListener("click", () => openChange(pool, kind));
for (const id of ["filter", "order"]) byId(id).addEventListener("input", render);
