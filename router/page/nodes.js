// Draws the ring, the table of nodes and the events.

import { byId, bytes, compact, element, fill, percent, shape, timeOfDay } from "./elements.js";

/** @import { Member, Status } from "./status.js" */

const EVENTS = 10;
const COLOURS = ["#3b7ddd", "#e8912d", "#2fa88a", "#9a6bd6", "#d9588b", "#8a9a2b", "#3fb0d0", "#a0714f"];

/**
 * The number of each node's colour, by its name. A node keeps its colour when another leaves.
 * @type {Map<string, number>}
 */
const colourNumbers = new Map();

/** @type {(nodes: Member[]) => void} */
function assignColours(nodes) {
  const names = new Set(nodes.map((node) => node.name));
  [...colourNumbers.keys()].filter((name) => !names.has(name)).forEach((name) => colourNumbers.delete(name));
  const taken = new Set(colourNumbers.values());
  let free = 0;
  for (const name of [...names].filter((name) => !colourNumbers.has(name))) {
    while (taken.has(free)) free += 1;
    taken.add(free);
    colourNumbers.set(name, free);
  }
}

/** @type {(node: Member) => string} */
function colour(node) {
  const number = colourNumbers.get(node.name) ?? 0;
  return COLOURS[number] ?? `hsl(${number * 137.5} 55% 55%)`;
}

/**
 * A node that is joining or leaving is up too, as long as it answers.
 * @type {(node: Member) => boolean}
 */
export const isUp = (node) => node.state !== "down" && node.error === null;

/** @type {(status: Status) => void} */
function drawRing({ ring, nodes }) {
  /** @type {(step: number) => string} */
  const point = (step) => {
    const angle = (2 * Math.PI * step) / ring.length;
    return `${82 * Math.sin(angle)} ${-82 * Math.cos(angle)}`;
  };
  const wedges = ring.map((at, step) => {
    const stroke = at !== null && isUp(nodes[at]) ? colour(nodes[at]) : "gray";
    return shape("path", { d: `M${point(step)}L${point(step + 1.06)}`, stroke, "stroke-width": "28" });
  });
  const count = shape("text", { class: "large", y: "4" }, `${nodes.filter(isUp).length} of ${nodes.length}`);
  byId("ring").replaceChildren(...wedges, count, shape("text", { y: "22" }, "nodes up"));
}

/** @type {(status: Status) => void} */
function drawTable({ nodes, shares, stats }) {
  const counts = new Map(Object.entries(stats.nodes));
  const rows = nodes.map((node, at) => {
    const { name, address, weight, state, error } = node;
    const [swatch, own] = [element("span", "swatch"), counts.get(name)];
    swatch.style.background = colour(node);
    const notes = [address === name ? "" : ` ${address}`, weight === 1 ? "" : ` ×${weight}`];
    const level = element("td", "", "–");
    if (own) {
      const value = own.used_bytes / (own.capacity_bytes || 1);
      const size = element("span", "quiet wide", ` of ${bytes(own.capacity_bytes)}`);
      level.replaceChildren(Object.assign(element("progress", ""), { value }), percent(value), size);
    }
    const reason = element("small", "details", error ?? "");
    return [
      element("td", "text main", swatch, name, element("span", "quiet wide", ...notes), reason),
      element("td", state, state),
      element("td", "number", percent(shares[at])),
      element("td", "number wide", own ? own.items.toLocaleString("en") : "–"),
      level,
    ];
  });
  fill("nodes", rows);
}

/** @type {(status: Status) => void} */
export function drawNodes(status) {
  const { nodes, moving, events } = status;
  assignColours(nodes);
  drawRing(status);
  drawTable(status);
  byId("moving").textContent = moving && `Moving data: ${percent(moving.done)}, ${compact(moving.entries)} entries`;
  fill("events", events.slice(-EVENTS).reverse().map(({ time_ms, text }) => [
    element("td", "quiet", timeOfDay(time_ms)),
    element("td", "text main", text),
  ]));
}
