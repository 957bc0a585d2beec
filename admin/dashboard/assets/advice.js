// The banner of advice: this pool's and the whole balancer's first, then other pools'.

import { byId, count, element, redraw, setText } from "./dom.js";

const SHOWN_MAX = 4;

// Commands and JSON stand between backticks.
const withCode = (text) =>
  text.split("`").map((part, i) => (i % 2 ? element("code", "", part) : part));

function item({ code, pool, message, fix }) {
  const subject = pool === null ? code : `${code} · pool ${pool}`;

  return element(
    "li",
    "",
    element("p", "message", ...withCode(message)),
    element("p", "fix", element("strong", "", "Fix: "), ...withCode(fix)),
    element("p", "hint", subject),
  );
}

export function showAdvice(advice, pool) {
  const isElsewhere = (entry) => entry.pool !== null && entry.pool !== pool;
  const sorted = [...advice].sort((a, b) => isElsewhere(a) - isElsewhere(b));
  const more = advice.length - SHOWN_MAX;

  byId("advice").hidden = !advice.length;
  redraw(byId("advice-list"), sorted.slice(0, SHOWN_MAX), item);
  setText(byId("advice-more"), more > 0 ? `ringlb ctl doctor lists ${count(more)} more.` : "");
}
