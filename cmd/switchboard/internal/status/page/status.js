// Draws the node's report every two seconds. Strings only ever become text nodes.

/** @typedef {{time: number, sessions: number, rooms: number, in: number, out: number, latency: number | null} & Partial<MediaSample>} Sample */
/** @typedef {Record<"streams" | "subscribers" | "limited" | "paused" | "megabits_in" | "megabits_out" | "lost" | "repaired", number>} MediaSample */
/** @typedef {{candidates: string[], problem?: string, connected: number, unreached_in_a_row: number, ended: Record<string, number>}} Media */
/** @typedef {{time: string, count: number, message: string, fields: Record<string, string>}} Refusal */
/** @typedef {{domain: string, not_after?: string, problem?: string}} Certificate */
/** @typedef {{allocations: number, problem?: string}} Turn */
/** @typedef {{version: string, started: string, services: Record<string, string>, samples: Sample[], refusals: Refusal[], media?: Media, turn?: Turn, certificates?: Certificate[]}} Report */
/** @typedef {[key: keyof Sample, unit: string]} Line */

/** @type {Record<string, Line[]>} */
const plots = {
  Sessions: [["sessions", ""]],
  Rooms: [["rooms", ""]],
  "Messages a second": [["out", " out"], ["in", " in"]],
  "Backend latency": [["latency", " ms"]],
};
/** @type {Record<string, Line[]>} */
const mediaPlots = {
  Streams: [["subscribers", " watched"], ["streams", " published"]],
  "Media in Mbit/s": [["megabits_out", " out"], ["megabits_in", " in"]],
  "Media packets a second": [["lost", " lost"], ["repaired", " repaired"]],
  "Viewers on slow links": [["limited", " limited"], ["paused", " paused"]],
};
const [left, right, top, bottom] = [44, 496, 8, 130];
const colours = ["first", "second"];
const number = new Intl.NumberFormat(undefined, { notation: "compact", maximumSignificantDigits: 3 });

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
function h(tag, attributes, ...children) {
  const element = ["svg", "path", "text"].includes(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @param {number} highest */
function roundUp(highest) {
  const step = 10 ** Math.floor(Math.log10(Math.max(highest, 2)));
  return step * ([2, 4, 6, 8, 10].find((factor) => factor * step >= highest) ?? 10);
}

/**
 * @param {string} title
 * @param {Line[]} lines
 * @param {Sample[]} samples
 */
function plot(title, lines, samples) {
  const end = samples[samples.length - 1].time;
  const minutes = Math.max(1, Math.ceil((end - samples[0].time) / 60));
  const ceiling = roundUp(Math.max(...lines.flatMap(([key]) => samples.map((sample) => sample[key] ?? 0))));
  const x = (/** @type {number} */ time) => right - ((end - time) / (60 * minutes)) * (right - left);
  const y = (/** @type {number} */ value) => bottom - (value / ceiling) * (bottom - top);
  const caption = h("figcaption", {}, h("b", {}, title));
  const svg = h("svg", { viewBox: "0 0 500 150", role: "img", "aria-label": `${title} over ${minutes} min` });
  for (const value of [0, ceiling / 2, ceiling]) {
    svg.append(h("path", { class: "grid", d: `M${left} ${y(value)}H${right}` }), h("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, number.format(value)));
  }
  svg.append(h("text", { x: left, y: 147 }, `${minutes} min ago`), h("text", { x: right, y: 147, "text-anchor": "end" }, "now"));
  lines.forEach(([key, unit], i) => {
    const known = samples.filter((sample) => sample[key] !== null);
    const points = known.map((sample) => `${x(sample.time).toFixed(1)} ${y(sample[key] ?? 0).toFixed(1)}`);
    if (points.length > 0) svg.append(h("path", { class: colours[i], d: `M${points[0]}L${points.join("L")}` }));
    caption.append(h("b", { class: colours[i] }, points.length > 0 ? number.format(known[known.length - 1][key] ?? 0) + unit : "no calls"));
  });
  return h("figure", {}, caption, svg);
}

/** @param {Refusal} refusal */
function refusalItem({ time, count, message, fields: { cure, ...fields } }) {
  const when = new Date(time).toLocaleString() + (count > 1 ? `, ${count} times` : "");
  const details = Object.entries(fields).map(([name, value]) => `${name}: ${value}`);
  return h("li", {}, h("span", {}, h("b", {}, message), " ", h("small", {}, when)), h("small", {}, details.join(" · ")), cure ? h("span", {}, `Cure: ${cure}`) : "");
}

const part = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));

let shownRefusals = "";

/** @param {Media} media */
function mediaItem({ candidates, problem, connected, ended, unreached_in_a_row: inARow }) {
  const unreached = ended.never_reached > 0 ? `${ended.never_reached} of ${ended.never_reached + connected} connections never reached it` : "";
  const text = [`Media: ${candidates.join(", ")}`, problem, unreached].filter(Boolean).join("; ");
  return h("li", { class: problem || inARow > Math.min(connected, 3) ? "bad" : "" }, text);
}

/** @param {Report} report */
function draw({ version, started, services, samples, refusals, media, turn, certificates = [] }) {
  part("about").textContent = `Version ${version}, running since ${new Date(started).toLocaleString()}`;
  part("services").replaceChildren(...Object.entries(services).map(([name, problem]) => h("li", { class: problem && "bad" }, `${name}: ${problem || "connected"}`)));
  if (media) part("services").append(mediaItem(media));
  if (turn) part("services").append(h("li", { class: turn.problem ? "bad" : "" }, `TURN: ${turn.problem ?? `${turn.allocations} allocations`}`));
  for (const { domain, not_after: end, problem } of certificates) {
    const state = problem ?? (end ? `good until ${new Date(end).toLocaleDateString()}` : "being fetched");
    part("services").append(h("li", { class: problem ? "bad" : "" }, `Certificate of ${domain}: ${state}`));
  }
  part("plots").replaceChildren(...Object.entries({ ...plots, ...(media && mediaPlots) }).map(([title, lines]) => plot(title, lines, samples)));
  if (JSON.stringify(refusals) === shownRefusals) return; // so that their text can be selected
  shownRefusals = JSON.stringify(refusals);
  part("refusals").replaceChildren(...(refusals.length > 0 ? refusals.map(refusalItem) : [h("li", { class: "quiet" }, "None since the start.")]));
}

async function refresh() {
  try {
    const response = await fetch("../api/v1/status", { signal: AbortSignal.timeout(10_000) });
    if (!response.ok) throw new Error(`status ${response.status}`);
    draw(await response.json());
    part("about").className = "";
  } catch (error) {
    part("about").textContent = `The server does not answer (${error instanceof Error ? error.message : error}). What is shown may be old.`;
    part("about").className = "bad";
  }
  setTimeout(refresh, 2000);
}

refresh();
