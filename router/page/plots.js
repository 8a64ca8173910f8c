// Plots the last minute of requests, hits and latency.

import { byId, compact, milliseconds, percent, shape } from "./elements.js";

/**
 * @import { Stats, Status } from "./status.js"
 * @typedef {{at: number, router: string, stats: Stats}} Reading
 * @typedef {{rate: number, hits: number, latency: number}} Figures NaN where there was no traffic.
 */

const PLOTTED_MS = 60_000;
/** A figure is the mean over this long, so that a light load does not make it flicker. */
const MEAN_MS = 10_000;
const SHORTEST_MEAN_MS = 2000;
/** The hit rate looks further back, within the plotted time, until it rests on this many reads. */
const READS_FOR_A_HIT_RATE = 100;
/** Points that are further apart are not joined. */
const GAP_MS = 3000;

/** @type {Reading[]} */
let readings = [];
/** @type {(Figures & {at: number})[]} */
let points = [];

/** @type {(stats: Stats) => number} */
const reads = (stats) => stats.hits + stats.misses;

/** @type {(then: Stats, now: Stats) => number} */
function slowestPercentMs(then, now) {
  const requests = now.requests - then.requests;
  const bucket = now.latency.find(([, count], n) => count - then.latency[n][1] >= 0.99 * requests);
  return requests ? 1000 * (bucket ?? now.latency[now.latency.length - 1])[0] : NaN;
}

/** @type {(status: Status) => void} */
export function addReading({ router, stats }) {
  const at = performance.now();
  readings = [...readings.filter((reading) => reading.at > at - PLOTTED_MS), { at, router, stats }];
  points = points.filter((point) => point.at > at - PLOTTED_MS);
  // A balancer may send each poll to another router, and a restarted router counts from 0.
  const own = readings.filter((reading) => reading.router === router);
  const start = own.find((reading) => reading.at >= at - MEAN_MS);
  if (!start || at - start.at < SHORTEST_MEAN_MS) return;
  const withEnoughReads = own.filter((it) => it.at <= start.at && reads(stats) - reads(it.stats) >= READS_FOR_A_HIT_RATE);
  const beforeHits = (withEnoughReads.at(-1) ?? own[0]).stats;
  points.push({
    at,
    rate: (1000 * (stats.requests - start.stats.requests)) / (at - start.at),
    hits: reads(stats) > reads(start.stats) ? (stats.hits - beforeHits.hits) / (reads(stats) - reads(beforeHits)) : NaN,
    latency: slowestPercentMs(start.stats, stats),
  });
}

/** @type {(name: keyof Figures, label: (value: number) => string) => void} */
function drawPlot(name, label) {
  const now = performance.now();
  const shown = points.filter((point) => Number.isFinite(point[name]) && point.at > now - PLOTTED_MS);
  const top = Math.max(1, ...shown.map((point) => point[name]));
  const steps = shown.map((point, n) => {
    const place = `${300 * (1 - (now - point.at) / PLOTTED_MS)} ${78 - (74 * point[name]) / top}`;
    const isJoined = n > 0 && point.at - shown[n - 1].at <= GAP_MS;
    return `${isJoined ? "" : `M${place}`}L${place}`;
  });
  const latest = shown.at(-1);
  byId(name).replaceChildren(shape("path", { d: steps.join("") }));
  byId(`${name}-now`).textContent = latest && now - latest.at <= GAP_MS ? label(latest[name]) : "–";
  byId(`${name}-scale`).textContent = `last minute, from 0 to ${label(top)}`;
}

/**
 * The plots move on with the time, also while the router does not answer.
 * @type {() => void}
 */
export function drawPlots() {
  drawPlot("rate", (rate) => `${compact(rate)}/s`);
  drawPlot("hits", percent);
  drawPlot("latency", milliseconds);
}
