// The dialog behind every change: a dry run first, then the same request for real. The dry run's
// ETag goes with it, so that what is confirmed is what was previewed.

import { call, poolPath } from "./api.js";
import { barItem, byId, chip, element, percent, plural, setText, sum } from "./dom.js";

const FLOWS_SHOWN = 6;

const upstreamRequest = (method, name, body) => ({
  method,
  route: `upstreams/${encodeURIComponent(name)}`,
  body,
});

function additionRequest() {
  const { address, name, weight } = Object.fromEntries(new FormData(byId("change-form")));
  const body = { address: address.trim(), name: name.trim() || undefined, weight: Number(weight) };
  return { method: "POST", route: "upstreams", body };
}

const ACTIONS = {
  add: {
    verb: "Add",
    done: "Added",
    about: "It takes its share of the traffic from the others.",
    request: additionRequest,
  },
  drain: {
    verb: "Drain",
    done: "Draining",
    about: "It keeps its pinned and remembered sessions, and takes no new ones.",
    request: (name) => upstreamRequest("PATCH", name, { state: "draining" }),
  },
  enable: {
    verb: "Enable",
    done: "Enabled",
    about: "It takes its share of the traffic again.",
    request: (name) => upstreamRequest("PATCH", name, { state: "active" }),
  },
  remove: {
    verb: "Remove",
    done: "Removed",
    about: "Requests under way finish, but its sessions move at once. Drain it first to keep them.",
    request: (name) => upstreamRequest("DELETE", name),
  },
  rebalance: {
    verb: "Rebalance",
    done: "Rebalanced",
    about: "Each upstream's number of points is adjusted until the shares match the weights.",
    request: () => ({ method: "POST", route: "rebalance" }),
  },
};

// The open dialog's {pool, action, name, etag, isBusy}; `etag` is set once it has a preview. It is
// replaced when the form is edited or reopened, which disowns any preview still on its way.
let current = null;
let hasKeys = true; // without, requests take turns, and a share of keys means nothing

export function notePoolConfig({ key }) {
  hasKeys = key.length > 0;
}

function warningsOf({ sessions_lost: lost, sessions_unseen: unseen, none_available: isLast }) {
  return [
    lost && `This would end about ${plural(lost, "session")}.`,
    unseen && "It may end sessions that ringlb has not been watching long enough to see.",
    isLast && "This takes out the last available upstream, leaving none for new sessions.",
  ].filter(Boolean);
}

function describeShares(moved) {
  const { share, estimate, flows } = moved;
  const largest = flows.slice(0, FLOWS_SHOWN);
  const rest = flows.slice(FLOWS_SHOWN);
  const figure = element("strong", "figure", `${estimate ? "≈ " : ""}${percent(share)}`);
  const items = largest.map(({ from, to, share: part }) =>
    barItem([chip(from), element("span", "hint", "→"), chip(to)], to, part, largest[0].share),
  );
  const more = `and ${percent(sum(rest, (flow) => flow.share))} in ${plural(rest.length, "smaller flow")}`;

  return [
    element("p", "", figure, " of keys would move"),
    element("ol", "bars", ...items),
    element("p", "hint", rest.length ? more : ""),
  ];
}

function describeMove(moved) {
  const warnings = warningsOf(moved).map((text) => element("p", "warning", text));

  if (hasKeys) return [...describeShares(moved), ...warnings];
  return warnings.length ? warnings : [element("p", "", "No session would end.")];
}

function start(change) {
  current = { ...change, etag: null, isBusy: false };
  byId("change-preview").replaceChildren();
  setText(byId("change-error"), "");
  setText(byId("change-submit"), "Preview");
  byId("change-submit").classList.remove("danger");
}

async function send(change, query) {
  const { method, route, body } = change.action.request(change.name);
  change.isBusy = true;
  try {
    return await call(method, `${poolPath(change.pool)}/${route}`, {
      query,
      body,
      etag: change.etag,
    });
  } finally {
    change.isBusy = false;
  }
}

async function preview(change) {
  const { reply, etag } = await send(change, { dry_run: true });

  if (change !== current) return;
  change.etag = etag;
  byId("change-preview").replaceChildren(...describeMove(reply.moved));
  setText(byId("change-submit"), change.action.verb);
  const isHarmful = change.action === ACTIONS.remove || warningsOf(reply.moved).length > 0;
  byId("change-submit").classList.toggle("danger", isHarmful);
}

async function confirm(change) {
  const { reply } = await send(change, {});
  const subject = [change.action.done, change.name].filter(Boolean).join(" ");
  const caveat = reply.persisted ? "" : " With no state file, this lasts until ringlb stops.";
  const { share, sessions_lost: lost } = reply.moved;
  const effects = [
    hasKeys && `${percent(share)} of keys moved`,
    lost && `about ${plural(lost, "session")} ended`,
  ].filter(Boolean);

  setText(byId("notice"), `${subject}: ${effects.join(", and ") || "done"}.${caveat}`);
  if (change === current) byId("change").close();
  document.dispatchEvent(new Event("poolchange"));
}

async function advance() {
  const change = current;

  if (change.isBusy) return;
  try {
    await (change.etag ? confirm(change) : preview(change));
  } catch (error) {
    if (change !== current) return;
    start(change);
    if (error.status === 412) advance();
    setText(
      byId("change-error"),
      error.status === 412
        ? "The pool changed after the preview, so nothing was done. This is what would move now."
        : error.message,
    );
  }
}

// `kind` is a key of ACTIONS; `name` is the upstream, for those that have one.
export function openChange(pool, kind, name) {
  const action = ACTIONS[kind];
  const hasFields = action === ACTIONS.add;

  byId("change-form").reset();
  byId("change-fields").hidden = byId("change-fields").disabled = !hasFields;
  setText(byId("change-title"), `${action.verb} ${name ?? (hasFields ? "an upstream" : pool)}`);
  setText(byId("change-about"), action.about);
  start({ pool, action, name });
  byId("change").showModal();
  if (!hasFields) advance();
}

byId("change-form").addEventListener("submit", (event) => {
  event.preventDefault();
  advance();
});
byId("change-form").addEventListener("input", () => start(current));
byId("change-cancel").addEventListener("click", () => byId("change").close());
