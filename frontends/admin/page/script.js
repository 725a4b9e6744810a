"use strict";

const refreshMilliseconds = 2000;
// Bazel trusts a hit for three hours.
const shortestSafeAge = 3 * 3600;
// A hit rate is taken over so many samples, or it would only ever be 0 or 100%.
const hitSamples = 5;

const byId = (id) => document.getElementById(id);
const count = (n) => n.toLocaleString("en");
const percent = (share) => (Number.isNaN(share) ? "–" : `${Math.round(100 * share)}%`);

function bytes(n) {
  const power = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), 4);
  return `${+(n / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function period(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

// All that the server says goes in as text, never as markup.
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.textContent = text;
  return made;
}

const row = (...cells) => element("tr", "", ...cells.map((cell) => element("td", "", cell)));

// A line is a protocol's name and its [time, value] points. NaN makes a gap.
function draw(svg, lines, top, format, first, last) {
  const x = (time) => 66 + (488 * (time - first)) / Math.max(last - first, 1);
  const y = (value) => 168 - (158 * value) / top;
  const grid = [0, top / 2, top].flatMap((value) => [
    shape("line", { x1: x(first), x2: 554, y1: y(value), y2: y(value) }),
    shape("text", { x: 60, y: y(value) + 4, "text-anchor": "end" }, format(value)),
  ]);
  const paths = lines.map(({ name, points }) => {
    const steps = points.map(([time, value], i) => {
      const begins = i === 0 || Number.isNaN(points[i - 1][1]);
      return Number.isNaN(value) ? "" : `${begins ? "M" : "L"}${x(time)},${y(value)}h0`;
    });
    return shape("path", { class: name, d: steps.join("") });
  });
  svg.replaceChildren(...grid, ...paths,
    shape("text", { x: 66, y: 186 }, `${period((last - first) / 1000)} ago`),
    shape("text", { x: 554, y: 186, "text-anchor": "end" }, "now"));
}

function showCharts({ protocols, history = [] }) {
  const times = history.map((sample) => sample.unix_milliseconds);
  const linesOf = (back, measure) => protocols.map(({ name }, p) => ({
    name,
    points: history.slice(1).map((sample, i) => {
      const from = Math.max(i + 1 - back, 0);
      const change = (field) => sample.protocols[p][field] - history[from].protocols[p][field];
      return [times[i + 1], measure(change, (times[i + 1] - times[from]) / 1000)];
    }),
  })).filter((_, p) => protocols[p].sent_bytes + protocols[p].received_bytes + protocols[p].misses > 0);
  const span = [times[1] ?? 0, times.at(-1) ?? 0].map((time) => (times.length > 1 ? time : 0));

  const hits = linesOf(hitSamples, (change) => change("hits") / (change("hits") + change("misses")));
  draw(byId("hit-chart"), hits, 1, percent, ...span);
  const rates = linesOf(1, (change, seconds) => (change("sent_bytes") + change("received_bytes")) / seconds);
  const peak = Math.max(2048, ...rates.flatMap(({ points }) => points.map(([, value]) => value)));
  draw(byId("byte-chart"), rates, 2 ** Math.ceil(Math.log2(peak)), (rate) => `${bytes(rate)}/s`, ...span);
}

function showStore(store) {
  const tile = (id, figure, note) => {
    byId(id).textContent = figure;
    byId(`${id}-note`).textContent = note;
  };
  const age = store.evicted_age_seconds;
  byId("gauge").value = store.record_bytes / Math.max(store.capacity_bytes, 1);
  tile("fill", `${percent(byId("gauge").value)} full`, `${bytes(store.record_bytes)} of ${bytes(store.capacity_bytes)}`);
  tile("objects", count(store.objects), `${count(store.evictions)} evicted, ${count(store.damaged)} damaged`);
  tile("content", bytes(store.plain_bytes), `of plain bytes, stored in ${bytes(store.stored_bytes)}`);
  tile("memory", bytes(store.memory_bytes), `of cached bytes, and ${bytes(store.index_bytes)} of index`);
  if (!age) {
    tile("lifetime", "–", "nothing has been evicted yet");
  } else {
    tile("lifetime", period(age), age < shortestSafeAge ? "under 3 h: the store is too small" : "before they are evicted");
  }
  byId("lifetime").classList.toggle("bad", age < shortestSafeAge);
}

function showTables({ protocols, devices = [], buckets = [], clients }) {
  byId("protocols").replaceChildren(...protocols.map((p) => row(
    element("span", "", element("span", p.name, "● "), p.name), count(p.hits), count(p.misses),
    percent(p.hits / (p.hits + p.misses)), bytes(p.received_bytes), bytes(p.sent_bytes))));
  byId("devices").replaceChildren(...devices.map((d) => row(
    d.name, d.problem ? element("span", "bad", `lost: ${d.problem}`) : "ok", `${bytes(d.record_bytes)} of ${bytes(d.capacity_bytes)}`,
    count(d.objects), bytes(d.read_bytes), bytes(d.written_bytes), `${(1000 * d.read_latency_seconds).toFixed(2)} ms`, count(d.errors))));
  byId("bucket-section").hidden = buckets.length === 0;
  byId("buckets").replaceChildren(...buckets.map((b) => row(
    b.name, b.problem ? element("span", "bad", b.problem) : "ok", `${Math.round(1000 * b.latency_seconds)} ms`,
    count(b.backlog), count(b.uploaded), count(b.lost))));
  // These are drawn once, so that a selection lasts.
  if (!byId("clients").hasChildNodes()) showClients(clients);
}

function showClients(recipes) {
  const names = [...new Set(recipes.map((r) => r.client))];
  byId("token-note").hidden = !recipes.some((r) => r.lines.includes("RACKCACHE_TOKEN"));
  byId("clients").append(...names.map((name) => element("div", "", element("h3", "", name),
    ...recipes.filter((r) => r.client === name).flatMap((r) => [
      element("p", "quiet", `In ${r.where}`, r.for ? element("b", "", `, for ${r.for}`) : ""),
      element("pre", "", r.lines),
      r.note ? element("p", "", r.note) : "",
    ]))));
}

function showSettings({ reload_problem: problem, need_restart: names, warnings = [] }) {
  const lines = [
    problem && element("p", "bad", `The latest reload has failed, so older logins or settings are in force: ${problem}`),
    names && element("p", "bad", `Changed settings that take effect only at a restart: ${names.join(", ")}`),
    ...warnings.map((warning) => element("p", "", warning)),
  ].filter(Boolean);
  byId("settings-section").hidden = lines.length === 0;
  // It is left alone while it is the same, so that a command in it can be selected.
  if (byId("settings").textContent !== lines.map((line) => line.textContent).join("")) byId("settings").replaceChildren(...lines);
}

function showState(ready, text) {
  Object.assign(byId("state"), { className: ready ? "badge ready" : "badge", textContent: text });
}

async function refresh() {
  try {
    // The page's own URL may hold a login, which fetch refuses.
    const reply = await fetch(`${location.origin}${location.pathname}status?history`, { signal: AbortSignal.timeout(5000) });
    if (!reply.ok) throw new Error(`status ${reply.status}`);
    const status = await reply.json();
    const lost = (status.devices ?? []).filter((d) => d.problem).map((d) => d.name).join(", ");
    showState(status.ready && !lost, status.ready ? `ready${lost && `, but without ${lost}`}` : status.problem);
    byId("about").textContent = `${location.host} · ${status.version} · up for ${period(status.uptime_seconds)}`;
    if (status.store) showStore(status.store);
    showSettings(status);
    showCharts(status);
    showTables(status);
  } catch (error) {
    showState(false, `no answer: ${error.message}`);
  }
  setTimeout(refresh, refreshMilliseconds);
}

refresh();
