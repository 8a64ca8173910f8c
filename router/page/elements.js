// Makes elements, and words for numbers. Keys and names only ever become text nodes.

const compactFormat = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {(count: number) => string} */
export const compact = (count) => compactFormat.format(count);
/** @type {(part: number) => string} */
export const percent = (part) => `${(100 * part).toFixed(1)}%`;
/** @type {(ms: number) => string} */
export const milliseconds = (ms) => `${Number(ms.toPrecision(3))} ms`;
/** @type {(sinceEpochMs: number) => string} */
export const timeOfDay = (sinceEpochMs) => new Date(sinceEpochMs).toLocaleTimeString("en-GB");
/** @type {(count: number, one: string, several?: string) => string} */
export const counted = (count, one, several = `${one}s`) => `${count.toLocaleString("en")} ${count === 1 ? one : several}`;

/** @type {(count: number) => string} */
export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  return `${Number((count / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(tag: string, className: string, ...content: (string | Node)[]) => HTMLElement} */
export function element(tag, className, ...content) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...content);
  return made;
}

/** @type {(tag: string, attributes: Record<string, string>, text?: string) => SVGElement} */
export function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.textContent = text;
  return made;
}

/**
 * A cell whose details go on a second line, so that its text keeps the table's width on a phone.
 * @type {(text: string, details: (string | null | false)[]) => HTMLElement}
 */
export function cellWithDetails(text, details) {
  return element("td", "text main", text, element("small", "details", details.filter(Boolean).join(" · ")));
}

/**
 * Leaves a table alone unless it changed, so that its text can be selected.
 * @type {(id: string, rows: HTMLElement[][], whenEmpty?: string) => void}
 */
export function fill(id, rows, whenEmpty = "") {
  const note = Object.assign(element("td", "text quiet", whenEmpty), { colSpan: 3 });
  const body = element("tbody", "", ...(rows.length ? rows : [[note]]).map((cells) => element("tr", "", ...cells)));
  body.id = id;
  if (!body.isEqualNode(byId(id))) byId(id).replaceWith(body);
}
