// The first view: the store, the traffic, the devices and the lines for clients.

// A hit rate is taken over so many samples, or it would only ever be 0 or 100%.
const hitSamples = 5;
const day = 86400000;

const protocolName = (name) => element("span", "", element("span", name, "● "), name);
const rate = (perSecond) => `${bytes(perSecond)}/s`;

// A moment has a time, the seconds that it covers, and what each protocol has counted in them.
function linesOf(moments, measure) {
  const names = new Set(moments.flatMap(({ protocols }) => protocols.filter((p) => p.requests > 0).map((p) => p.name)));
  return [...names].map((name) => ({
    name,
    points: moments.map(({ time, seconds, protocols }) => [time, measure(protocols.find((p) => p.name === name) ?? idle, seconds)]),
  }));
}

const counted = ["action_hits", "action_misses", "blob_hits", "blob_misses", "sent_bytes", "received_bytes", "requests", "refused", "failed"];
const idle = Object.fromEntries(counted.map((field) => [field, 0]));
const actionHitRate = (p) => p.action_hits / (p.action_hits + p.action_misses);
const blobHitRate = (p) => p.blob_hits / (p.blob_hits + p.blob_misses);
const throughput = (p, seconds) => (p.sent_bytes + p.received_bytes) / seconds;

function drawHitRates(id, moments, span) {
  const blobs = linesOf(moments, blobHitRate).map((line) => ({ ...line, name: `${line.name} blobs` }));
  draw(byId(id), [...blobs, ...linesOf(moments, actionHitRate)], 1, percent, span);
}

function drawThroughput(id, moments, span) {
  const lines = linesOf(moments, throughput);
  draw(byId(id), lines, 2 ** Math.ceil(Math.log2(Math.max(2048, peakOf(lines)))), rate, span);
}

function showMinutes({ history = [] }) {
  const changes = (back) => history.slice(1).map((sample, i) => {
    const from = history[Math.max(i + 1 - back, 0)];
    const change = (p, n) => ({ name: p.name, ...Object.fromEntries(counted.map((field) => [field, p[field] - from.protocols[n][field]])) });
    return { time: sample.unix_milliseconds, seconds: (sample.unix_milliseconds - from.unix_milliseconds) / 1000, protocols: sample.protocols.map(change) };
  });
  const span = history.length > 1 ? [history[1].unix_milliseconds, history.at(-1).unix_milliseconds] : [0, 0];
  drawHitRates("hit-chart", changes(hitSamples), span);
  drawThroughput("byte-chart", changes(1), span);
}

function showWeek({ periods, period_seconds: seconds }) {
  const step = 1000 * seconds;
  const starts = new Map(periods.map((p) => [Date.parse(p.start), p.protocols]));
  const last = Math.max(Math.floor(Date.now() / step) * step, ...starts.keys());
  const first = Math.max(Math.min(last - day / 4, ...starts.keys()), last - 7 * day);
  const moments = [];
  for (let time = first; time <= last; time += step) moments.push({ time, seconds, protocols: starts.get(time) ?? [] });

  drawHitRates("week-hit-chart", moments, [first, last]);
  drawThroughput("week-byte-chart", moments, [first, last]);
  const latencies = linesOf(moments, (p) => p.p99_seconds ?? NaN);
  draw(byId("week-latency-chart"), latencies, roundUp(Math.max(peakOf(latencies), 0.001)), latency, [first, last]);
  const errors = linesOf(moments, (p) => (p.refused + p.failed) / p.requests);
  draw(byId("week-error-chart"), errors, Math.min(roundUp(Math.max(peakOf(errors), 0.02)), 1), percent, [first, last]);
}

function showStore(store) {
  const age = store.evicted_age_seconds;
  const deviceShare = store.record_bytes / Math.max(store.capacity_bytes, 1);
  byId("gauge").value = deviceShare;
  tile("fill", `${percent(deviceShare)} full`, `${bytes(store.record_bytes)} of ${bytes(store.capacity_bytes)}`);
  tile("objects", count(store.objects), `${count(store.evictions)} evicted, ${count(store.damaged)} damaged`);
  tile("content", bytes(store.plain_bytes), `of plain bytes, stored in ${bytes(store.stored_bytes)}`);
  tile("memory", bytes(store.memory_bytes), `of cached bytes. The index takes ${bytes(store.index_bytes)} of its ${bytes(store.max_index_bytes)}`);
  tile("lifetime", age ? period(age) : "–", verdictOn(store));
  byId("lifetime").classList.toggle("bad", Boolean(store.too_small));
}

function verdictOn(store) {
  if (!store.evicted_age_seconds) return "nothing has been evicted since the start";
  if (store.index_is_full) return "the index is full, and the device has room: raise index-memory";
  return store.too_small ? "under 3 h: the store is too small" : `at the latest eviction, ${ago(store.evicted_at)}`;
}

function showTables({ protocols, devices = [], buckets = [], clients }) {
  const share = (hits, misses) => (hits + misses > 0 ? `${percent(hits / (hits + misses))} of ${count(hits + misses)}` : "–");
  fillTable("protocols", ["Protocol", "Action hits", "Blob hits", "Received", "Sent", "p50", "p99", "Refused", "Failed"], protocols.map((p) => [
    protocolName(p.name), share(p.action_hits, p.action_misses), share(p.blob_hits, p.blob_misses), bytes(p.received_bytes), bytes(p.sent_bytes),
    ...[p.p50_seconds, p.p99_seconds].map((seconds) => (p.requests ? latency(seconds) : "–")), count(p.refused), element("span", p.failed ? "bad" : "", count(p.failed)),
  ]));
  fillTable("devices", ["Device", "State", "Used", "Objects", "Read", "Written", "Read latency", "Errors"], devices.map((d) => [
    d.name, d.problem ? element("span", "bad", `lost: ${d.problem}`) : "ok", `${bytes(d.record_bytes)} of ${bytes(d.capacity_bytes)}`,
    count(d.objects), bytes(d.read_bytes), bytes(d.written_bytes), latency(d.read_latency_seconds), count(d.errors),
  ]));
  fillTable("buckets", ["Bucket", "State", "Latency", "Backlog", "Uploaded", "Lost"], buckets.map((b) => [
    b.name, b.problem ? element("span", "bad", b.problem) : "ok", latency(b.latency_seconds), count(b.backlog), count(b.uploaded), count(b.lost),
  ]));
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

let weekShownAt = 0;

async function showOverview(status, _query, entered) {
  if (status.store) showStore(status.store);
  showMinutes(status);
  showTables(status);
  if (status.store && (entered || Date.now() - weekShownAt > 30000)) {
    showWeek(await ask("status/history"));
    weekShownAt = Date.now();
  }
}
