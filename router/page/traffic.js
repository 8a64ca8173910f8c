// Draws who asks for what: the clients, the keys, the slow requests, and whether more memory would help.

import { byId, bytes, cellWithDetails, compact, counted, element, fill, milliseconds, percent, timeOfDay } from "./elements.js";

/** @import { Status } from "./status.js" */

/** @type {(status: Status) => void} */
function drawClients({ clients }) {
  const rows = clients.map(({ host, name, protocol, connections, recent_requests }) => [
    cellWithDetails(name ? `${name} at ${host}` : host, [protocol, `${counted(connections, "connection")} open`]),
    element("td", "number", recent_requests.toLocaleString("en")),
  ]);
  fill("clients", rows, "No client has asked anything lately.");
}

/** @type {(status: Status) => void} */
function drawHotKeys({ hot_keys }) {
  const rows = hot_keys.map(({ key, group, requests, estimated, protocols }) => [
    cellWithDetails(key, [group, Object.keys(protocols).join(", ")]),
    element("td", "number", estimated ? `≈ ${compact(requests)}` : String(requests)),
  ]);
  fill("hot", rows, "No key stands out.");
}

/** @type {(status: Status) => void} */
function drawSlowRequests({ slow }) {
  const rows = slow.requests.map((request) => {
    const { command, key, other_keys, nodes, protocol, client, client_name } = request;
    const details = [
      timeOfDay(request.time_ms),
      other_keys > 0 && `and ${counted(other_keys, "more key")}`,
      nodes.length > 0 && `node ${nodes.join(", ")}`,
      `${protocol} from ${client_name} ${client}`,
    ];
    return [
      cellWithDetails(`${command.toUpperCase().replace("|", " ")} ${key ?? ""}`, details),
      element("td", "number", milliseconds(request.duration_us / 1000)),
    ];
  });
  fill("slow", rows, `No request has taken ${slow.slow_after_ms} ms.`);
}

/** @type {(status: Status) => void} */
function drawEstimate({ estimate, stats }) {
  const names = new Map([[0.5, "Half"], [1, "Today’s"], [2, "Twice"], [4, "Four times"]]);
  const rows = (estimate.by_capacity ?? []).map(([multiple, rate]) => [
    element("td", "", names.get(multiple) ?? `×${multiple}`),
    element("td", "number quiet", bytes(multiple * stats.capacity_bytes)),
    element("td", "number", Object.assign(element("progress", ""), { value: rate }), percent(rate)),
  ]);
  fill("estimate", rows, `There is no estimate, since ${estimate.unknown}.`);
}

/** @type {(status: Status) => void} */
export function drawTraffic(status) {
  const doors = Object.entries(status.stats.protocols).map(([name, count]) => `${name} ${compact(count)}`);
  byId("doors").textContent = ` · in all: ${doors.join(", ")}`;
  drawClients(status);
  drawHotKeys(status);
  drawSlowRequests(status);
  drawEstimate(status);
}
