// Traffic over time, as stacked bars.

import { byId, clock, count, el, field, period, setText, size } from "./dom.js";
import { bytesOf } from "./store.js";

const bars = 60;
const svg = "http://www.w3.org/2000/svg";

/** @param {import("./store.js").Event[]} events The oldest first. */
export function drawChart(events) {
  const span = Number(field("span").value) * 1000;
  const inBytes = field("measure").value === "bytes";
  const step = span / bars;
  const start = Math.ceil(Date.now() / step) * step - span;
  const slots = Array.from({ length: bars }, () => ({ allow: 0, deny: 0 }));
  for (let i = events.length - 1; i >= 0 && events[i].at >= start; i--) {
    const event = events[i];
    const slot = slots[Math.min(bars - 1, Math.floor((event.at - start) / step))];
    if (event.kind !== "dns") slot[event.decision === "deny" ? "deny" : "allow"] += inBytes ? bytesOf(event) : 1;
  }
  const peak = Math.max(...slots.map((slot) => slot.allow + slot.deny));
  const format = inBytes ? size : count;
  setText(byId("scale"), peak ? `Each bar is ${period(step / 1000)}; the highest is ${format(peak)}. Red is refused.` : "No traffic in this period.");

  byId("chart").replaceChildren(...slots.flatMap((slot, i) => {
    let top = 100;
    return Object.entries(slot).filter(([, value]) => value > 0).map(([outcome, value]) => {
      const height = Math.max(2, (value / peak) * 98);
      top -= height;
      const bar = document.createElementNS(svg, "rect");
      Object.entries({ class: outcome, x: i * 10 + 1, y: top, width: 8, height }).forEach(([name, text]) => bar.setAttribute(name, String(text)));
      bar.appendChild(document.createElementNS(svg, "title")).textContent =
        `${clock(start + i * step)}: ${format(slot.allow)} allowed, ${format(slot.deny)} refused`;
      return bar;
    });
  }));
  /** @type {Intl.DateTimeFormatOptions} */
  const style = { weekday: span > 86_400_000 ? "short" : undefined, hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  byId("axis").replaceChildren(...[0, 1, 2, 3, 4, 5].map((i) => el("span", "", new Date(start + (span * i) / 5).toLocaleString(undefined, style))));
}
