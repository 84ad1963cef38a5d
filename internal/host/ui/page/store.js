// Keeps the events, and the sums over them.

/**
 * @typedef {object} Event A line of the record, with three fields of the page's own.
 * @property {number} serial
 * @property {number} at
 * @property {string} outcome The decision, or "fail".
 * @property {string} time
 * @property {string} msg
 * @property {string} peer
 * @property {string} kind
 * @property {string} decision
 * @property {string} [host]
 * @property {number} [port]
 * @property {string} [type]
 * @property {string} [method]
 * @property {string} [path]
 * @property {number} [status]
 * @property {string} [rule]
 * @property {string} [code]
 * @property {string} [reason]
 * @property {boolean} [private]
 * @property {boolean} [approved]
 * @property {string[]} [checks]
 * @property {string[]} [reaches]
 * @property {string[]} [unnamed]
 * @property {string} [use]
 * @property {string} [position]
 * @property {string[]} [secrets]
 * @property {string[]} [masked]
 * @property {number} [bytes_up]
 * @property {number} [bytes_down]
 * @property {number} duration_ms
 */

/** @typedef {{name: string, requests: number, bytes: number, refused: number}} Host */
/** @typedef {{target: string, code: string, times: number, last: number}} Refused */
/** @typedef {{uses: number, masked: number, last: number, host: string}} Use */

// The agent can make events and names without end. The sums go on past the first bound.
const maxEvents = 250_000;
const maxHosts = 10_000;

/** The refusals that a rule for the host would lift. */
const byHost = new Set(["host_not_allowed", "approval_timeout", "approval_denied", "approval_unanswered", "too_many_questions"]);

/** @param {{host?: string, port?: number}} to */
export const targetOf = ({ host = "", port }) => (host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`);

/** @param {Event} event */
export const bytesOf = (event) => (event.bytes_up ?? 0) + (event.bytes_down ?? 0);

/**
 * Moves key to the end of a bounded map, which drops what was touched longest ago.
 * @template T
 * @param {Map<string, T>} map
 * @param {string} key
 * @param {T} fresh
 */
function touch(map, key, fresh) {
  const value = map.get(key) ?? fresh;
  map.delete(key);
  map.set(key, value);
  if (map.size > maxHosts) [...map.keys()].slice(0, maxHosts / 10).forEach((old) => map.delete(old));
  return value;
}

export class Store {
  /** @type {Event[]} The oldest first. */
  events = [];
  serial = 0;
  totals = { requests: 0, refused: 0, up: 0, down: 0 };
  /** @type {Map<string, Host>} */
  hosts = new Map();
  /** @type {Map<string, Refused>} */
  refused = new Map();
  /** @type {Map<string, Use>} */
  secrets = new Map();

  /** @param {Event} event */
  add(event) {
    event.serial = ++this.serial;
    event.at = Date.parse(event.time);
    event.outcome = event.decision === "allow" && event.code && event.code !== "client_left" ? "fail" : event.decision;
    if (this.events.push(event) > maxEvents) this.events.splice(0, maxEvents / 10);
    if (event.kind !== "dns") this.sum(event);
  }

  /** @param {Event} event */
  sum(event) {
    const { host: name = "", code = "", at } = event;
    const refused = Number(event.decision === "deny");
    this.totals.requests++;
    this.totals.refused += refused;
    this.totals.up += event.bytes_up ?? 0;
    this.totals.down += event.bytes_down ?? 0;
    if (!name) return;
    const host = touch(this.hosts, name, { name, requests: 0, bytes: 0, refused: 0 });
    host.requests++;
    host.bytes += bytesOf(event);
    host.refused += refused;

    const target = targetOf(event);
    if (refused && byHost.has(code)) {
      const entry = touch(this.refused, target, { target, code, times: 0, last: at });
      Object.assign(entry, { code, times: entry.times + 1, last: at });
    } else if (!refused && !event.approved) {
      this.refused.delete(target);
    }
    for (const secret of event.secrets ?? []) {
      const use = this.useOf(secret);
      Object.assign(use, { uses: use.uses + 1, last: at, host: name });
    }
    for (const secret of event.masked ?? []) this.useOf(secret).masked++;
  }

  /** @param {string} name */
  useOf(name) {
    return touch(this.secrets, name, { uses: 0, masked: 0, last: 0, host: "" });
  }
}
