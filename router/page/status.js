// Polls /admin/status and draws it. Keys and names only ever become text nodes.

/**
 * @typedef {{items: number, used_bytes: number, capacity_bytes: number, hits: number, misses: number}} Counts
 * @typedef {Counts & {requests: number, protocols: Record<string, number>, latency: [number, number][], nodes: Record<string, Counts>}} Stats
 * @typedef {object} Status
 * @property {{name: string, address: string, weight: number, state: string}[]} nodes
 * @property {number} copies
 * @property {boolean} groups_differ
 * @property {{entries: number, done: number} | null} moving
 * @property {number[]} shares
 * @property {(number | null)[]} ring
 * @property {Stats} stats
 * @property {{group: string, key: string, requests: number, estimated: boolean, protocols: Record<string, number>}[]} hot_keys
 * @property {{time_ms: number, text: string}[]} events
 * @typedef {{rate: number, hits: number, latency: number}} Sample NaN where there was no traffic.
 */

const POLL_MS = 500;
const TIMEOUT_MS = 5000;
const SAMPLES = 120;
const EVENTS = 10;
const COLOURS = ["#3b7ddd", "#e8912d", "#2fa88a", "#9a6bd6", "#d9588b", "#8a9a2b", "#3fb0d0", "#a0714f"];

/** @type {Sample[]} */
const samples = [];
/** @type {{at: number, stats: Stats} | undefined} */
let previous;
let token = "";
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });

/** @type {(id: string) => HTMLElement} */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {(id: string) => string} */
const typedInto = (id) => /** @type {HTMLInputElement} */ (byId(id)).value;
/** @type {(node: number) => string} */
const colour = (node) => COLOURS[node] ?? `hsl(${node * 137.5} 55% 55%)`;
/** @type {(part: number) => string} */
const percent = (part) => `${(100 * part).toFixed(1)}%`;

