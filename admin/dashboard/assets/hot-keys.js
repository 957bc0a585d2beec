// The busiest keys. The API gives a session key only as its position.

import { barItem, byId, chip, element, setText } from "./dom.js";
import { markHotKeys } from "./ring.js";

const KEYS_SHOWN = 6;

let shown = null;

function item({ key, position, upstream, share }, largest) {
  const name = element("code", key ? "" : "hint", key ?? position);
  name.title = name.textContent;
  return barItem([name, element("span", "hint", "→"), chip(upstream)], upstream, share, largest);
}

function note(keys, sources) {
  if (!keys.length && !sources.length) return "None: this pool has no key.";
  if (!keys.length) return "None yet: they are sampled from live requests.";
  return keys.every(({ key }) => key)
    ? "Share of recent requests"
    : "Session keys appear as their position";
}

export function showHotKeys(allKeys, { key: sources }) {
  const keys = allKeys.slice(0, KEYS_SHOWN);

  setText(byId("hot-note"), note(keys, sources));
  if (JSON.stringify(keys) === shown) return;
  shown = JSON.stringify(keys);
  byId("hot-keys").replaceChildren(...keys.map((key) => item(key, keys[0].share)));
  markHotKeys(keys);
}
