"use strict";

// What every view is made of. All that the server says goes in as text, never as markup.

const byId = (id) => document.getElementById(id);
const count = (n) => n.toLocaleString("en");
const percent = (share) => (Number.isFinite(share) ? `${Math.round(100 * share)}%` : "–");
const latency = (seconds) => (seconds >= 1 ? `${+seconds.toFixed(1)} s` : `${+(1000 * seconds).toPrecision(2)} ms`);
const clock = (time) => new Date(time).toLocaleString("sv");
const secondsBetween = (from, to) => Math.max(new Date(to) - new Date(from), 0) / 1000;
const ago = (time) => `${period(secondsBetween(time, Date.now()))} ago`;
const namespaceName = (namespace) => namespace || "(shared)";

function bytes(n) {
  const power = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), 4);
  return `${+(n / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function period(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${+(seconds / size).toFixed(seconds < 10 ? 1 : 0)} ${unit}`;
}

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function hashOf(view, query = {}) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  return `#${view}${given.size ? `?${given}` : ""}`;
}

const link = (view, query, text) => Object.assign(element("a", "", text), { href: hashOf(view, query) });

// replace leaves alone what has not changed, so that a selection in it lasts.
function replace(parent, ...children) {
  if (parent.innerHTML !== element("div", "", ...children).innerHTML) parent.replaceChildren(...children);
}

function tile(id, figure, note) {
  replace(byId(id), figure);
  replace(byId(`${id}-note`), note);
}

// On a narrow screen each row becomes a list, in which a cell is labelled with its heading.
function fillTable(id, headings, rows) {
  const cell = (content, i) => {
    const made = element("td", "", content);
    made.dataset.label = headings[i];
    return made;
  };
  replace(byId(id),
    element("thead", "", element("tr", "", ...headings.map((heading) => element("th", "", heading)))),
    element("tbody", "", ...rows.map((cells) => element("tr", "", ...cells.map(cell)))));
  byId(id).closest("section").hidden = rows.length === 0;
}

function fillFacts(id, facts) {
  replace(byId(id), ...facts.filter(([, value]) => value).flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value)]));
}

// A bar is its label, its share of the full width, and its figure.
function fillBars(id, bars) {
  replace(byId(id), ...bars.flatMap(([label, share, figure, className = ""]) => [
    element("span", "", label), Object.assign(element("progress", className), { value: Number.isFinite(share) ? share : 0 }), element("span", "amount", figure),
  ]));
}

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.textContent = text;
  return made;
}

const peakOf = (lines) => Math.max(0, ...lines.flatMap(({ points }) => points.map(([, value]) => value || 0)));

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 4, 10].find((factor) => factor * power >= value);
}

// A line is its classes and its [time, value] points. NaN makes a gap. The chart is drawn
// in pixels, so that its text is as large on a phone as elsewhere.
function draw(svg, lines, top, format, [first, last]) {
  const [left, right] = [70, Math.max(svg.clientWidth, 200) - 6];
  const x = (time) => (left + ((right - left) * (time - first)) / Math.max(last - first, 1)).toFixed(1);
  const y = (value) => (128 - (118 * value) / top).toFixed(1);
  const grid = [0, top / 2, top].flatMap((value) => [
    shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
    shape("text", { x: left - 6, y: +y(value) + 4, "text-anchor": "end" }, format(value)),
  ]);
  const paths = lines.map(({ name, points }) => {
    const steps = points.map(([time, value], i) => {
      const begins = i === 0 || Number.isNaN(points[i - 1][1]);
      const alone = begins && Number.isNaN(points[i + 1]?.[1] ?? NaN);
      return Number.isNaN(value) ? "" : `${begins ? "M" : "L"}${x(time)},${y(value)}${alone ? "h-4" : ""}`;
    });
    return shape("path", { class: name, d: steps.join("") });
  });
  svg.replaceChildren(...grid, ...paths,
    shape("text", { x: left, y: 146 }, `${period((last - first) / 1000)} ago`),
    shape("text", { x: right, y: 146, "text-anchor": "end" }, "now"));
}

// ask returns a route's JSON, or throws what the box has said.
async function ask(route, query = {}) {
  const token = sessionStorage.getItem("token");
  // The page's own URL may hold a login, which fetch refuses.
  const reply = await fetch(`${location.origin}${location.pathname}${hashOf(route, query).slice(1)}`, {
    headers: token ? { Authorization: `Bearer ${token}` } : {}, signal: AbortSignal.timeout(30000),
  });
  if (!reply.ok) throw new Error((await reply.text()).slice(0, 300) || `status ${reply.status}`);
  return reply.json();
}