/** @type {(count: number) => string} */
function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log2(count || 1) / 10));
  return `${Number((count / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(tag: string, className: string, ...content: (string | Node)[]) => HTMLElement} */
function element(tag, className, ...content) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...content);
  return made;
}

/** @type {(tag: string, attributes: Record<string, string>, text?: string) => SVGElement} */
function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.textContent = text;
  return made;
}

/**
 * Leaves a table alone unless it changed, so that its text can be selected.
 * @type {(id: string, rows: HTMLElement[][]) => void}
 */
function fill(id, rows) {
  const body = element("tbody", "", ...rows.map((cells) => element("tr", "", ...cells)));
  body.id = id;
  if (!body.isEqualNode(byId(id))) byId(id).replaceWith(body);
}

/** @type {(status: Status) => void} */
function drawRing({ ring, nodes }) {
  /** @type {(step: number) => string} */
  const point = (step) => {
    const angle = (2 * Math.PI * step) / ring.length;
    return `${82 * Math.sin(angle)} ${-82 * Math.cos(angle)}`;
  };
  const wedges = ring.map((node, step) => {
    const stroke = node === null ? "gray" : colour(node);
    return shape("path", { d: `M${point(step)}L${point(step + 1.06)}`, stroke, "stroke-width": "28" });
  });
  const up = nodes.filter((node) => node.state === "up").length;
  const count = shape("text", { class: "large", y: "4" }, `${up} of ${nodes.length}`);
  byId("ring").replaceChildren(...wedges, count, shape("text", { y: "22" }, "nodes up"));
}

/** @type {(status: Status) => void} */
function drawNodes({ nodes, shares, stats, moving }) {
  const counts = new Map(Object.entries(stats.nodes));
  const rows = nodes.map(({ name, address, weight, state }, at) => {
    const [swatch, own] = [element("span", "swatch"), counts.get(name)];
    swatch.style.background = colour(at);
    const notes = [address === name ? "" : ` ${address}`, weight === 1 ? "" : ` ×${weight}`];
    const level = element("td", "", "–");
    if (own) {
      const value = own.used_bytes / (own.capacity_bytes || 1);
      const size = element("span", "quiet wide", ` of ${bytes(own.capacity_bytes)}`);
      level.replaceChildren(Object.assign(element("progress", ""), { value }), percent(value), size);
    }
    return [
      element("td", "text", swatch, name, element("span", "quiet wide", ...notes)),
      element("td", state, state),
      element("td", "number", percent(shares[at])),
      element("td", "number wide", own ? own.items.toLocaleString("en") : "–"),
      level,
    ];
  });
  fill("nodes", rows);
  byId("moving").textContent = moving && `Moving data: ${percent(moving.done)}, ${compact.format(moving.entries)} entries`;
}

/** @type {(stats: Stats) => void} */
function takeSample(stats) {
  const [at, before] = [performance.now(), previous];
  previous = { at, stats };
  if (!before || stats.requests < before.stats.requests) return;
  const requests = stats.requests - before.stats.requests;
  let [hits, misses] = [0, 0];
  // Node by node, since one that leaves or restarts takes its counts with it.
  const earlier = new Map(Object.entries(before.stats.nodes));
  for (const [name, now] of Object.entries(stats.nodes)) {
    const then = earlier.get(name) ?? now;
    hits += Math.max(0, now.hits - then.hits);
    misses += Math.max(0, now.misses - then.misses);
  }
  const bucket = stats.latency.find(([, count], n) => count - before.stats.latency[n][1] >= 0.99 * requests);
  const latency = requests ? 1000 * (bucket ?? stats.latency[stats.latency.length - 1])[0] : NaN;
  samples.push({ rate: (1000 * requests) / (at - before.at), hits: hits / (hits + misses), latency });
  samples.splice(0, samples.length - SAMPLES);
}

/** @type {(name: keyof Sample, least: number, label: (value: number) => string) => void} */
function drawPlot(name, least, label) {
  const values = samples.map((sample) => sample[name]);
  const top = Math.max(least, ...values.filter(Number.isFinite));
  const steps = values.map((value, n) => {
    const point = `${(300 * (SAMPLES - values.length + n)) / SAMPLES} ${78 - (74 * value) / top}`;
    return Number.isNaN(value) ? "" : `${Number.isFinite(values[n - 1]) ? "" : `M${point}`}L${point}`;
  });
  const now = values[values.length - 1];
  byId(name).replaceChildren(shape("path", { d: steps.join("") }));
  byId(`${name}-now`).textContent = Number.isFinite(now) ? label(now) : "–";
  byId(`${name}-scale`).textContent = `last minute, from 0 to ${label(top)}`;
}

/** @type {(status: Status) => void} */
function draw(status) {
  const { stats, copies, hot_keys, events } = status;
  const memory = `${bytes(stats.used_bytes)} of ${bytes(stats.capacity_bytes)}`;
  byId("groups-differ").hidden = !status.groups_differ;
  say(`${stats.items.toLocaleString("en")} ${stats.items === 1 ? "item" : "items"} · ${memory} · ${copies} ${copies === 1 ? "copy" : "copies"} of each key`, false);
  drawRing(status);
  drawNodes(status);
  takeSample(stats);
  drawPlot("rate", 1, (rate) => `${compact.format(rate)}/s`);
  const doors = Object.entries(stats.protocols).map(([name, count]) => `${name} ${compact.format(count)}`);
  byId("rate-scale").append(` · in all: ${doors.join(", ")}`);
  drawPlot("hits", 1, percent);
  drawPlot("latency", 1, (ms) => `${Number(ms.toPrecision(3))} ms`);
  fill("hot", hot_keys.map(({ key, group, requests, estimated, protocols }) => [
    element("td", "text", key),
    element("td", "quiet", group),
    element("td", "quiet", Object.keys(protocols).join(", ")),
    element("td", "number", estimated ? `≈ ${compact.format(requests)}` : String(requests)),
  ]));
  fill("events", events.slice(-EVENTS).reverse().map(({ time_ms, text }) => [
    element("td", "quiet", new Date(time_ms).toLocaleTimeString("en-GB")),
    element("td", "text", text),
  ]));
}

/** @type {(text: string, isError: boolean) => void} */
function say(text, isError) {
  Object.assign(byId("summary"), { textContent: text, className: isError ? "down" : "quiet" });
  byId("status").classList.toggle("old", isError);
}

/** @type {(path: string) => Promise<Response>} */
function ask(path) {
  const headers = new Headers(token ? { authorization: `Bearer ${token}` } : {});
  // Or the browser would ask for a password too.
  headers.set("x-requested-with", "fetch");
  return fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
}

/**
 * Stops while the page waits for a token.
 * @type {() => Promise<void>}
 */
async function poll() {
  try {
    const response = await ask("admin/status");
    if (response.status === 401) {
      [byId("status").hidden, byId("login").hidden] = [true, false];
      byId("login-error").textContent = token && "That token was refused.";
      byId("token").focus();
      return say("", false);
    }
    if (!response.ok) throw new Error(await response.text());
    draw(await response.json());
    byId("status").hidden = false;
  } catch (error) {
    say(`The router does not answer: ${error instanceof Error ? error.message : error}`, true);
  }
  setTimeout(poll, POLL_MS);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header takes only ASCII, and so does a token.
  token = typedInto("token").trim().replace(/[^!-~]/g, "?");
  byId("login").hidden = true;
  poll();
});

byId("find").addEventListener("submit", async (event) => {
  event.preventDefault();
  const key = typedInto("key");
  try {
    if (key === "." || key === "..") throw new Error("a browser cannot ask for this key; use curl --path-as-is");
    const response = await ask(`admin/locate/${encodeURIComponent(key)}`);
    if (!response.ok) throw new Error(await response.text());
    /** @type {{nodes: string[]}} */
    const { nodes } = await response.json();
    byId("owners").textContent = `${key} → ${nodes.join(", ") || "no node"}`;
  } catch (error) {
    byId("owners").textContent = error instanceof Error ? error.message : String(error);
  }
});

poll();
