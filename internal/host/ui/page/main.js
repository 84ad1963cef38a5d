// Talks to `postern ui`, and keeps the page up to date.

import { drawChart } from "./chart.js";
import { byId, count, field, setText, size } from "./dom.js";
import { EventList } from "./list.js";
import { drawHosts, drawPending, drawRefused, drawSecrets } from "./panels.js";
import { Store } from "./store.js";

/**
 * @typedef {object} State
 * @property {string} [name]
 * @property {string} [down] Why the gateway does not answer.
 * @property {boolean} [paused]
 * @property {number} [connections]
 * @property {import("./panels.js").Question[]} [pending]
 * @property {string[]} [secrets]
 */

// The token leaves the address bar, and stays with this tab and this port.
if (location.hash) sessionStorage.setItem("token", location.hash.slice(1));
history.replaceState(null, "", "/");
addEventListener("hashchange", () => location.reload());

const store = new Store();
const list = new EventList(store);
/** @type {State} */
let state = {};
let failure = "";

/** @param {number} milliseconds */
const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** @param {unknown} error */
const explain = (error) => (error instanceof TypeError ? "`postern ui` does not answer: start it again, and open its new address" : String(error));

/**
 * @param {string} path
 * @param {import("./panels.js").Ruling|boolean} [argument] Makes it a POST.
 */
async function call(path, argument) {
  const response = await fetch(`/api/${path}`, {
    method: argument === undefined ? "GET" : "POST",
    headers: { Authorization: `Bearer ${sessionStorage.getItem("token")}` },
    body: JSON.stringify(argument),
  });
  if (!response.ok) throw (await response.text()).trim();
  return response;
}

/**
 * @param {string} path
 * @param {import("./panels.js").Ruling|boolean} argument
 */
async function command(path, argument) {
  failure = await call(path, argument).then(() => "", explain);
  await refresh();
  return !failure;
}

/** @type {import("./panels.js").Rule} */
const rule = (ruling) => command("rule", ruling);

async function refresh() {
  state = await call("state").then((response) => response.json()).catch((error) => ({ name: state.name, down: explain(error) }));
  const pending = state.pending ?? [];
  const [word, look] = state.down ? ["Offline", "deny"] : state.paused ? ["Paused", "ask"] : ["Online", "allow"];
  document.title = `${pending.length ? `(${pending.length}) ` : ""}${state.name ?? ""} · Postern`;
  setText(byId("name"), state.name ?? "");
  setText(byId("status"), word);
  byId("status").className = `pill ${look}`;
  setText(byId("connections"), state.down ? "" : `${count(state.connections ?? 0)} open now`);
  setText(byId("pause"), state.paused ? "Resume traffic" : "Pause traffic");
  byId("pause").className = state.paused ? "primary" : "";
  field("pause").disabled = Boolean(state.down);
  setText(byId("notice"), failure || (state.down ?? ""));
  byId("notice").hidden = !failure && !state.down;
  drawPending(pending, rule);
  drawSums();
}

function drawSums() {
  const { requests, refused, up, down } = store.totals;
  Object.entries({ requests: count(requests), refused: count(refused), up: size(up), down: size(down) })
    .forEach(([name, text]) => setText(byId(`total-${name}`), text));
  drawChart(store.events);
  drawRefused(store, rule);
  drawSecrets(store, state.secrets ?? [], (text) => list.search(text));
  drawHosts(store, (text) => list.search(text));
}

let drawing = false;

function drawSoon() {
  if (drawing) return;
  drawing = true;
  requestAnimationFrame(() => {
    drawing = false;
    list.update();
  });
}

let position = "";

async function readEvents() {
  const { body } = await call(`events?from=${encodeURIComponent(position)}`);
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", rested = performance.now(); reader;) {
    const { done, value } = await reader.read();
    if (done) return;
    const lines = (rest + value).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines) {
      /** @type {import("./store.js").Event} */
      const event = JSON.parse(line);
      if (event.msg === "egress") store.add(event);
      position = event.position ?? position;
    }
    drawSoon();
    if (performance.now() - rested > 30 && !document.hidden) { // a long record must not freeze the page
      await sleep(0);
      rested = performance.now();
    }
  }
}

/** @param {() => Promise<unknown>} step */
async function everySecond(step) {
  for (;; await sleep(1000)) await step().catch(() => {}); // refresh tells of a failure
}

byId("pause").addEventListener("click", () => command("pause", !state.paused));
byId("plot").addEventListener("input", () => drawChart(store.events));
addEventListener("keydown", (e) => {
  if (e.key !== "/" || e.target === byId("text")) return;
  e.preventDefault();
  byId("text").focus();
});
everySecond(refresh);
everySecond(readEvents);
