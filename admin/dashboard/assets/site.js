// What belongs to no one pool: routes, certificates and the fleet. They have a slower poll of their
// own, so that a fleet whose etcd is away holds up nothing else.

import { get } from "./api.js";
import { byId, count, element, plural, redraw, setText } from "./dom.js";

const POLL_MS = 10000;
const ROWS_MAX = 100;
const DAY_MS = 86400000;
const EXPIRY_NEAR_DAYS = 7;
const CONDITIONS = ["listener", "method", "client", "header", "query"];
const PRESENCE = new Map([
  [true, "present"],
  [false, "absent"],
]);

function row(title, aside, ...notes) {
  const lines = notes.filter(Boolean).map((note) => element("p", "hint", note));
  return element("li", "", element("span", "title", title), aside, ...lines);
}

function badge(text, tone) {
  const node = element("span", "status", text);
  node.dataset.tone = tone;
  return node;
}

function listed(value) {
  if (Array.isArray(value)) return value.join(", ");
  if (typeof value !== "object") return String(value);
  return Object.entries(value)
    .map(([name, wanted]) => `${name} ${PRESENCE.get(wanted) ?? `= ${listed(wanted)}`}`)
    .join(" and ");
}

function pathOf({ path, path_regex: regex, path_prefix: prefix }) {
  if (path) return listed(path);
  if (regex) return `~ ${regex}`;
  return listed([prefix ?? "/"].flat().map((text) => `${text.replace(/\/$/, "")}/…`));
}

function actionOf({ pool, redirect, respond }) {
  if (redirect) return element("span", "hint", `redirect to ${redirect.to ?? redirect}`);
  if (!pool) return element("span", "hint", `respond ${respond?.status ?? 200}`);
  const link = element("a", "", pool);
  link.href = `#${new URLSearchParams({ pool })}`;
  return element("span", "", element("span", "hint", "pool "), link);
}

function routeRow(route) {
  const match = [route.host && listed(route.host), pathOf(route)].filter(Boolean).join(" ");
  const further = CONDITIONS.filter((field) => route[field]).map(
    (field) => `${field} ${listed(route[field])}`,
  );
  const notes = [route.name, ...further].filter(Boolean).join(" · ");

  return row(element("code", "", match), actionOf(route), notes);
}

function showRoutes({ routes, trouble }) {
  const cut = routes.length > ROWS_MAX ? `The first ${ROWS_MAX} of ` : "";

  redraw(byId("routes"), routes.slice(0, ROWS_MAX), routeRow);
  if (trouble) throw new Error(`In trouble: ${trouble}`);
  return routes.length
    ? cut + plural(routes.length, "route")
    : "None: every request goes to the pool named default";
}

function certificateRow({ names, state, days, expiry, issuer, source, last_error: error }) {
  const isServed = state === "valid" || state === "renewing";
  const left = days >= 0 ? `, in ${days ? plural(days, "day") : "less than a day"}` : "";
  let tone = isServed || state === "pending" ? "warning" : "bad";

  if (isServed && !error && days >= EXPIRY_NEAR_DAYS) tone = "good";
  return row(
    names.join(", "),
    badge(state.replaceAll("_", " "), tone),
    expiry && `${days < 0 ? "Expired" : "Expires"} ${expiry.slice(0, 10)}${left}`,
    [source === "acme" && "Automatic", issuer].filter(Boolean).join(" · "),
    error && element("span", "error", error),
  );
}

function showCertificates({ certificates }) {
  const daysLeft = ({ expiry }) => Math.floor((Date.parse(expiry) - Date.now()) / DAY_MS);
  const soonest = certificates
    .map((entry) => ({ ...entry, days: entry.expiry ? daysLeft(entry) : -Infinity }))
    .sort((a, b) => a.days - b.days);

  redraw(byId("certificates"), soonest.slice(0, ROWS_MAX), certificateRow);
  return soonest.length ? plural(soonest.length, "certificate") : "None";
}

function instanceRow({ name, self, version, admin, differing }) {
  const state = differing.length ? badge("differs", "bad") : badge("agrees", "good");
  const more = differing.length > 3 ? ` and ${count(differing.length - 3)} more` : "";

  return row(
    name,
    self ? badge("this one", "") : state,
    `Version ${version} · admin ${admin}`,
    differing.length && `Differs from this one in ${differing.slice(0, 3).join(", ")}${more}`,
  );
}

function showFleet({ shared, in_agreement: agree, instances }) {
  const own = instances.find(({ self }) => self)?.pools ?? {};
  const differs = (theirs, ours) =>
    ours && (theirs.generation !== ours.generation || theirs.digest !== ours.digest);
  const rows = instances.slice(0, ROWS_MAX).map(({ pools, ...instance }) => ({
    ...instance,
    differing: Object.keys(pools)
      .filter((name) => differs(pools[name], own[name]))
      .map((name) => `pool ${name}`),
  }));

  redraw(byId("fleet"), rows, instanceRow);
  if (!agree) throw new Error("The instances disagree with each other or with etcd");
  return shared ? `${plural(instances.length, "instance")}, in agreement` : "Alone, without etcd";
}

// Each `show` gives the note beside its title, or throws what is wrong.
const parts = [
  { name: "routes", show: showRoutes },
  { name: "certificates", show: showCertificates },
  { name: "fleet", show: showFleet },
].map((part) => ({ ...part, dueMs: 0, isBusy: false }));

async function refresh(part) {
  const note = byId(`${part.name}-note`);

  part.isBusy = true;
  part.dueMs = performance.now() + POLL_MS;
  try {
    setText(note, part.show(await get(`v1/${part.name}`)));
    note.classList.remove("error");
  } catch (error) {
    setText(note, error.message);
    note.classList.add("error");
  }
  part.isBusy = false;
}

export function refreshSite(isUrgent) {
  for (const part of parts)
    if (!part.isBusy && (isUrgent || performance.now() >= part.dueMs)) refresh(part);
}
