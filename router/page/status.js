// Polls /admin/status, writes the header, and has the other scripts draw the rest.

import { byId, bytes, counted, timeOfDay } from "./elements.js";
import { drawNodes, isUp } from "./nodes.js";
import { addReading, drawPlots } from "./plots.js";
import { drawTraffic } from "./traffic.js";

/**
 * @typedef {{items: number, used_bytes: number, capacity_bytes: number, hits: number, misses: number}} Counts
 * @typedef {Counts & {requests: number, protocols: Record<string, number>, latency: [number, number][], nodes: Record<string, Counts>}} Stats
 * @typedef {{name: string, address: string, weight: number, state: string, error: string | null}} Member
 * @typedef {object} SlowRequest
 * @property {number} time_ms
 * @property {number} duration_us
 * @property {string} protocol
 * @property {string} command
 * @property {string | null} key
 * @property {number} other_keys
 * @property {string[]} nodes
 * @property {string} client
 * @property {string} client_name
 * @typedef {object} Status
 * @property {string} router The id of the router process that has answered.
 * @property {number} routers How many share the view through etcd.
 * @property {Member[]} nodes
 * @property {number} copies
 * @property {number} keys
 * @property {boolean} groups_differ
 * @property {string | null} stuck Why a failed node cannot be ejected.
 * @property {{entries: number, done: number} | null} moving
 * @property {number[]} shares
 * @property {(number | null)[]} ring
 * @property {Stats} stats
 * @property {{group: string, key: string, requests: number, estimated: boolean, protocols: Record<string, number>}[]} hot_keys
 * @property {{host: string, name: string, protocol: string, connections: number, recent_requests: number}[]} clients
 * @property {{slow_after_ms: number, requests: SlowRequest[]}} slow
 * @property {{by_capacity?: [number, number][], unknown?: string}} estimate
 * @property {{time_ms: number, text: string}[]} events
 */

const POLL_MS = 500;
const TIMEOUT_MS = 5000;

let token = "";
/** The key whose owners are shown, or nothing. */
let soughtKey = "";
/** When the router last answered, in milliseconds since 1970, or 0. */
let answeredAt = 0;
/** @type {string[]} */
let downNodes = [];

/** @type {(id: string) => string} */
const typedInto = (id) => /** @type {HTMLInputElement} */ (byId(id)).value;
/** @type {(error: unknown) => string} */
const causeOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * A screen reader reads an alert out whenever it is written, so the same text is not written again.
 * @type {(id: string, text: string) => void}
 */
function write(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/** @type {(status: Status) => string} */
function trouble({ nodes, stuck, groups_differ }) {
  if (!nodes.some(isUp)) return "Every node is down: clients get errors.";
  if (stuck) return `Clients get errors for some keys: ${stuck}.`;
  return groups_differ ? "The groups differ between the routers of this cluster." : "";
}

/** @type {(status: Status) => void} */
function drawHeader(status) {
  const { keys, copies, stats, routers } = status;
  const parts = [
    counted(keys, "key"),
    `${counted(copies, "copy", "copies")} of each${copies > 1 ? `, ${counted(stats.items, "entry", "entries")} in all` : ""}`,
    `${bytes(stats.used_bytes)} of ${bytes(stats.capacity_bytes)}`,
    routers > 1 && `requests, clients and hot keys are those of 1 of ${routers} routers`,
  ];
  write("summary", status.nodes.some(isUp) ? parts.filter(Boolean).join(" · ") : "");
  write("trouble", trouble(status));
}

/** @type {(error: unknown) => void} */
function drawSilence(error) {
  const age = Math.round((Date.now() - answeredAt) / 1000);
  write("trouble", `The router does not answer: ${causeOf(error)}`);
  write("summary", answeredAt ? `These figures are from ${timeOfDay(answeredAt)}, ${age} s ago.` : "");
}

/** @type {(path: string) => Promise<Response>} */
function ask(path) {
  const headers = new Headers(token ? { authorization: `Bearer ${token}` } : {});
  // Or the browser would ask for a password too.
  headers.set("x-requested-with", "fetch");
  return fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
}

/** @type {() => Promise<void>} */
async function showOwners() {
  const key = soughtKey;
  let answer;
  try {
    if (key === "." || key === "..") throw new Error("a browser cannot ask for this key; use curl --path-as-is");
    const response = await ask(`admin/locate/${encodeURIComponent(key)}`);
    if (!response.ok) throw new Error(await response.text());
    /** @type {{nodes: string[]}} */
    const { nodes } = await response.json();
    const described = nodes.map((name) => (downNodes.includes(name) ? `${name} (down)` : name));
    answer = `${key} → ${described.join(", ") || "no node"}`;
  } catch (error) {
    answer = causeOf(error);
  }
  if (key === soughtKey) write("owners", answer);
}

/** @type {() => void} */
function askForToken() {
  [byId("status").hidden, byId("login").hidden] = [true, false];
  write("login-error", token && "That token was refused.");
  write("summary", "");
  write("trouble", "");
  byId("token").focus();
}

/**
 * Stops while the page waits for a token.
 * @type {() => Promise<void>}
 */
async function poll() {
  try {
    const response = await ask("admin/status");
    if (response.status === 401) return askForToken();
    if (!response.ok) throw new Error(await response.text());
    /** @type {Status} */
    const status = await response.json();
    answeredAt = Date.now();
    downNodes = status.nodes.filter((node) => !isUp(node)).map((node) => node.name);
    [drawHeader, drawNodes, drawTraffic, addReading].forEach((draw) => draw(status));
    Object.assign(byId("status"), { hidden: false, className: "" });
    if (soughtKey) await showOwners();
  } catch (error) {
    drawSilence(error);
    byId("status").className = "old";
  }
  drawPlots();
  setTimeout(poll, POLL_MS);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header takes only ASCII, and so does a token.
  token = typedInto("token").trim().replace(/[^!-~]/g, "?");
  byId("login").hidden = true;
  poll();
});

byId("find").addEventListener("submit", (event) => {
  event.preventDefault();
  soughtKey = typedInto("key");
  showOwners();
});

poll();
