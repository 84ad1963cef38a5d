// The lists beside the events: approvals, refused hosts, secrets and hosts.

import { age, button, byId, count, el, setText, size, sync } from "./dom.js";
import { targetOf } from "./store.js";

/** @typedef {{id: string, host: string, port: number, method?: string, path?: string, query?: string, body?: string, body_size?: number, peer: string, rule: string, since: string, waiting: number}} Question */
/** @typedef {{allow: boolean, about: string[], once?: boolean, until_restart?: boolean}} Ruling */
/** @typedef {(ruling: Ruling) => Promise<boolean>} Rule */
/** @typedef {import("./store.js").Store} Store */

const maxRows = 100;
/** The agent decides when rows move. A click counts only on one that has stood this long, in milliseconds. */
const settle = 600;

/**
 * Returns a button whose click is ignored just after its list has moved under the pointer.
 * @param {string} className
 * @param {string} text
 * @param {string} subject
 * @param {() => unknown} act
 */
function decision(className, text, subject, act) {
  const node = button(className, text, `${text}: ${subject}`, () => {
    if (performance.now() - Number(node.closest("li")?.dataset.moved) >= settle) act();
  });
  return node;
}

/** Notes when each row came to be where it is. */
function noteMoves() {
  for (const row of /** @type {NodeListOf<HTMLElement>} */ (document.querySelectorAll("#pending li, #refused li"))) {
    if (row.dataset.top !== String(row.offsetTop)) Object.assign(row.dataset, { top: row.offsetTop, moved: performance.now() });
  }
}

/** @param {Node|string} title */
const twoLines = (title) => el("div", "", el("div", "name cut", title), el("div", "quiet cut", ""));

/**
 * @param {HTMLElement} row
 * @param {string} text
 */
const setRemark = (row, text) => setText(row.children[0].children[1], text);

/**
 * @param {number} n
 * @param {string} noun
 */
const some = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

/** @param {Question} question */
function contentOf({ body = "", body_size: bytes = 0 }) {
  if (bytes < 0) return "A streamed body, which is not shown";
  return bytes ? `${size(bytes)}: ${body}` : "";
}

/**
 * @param {Question[]} pending
 * @param {Rule} rule
 */
export function drawPending(pending, rule) {
  sync(byId("pending"), new Map(pending.map((q) => [q.id, q])), (q) => {
    const subject = `${q.method ?? ""} ${targetOf(q)}${q.path ?? ""}${q.query ? `?${q.query}` : ""}`.trim();
    const about = [q.id];
    return el("li", "", el("div", "", el("div", "name", subject), el("div", "quiet", ""), el("div", "name quiet", contentOf(q))),
      decision("primary", "Allow once", subject, () => rule({ allow: true, about, once: true })),
      decision("", "Allow until restart", subject, () => rule({ allow: true, about, until_restart: true })),
      decision("", "Always allow", subject, () => rule({ allow: true, about })),
      decision("deny", "Deny", subject, () => rule({ allow: false, about, once: true })),
      decision("deny", "Always deny", subject, () => rule({ allow: false, about })));
  }, (row, q) => setRemark(row, `From the ${q.peer}, by ${q.rule} · ${count(q.waiting)} waiting for ${age(Date.parse(q.since))}`));
  byId("approvals").hidden = pending.length === 0;
  noteMoves();
}

/**
 * @param {Store} store
 * @param {Rule} rule
 */
export function drawRefused(store, rule) {
  const recent = [...store.refused].slice(-maxRows).sort(([a], [b]) => a.localeCompare(b));
  sync(byId("refused"), new Map(recent), ({ target }) => el("li", "",
    el("div", "", el("div", "name", target), el("div", "quiet cut", "")),
    decision("", "Allow", target, async () => (await rule({ allow: true, about: [target] })) && store.refused.delete(target)),
  ), (row, entry) => setRemark(row, `${some(entry.times, "time")}, last ${age(entry.last)} ago`));
  noteMoves();
}

/**
 * @param {Store} store
 * @param {string[]} configured
 * @param {(text: string) => void} search
 */
export function drawSecrets(store, configured, search) {
  const names = [...new Set([...configured, ...store.secrets.keys()])].sort();
  sync(byId("secrets"), new Map(names.map((name) => [name, name])),
    (name) => el("li", "", twoLines(button("link", name, `Show the events of ${name}`, () => search(name))), el("span", "ask", ""), el("span", "", "")),
    (row, name) => {
      const use = store.secrets.get(name);
      setRemark(row, use?.uses ? `${use.host}, ${age(use.last)} ago` : "Not used");
      setText(row.children[1], use?.masked ? `${count(use.masked)} masked` : "");
      setText(row.children[2], some(use?.uses ?? 0, "use"));
    });
}

/**
 * @param {Store} store
 * @param {(text: string) => void} search
 */
export function drawHosts(store, search) {
  const busiest = [...store.hosts].sort(([, a], [, b]) => b.requests - a.requests).slice(0, maxRows);
  setText(byId("host-count"), store.hosts.size > maxRows ? `the busiest ${maxRows} of ${count(store.hosts.size)}` : count(store.hosts.size));
  sync(byId("hosts"), new Map(busiest), ({ name }) => el("tr", "",
    el("td", "", button("link name cut", name, `Show the events of ${name}`, () => search(name))), el("td", "", ""), el("td", "", ""), el("td", "deny", ""),
  ), (row, host) => [count(host.requests), size(host.bytes), host.refused ? count(host.refused) : ""].forEach((text, i) => setText(row.children[i + 1], text)));
}
