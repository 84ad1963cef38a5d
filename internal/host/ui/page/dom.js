// Builds elements and words. All text goes in as text nodes.

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
export const field = (id) => /** @type {HTMLInputElement} */ (byId(id));

/**
 * Spells out characters that are invisible, or that reorder text.
 * @param {string} text
 */
export const printable = (text) => text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (c) => `\\u{${c.codePointAt(0)?.toString(16)}}`);

/**
 * @param {string} tag
 * @param {string} className
 * @param {...(Node|string)} children
 */
export function el(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children.map((child) => (typeof child === "string" ? printable(child) : child)));
  return node;
}

/**
 * @param {string} className
 * @param {string} text
 * @param {string} label What a screen reader says.
 * @param {() => unknown} act
 */
export function button(className, text, label, act) {
  const node = el("button", className, text);
  node.setAttribute("aria-label", printable(label));
  node.addEventListener("click", act);
  return node;
}

/**
 * Leaves a node alone if its text is right, so that a selection or an announcement holds.
 * @param {Element} node
 * @param {string} text
 */
export function setText(node, text) {
  if (node.textContent !== printable(text)) node.textContent = printable(text);
}

/**
 * Makes parent's children those of items. A child lives as long as its key, and so keeps the focus.
 * @template T
 * @param {HTMLElement} parent
 * @param {Map<string, T>} items
 * @param {(item: T) => HTMLElement} make
 * @param {(node: HTMLElement, item: T) => void} update
 */
export function sync(parent, items, make, update) {
  const focused = /** @type {HTMLElement|null} */ (parent.contains(document.activeElement) ? document.activeElement : null);
  /** @type {Map<string|undefined, HTMLElement>} */
  const known = new Map();
  for (const node of /** @type {HTMLElement[]} */ ([...parent.children])) {
    if (items.has(node.dataset.key ?? "")) known.set(node.dataset.key, node);
    else node.remove();
  }
  let next = parent.firstElementChild;
  for (const [key, item] of items) {
    const node = known.get(key) ?? make(item);
    node.dataset.key = key;
    update(node, item);
    if (node === next) next = next.nextElementSibling;
    else parent.insertBefore(node, next);
  }
  // Never another item's button: a second Enter would answer what has not been read.
  if (focused && document.activeElement !== focused) (focused.isConnected ? focused : byId("events")).focus({ preventScroll: true });
}

const numbers = new Intl.NumberFormat();
const times = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });

/** @param {number} n */
export const count = (n) => numbers.format(n);

/** @param {number} time */
export const clock = (time) => times.format(time);

/** @param {number} bytes */
export function size(bytes) {
  let unit = 0;
  for (; bytes >= 999.5 && unit < 4; unit++) bytes /= 1000;
  return `${unit && bytes < 99.95 ? bytes.toFixed(1) : Math.round(bytes)} ${["B", "kB", "MB", "GB", "TB"][unit]}`;
}

/** @param {number} seconds */
export function period(seconds) {
  seconds = Math.max(0, seconds);
  if (seconds < 60) return `${Math.floor(seconds)} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${+(seconds / 3600).toFixed(1)} h`;
}

/** @param {number} time */
export const age = (time) => period((Date.now() - time) / 1000);
