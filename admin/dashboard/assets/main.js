// Signs in, picks a pool, and polls it. Counters are fetched every second; the map, which costs
// more, only when the pool has changed or the last copy has grown old.

import { showAdvice } from "./advice.js";
import { call, get, poolPath, token } from "./api.js";
import { notePoolConfig } from "./change.js";
import { resetColours } from "./colours.js";
import { byId, setText } from "./dom.js";
import { EVENTS_SHOWN, showEvents } from "./events.js";
import { showHotKeys } from "./hot-keys.js";
import { refreshLookup } from "./lookup.js";
import { showReasons } from "./recent.js";
import { RING_SAMPLES, showRing } from "./ring.js";
import { refreshSite } from "./site.js";
import { showSummary } from "./summary.js";
import { Traffic } from "./traffic.js";
import { showUpstreams } from "./upstreams.js";

const POLL_MS = 1000;
const MAP_MAX_AGE_MS = 30000;

let view = null; // {pool, traffic, map, lastEvent}; null until a pool is chosen
let timer = null;
let latest = 0; // a poll that has been overtaken shows nothing

function listPools(pools, chosen) {
  const names = pools.map(({ name }) => name);
  const select = byId("pool");

  if (JSON.stringify(names) !== JSON.stringify([...select.options].map(({ value }) => value))) {
    select.replaceChildren(...names.map((name) => new Option(name, name)));
  }
  select.value = chosen;
}

async function choosePool() {
  const { pools } = await get("v1/pools");
  const wanted = [
    new URLSearchParams(location.hash.slice(1)).get("pool"),
    "default",
    pools[0].name,
  ];
  const pool = wanted.find((name) => pools.some((listed) => listed.name === name));

  return { pool, traffic: new Traffic(), map: null };
}

async function fetchMap(path, cacheKey) {
  const [{ pools }, poolConfig, balance, { owners }] = await Promise.all([
    get("v1/pools"),
    get(path),
    get(`${path}/balance`, { if_down: false }),
    get(`${path}/ring`, { samples: RING_SAMPLES }),
  ]);
  return { cacheKey, timeMs: performance.now(), pools, poolConfig, balance, owners };
}

async function fetchReading({ pool, map }) {
  const path = poolPath(pool);
  const {
    reply: { upstreams },
    etag,
  } = await call("GET", `${path}/upstreams`);
  const timeMs = performance.now();
  const cacheKey = JSON.stringify([etag, upstreams.map(({ name, healthy }) => [name, healthy])]);
  const isFresh = map?.cacheKey === cacheKey && timeMs - map.timeMs < MAP_MAX_AGE_MS;
  const [newMap, { keys: hotKeys }, recent, { events }, { advice }] = await Promise.all([
    isFresh ? map : fetchMap(path, cacheKey),
    get(`${path}/hot-keys`),
    get(`${path}/traffic`),
    get("v1/events", { pool, limit: EVENTS_SHOWN }),
    get("v1/advice"),
  ]);

  return { upstreams, timeMs, map: newMap, hotKeys, recent, events, advice };
}

function showPoolTrouble({ trouble }) {
  byId("pool-trouble").hidden = !trouble;
  setText(byId("pool-trouble"), trouble ? `This pool is in trouble: ${trouble}` : "");
}

function showReading({ upstreams, timeMs, map, hotKeys, recent, events, advice }) {
  refreshSite(view.lastEvent !== events[0]?.id);
  view.lastEvent = events[0]?.id;
  if (!view.map) {
    resetColours();
    document.title = `${view.pool} · ringlb`;
    setText(byId("notice"), "");
  }
  if (map !== view.map) {
    listPools(map.pools, view.pool);
    showPoolTrouble(map.poolConfig);
    notePoolConfig(map.poolConfig);
    showRing(map.balance, map.owners, map.poolConfig);
    refreshLookup(view.pool);
    view.map = map;
  }
  view.traffic.record(upstreams, timeMs);
  showSummary(upstreams, map.balance, view.traffic, recent);
  showUpstreams(view.pool, upstreams, map.balance, view.traffic);
  showReasons(recent);
  showHotKeys(hotKeys, map.poolConfig);
  showEvents(events);
  showAdvice(advice, view.pool);
}

// `error` is null when the last poll went well.
function showLink(error) {
  const needsToken = error?.status === 401;

  byId("board").hidden = byId("pool-picker").hidden = needsToken || !view?.map;
  byId("board").classList.toggle("stale", Boolean(error));
  byId("sign-in").hidden = !needsToken;
  byId("sign-out").hidden = needsToken || !token.get();
  byId("trouble").hidden = !error || needsToken;
  byId("live").hidden = needsToken;
  byId("live").dataset.status = error ? "down" : "up";
  setText(byId("live"), error ? "Offline" : "Live");
  setText(byId("trouble"), error ? `${error.message} Trying again.` : "");
  if (needsToken) askForToken();
}

function askForToken() {
  setText(byId("token-error"), token.get() ? "That is not the token." : "");
  token.forget();
  byId("change").close();
  byId("token").focus();
}

async function poll() {
  const turn = ++latest;
  let failure = null;

  clearTimeout(timer);
  try {
    const polled = view ?? (await choosePool());
    const reading = await fetchReading(polled);
    if (turn !== latest) return;
    view = polled;
    showReading(reading);
  } catch (error) {
    if (turn !== latest) return;
    if (error.status === 404) view = null; // the pool was deleted
    failure = error;
  }
  showLink(failure);
  if (failure?.status !== 401 && !document.hidden) timer = setTimeout(poll, POLL_MS);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  token.set(byId("token").value.trim());
  byId("token").value = "";
  setText(byId("token-error"), "");
  poll();
});
byId("sign-out").addEventListener("click", () => {
  token.forget();
  location.reload();
});
byId("pool").addEventListener("change", ({ target }) => {
  location.hash = new URLSearchParams({ pool: target.value });
});
window.addEventListener("hashchange", () => {
  view = null;
  poll();
});
document.addEventListener("visibilitychange", poll);
document.addEventListener("poolchange", poll);
poll();
