// The event list. Only the rows in view exist, so its length costs nothing.

import { byId, clock, count, el, field, setText, size, sync } from "./dom.js";
import { bytesOf, targetOf } from "./store.js";

/** @typedef {import("./store.js").Event} Event */

const rowHeight = 28;
/** @type {Record<string, string>} */
const words = { allow: "allowed", deny: "refused", ask: "asks", fail: "failed" };

/** @param {Event} event */
const placeOf = (event) => (!event.port || (event.port === 443 && event.kind !== "tcp") ? event.host ?? "" : targetOf(event));

/** @param {Event} event */
function makeRow(event) {
  const tags = [
    ...(event.secrets ?? []).map((name) => el("span", "tag", name)),
    ...(event.masked ? [el("span", "tag ask", "masked")] : []),
    ...(event.approved ? [el("span", "tag ask", "approved")] : []),
  ];
  const row = el("div", "row",
    el("span", "quiet", clock(event.at)),
    el("span", event.outcome, words[event.outcome] ?? event.outcome),
    el("span", "name quiet cut", event.method ?? event.kind),
    el("span", "target", el("span", "name cut", placeOf(event), el("span", "quiet", event.path ?? (event.type ? ` ${event.type}` : ""))), ...tags),
    el("span", "quiet", String(event.status ?? "")),
    el("span", "quiet", bytesOf(event) ? size(bytesOf(event)) : ""));
  row.id = `event-${event.serial}`;
  row.setAttribute("role", "option");
  return row;
}

export class EventList {
  /** @type {Event[]} Those that match, the oldest first. The newest is shown on top. */
  shown = [];
  seen = 0;
  /** @type {Event|undefined} */
  selected;
  view = byId("events");

  /** @param {import("./store.js").Store} store */
  constructor(store) {
    this.store = store;
    byId("filters").addEventListener("input", () => this.refilter());
    byId("filters").addEventListener("submit", (e) => e.preventDefault());
    this.view.addEventListener("scroll", () => this.draw());
    this.view.addEventListener("keydown", (e) => this.key(e));
    new ResizeObserver(() => this.draw()).observe(this.view);
  }

  /** @param {string} text */
  search(text) {
    field("text").value = text;
    this.refilter();
  }

  refilter() {
    this.shown = [];
    this.seen = this.view.scrollTop = 0;
    this.select(undefined);
    this.update();
  }

  /** Takes in the store's new events. A reader who has scrolled or selected keeps their place. */
  update() {
    const { events, serial } = this.store;
    const [text, outcome, kind] = ["text", "decision", "kind"].map((id) => field(id).value.trim().toLowerCase());
    const before = this.shown.length;
    for (let i = Math.max(0, events.length - (serial - this.seen)); i < events.length; i++) {
      const e = events[i];
      if ((!outcome || e.outcome === outcome) && (kind === "traffic" ? e.kind !== "dns" : !kind || e.kind === kind) &&
        (!text || `${e.host}${e.path ?? ""} ${e.reaches ?? ""} ${e.secrets ?? ""} ${e.masked ?? ""} ${e.code ?? ""} ${e.peer}`.toLowerCase().includes(text))) {
        this.shown.push(e);
      }
    }
    const added = this.shown.length - before;
    this.seen = serial;
    if (this.shown[0]?.serial < events[0]?.serial) this.shown = this.shown.filter((e) => e.serial >= events[0].serial);
    byId("rows").style.height = `${this.shown.length * rowHeight}px`;
    if (added && (this.view.scrollTop > 0 || this.selected)) this.view.scrollTop += added * rowHeight;
    setText(byId("count"), count(this.shown.length));
    this.draw();
  }

  draw() {
    const first = Math.max(0, Math.floor(this.view.scrollTop / rowHeight) - 4);
    const end = Math.min(this.shown.length, first + this.view.clientHeight / rowHeight + 8);
    /** @type {Map<string, {event: Event, place: number}>} */
    const rows = new Map();
    for (let place = first; place < end; place++) {
      const event = this.shown[this.shown.length - 1 - place];
      rows.set(String(event.serial), { event, place });
    }
    sync(byId("rows"), rows, ({ event }) => {
      const row = makeRow(event);
      row.addEventListener("click", () => this.select(event === this.selected ? undefined : event));
      return row;
    }, (row, { event, place }) => {
      row.style.top = `${place * rowHeight}px`;
      row.setAttribute("aria-selected", String(event === this.selected));
    });
  }

  /** @param {KeyboardEvent} e */
  key(e) {
    const last = this.shown.length - 1;
    const page = Math.floor(this.view.clientHeight / rowHeight);
    /** @type {Record<string, number>} */
    const steps = { ArrowDown: 1, ArrowUp: -1, PageDown: page, PageUp: -page, Home: -Infinity, End: Infinity };
    if (e.key === "Escape") this.select(undefined);
    if (!(e.key in steps) || last < 0) return;
    e.preventDefault();
    const from = this.selected ? last - this.shown.lastIndexOf(this.selected) : Math.ceil(this.view.scrollTop / rowHeight) - 1;
    const place = Math.max(0, Math.min(last, from + steps[e.key]));
    this.select(this.shown[last - place]);
    const top = place * rowHeight;
    this.view.scrollTop = Math.min(top, Math.max(this.view.scrollTop, top + rowHeight - this.view.clientHeight));
    this.draw();
  }

  /** @param {Event|undefined} event */
  select(event) {
    this.selected = event;
    this.view.setAttribute("aria-activedescendant", event ? `event-${event.serial}` : "");
    const facts = !event ? {} : {
      When: `${new Date(event.at).toLocaleString()}, for ${count(event.duration_ms)} ms`,
      What: `${event.peer}: ${event.method ?? event.type ?? event.kind} ${placeOf(event)}${event.path ?? ""}`,
      Rule: event.rule,
      Why: event.code && `${event.reason ?? ""} (${event.code})`,
      Reaches: [...(event.reaches ?? []), ...(event.unnamed ?? [])].join(", "),
      Secrets: event.secrets?.join(", "),
      Masked: event.masked?.join(", "),
      Bytes: bytesOf(event) ? `${size(event.bytes_up ?? 0)} sent, ${size(event.bytes_down ?? 0)} received` : "",
    };
    byId("detail").hidden = !event;
    byId("detail").replaceChildren(...Object.entries(facts).flatMap(([name, text]) => (text ? [el("dt", "", name), el("dd", "", text)] : [])));
    this.draw();
  }
}
