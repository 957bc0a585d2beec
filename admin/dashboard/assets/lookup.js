// The box that shows where a key goes, as it is typed.

import { get, poolPath } from "./api.js";
import { byId, chip, element } from "./dom.js";
import { openExplain } from "./explain.js";
import { markKey } from "./ring.js";

const TYPING_PAUSE_MS = 120;
const PREFERENCE_SHOWN = 4;
const REASONS = {
  owner: "which owns it",
  remembered: "where it is remembered",
  failover: "because its owner cannot take it",
  spill: "because its owner is at the load bound",
  spread: "the least busy of those that share it",
  slow_start: "while its owner warms up",
  backup: "a backup, because no other upstream is available",
  last_resort: "although every upstream looks down",
};

let pool = null;
let timer = null;
let latest = 0; // answers can overtake each other; only the latest question's is shown

function pinNote() {
  const button = element("button", "quiet", "Explain a request");

  button.addEventListener("click", openExplain);
  return element(
    "p",
    "pin-note",
    "This pool pins sessions with a cookie, and a pin outranks this answer. ",
    button,
    " to find a live session by its cookies.",
  );
}

function describe({ upstream, reason, position, preference, note }) {
  const order = preference.slice(0, PREFERENCE_SHOWN).map(chip);
  const why = element("span", "hint", REASONS[reason] ?? "");

  return [
    element("p", "answer", element("span", "hint", "Goes to"), chip(upstream), why),
    element("p", "", element("span", "hint", "Position"), element("code", "", position)),
    element("p", "", element("span", "hint", "Prefers"), element("span", "chips", ...order)),
    ...(note ? [pinNote()] : []),
  ];
}

async function lookUp() {
  const text = byId("lookup-key").value;
  const question = ++latest;
  let lookup = null;
  let lines = [];

  try {
    if (text) lookup = await get(`${poolPath(pool)}/lookup`, { [byId("lookup-kind").value]: text });
    if (lookup) lines = describe(lookup);
  } catch (error) {
    lines = [element("p", "error", error.message)];
  }
  if (question !== latest) return;
  byId("lookup-result").replaceChildren(...lines);
  markKey(lookup);
}

// Asks again, because the pool, its map or its health has changed.
export function refreshLookup(name) {
  pool = name;
  lookUp();
}

byId("lookup").addEventListener("input", () => {
  clearTimeout(timer);
  timer = setTimeout(lookUp, TYPING_PAUSE_MS);
});
byId("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  lookUp();
});
