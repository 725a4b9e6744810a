// The views of builds, of one build, of an entry, and of usage.

const listedBuilds = 200;
const shortHashes = (text) => text.replace(/([0-9a-f]{12})[0-9a-f]{20,}/g, "$1…");

// explanation words a reason as of a time.
function explanation({ reason, since, detail }, at, relation) {
  const text = detail ? `${reason}: ${detail}` : reason;
  if (!since) return text;
  const length = period(secondsBetween(since, at));
  return reason === "not known" ? `${text}; it had been absent for ${length} at least` : `${text} ${length} ${relation}`;
}

function pathLink(path, namespace) {
  const made = link("entry", { path, namespace }, shortHashes(path));
  return Object.assign(made, { className: "path", title: path });
}

const targetOf = ({ target, mnemonic }) => element("span", "", target ?? "–", mnemonic ? element("span", "quiet", ` ${mnemonic}`) : "");
const took = (build) => period(secondsBetween(build.started, build.ended));

function hitMeter({ hits, misses }) {
  if (hits + misses === 0) return "–";
  return element("span", "meter", `${count(hits)} of ${count(hits + misses)}`, Object.assign(element("progress", "hits"), { value: hits / (hits + misses) }));
}

async function showBuilds(_status, { target }) {
  const builds = await ask("status/builds", { target, limit: listedBuilds });
  fillTable("build-list", ["Build", "Started", "Took", "Tool", "Login", "Namespace", "Action hits", "Work avoided", "Received", "Sent"], builds.map((b) => [
    Object.assign(link("build", { id: b.id, target }, b.id.length > 20 ? `${b.id.slice(0, 13)}…` : b.id), { title: b.id }), clock(b.started), took(b),
    b.tool, b.login, namespaceName(b.namespace), hitMeter(b), b.timed_hits ? period(b.work_avoided_seconds) : "–", bytes(b.received_bytes), bytes(b.sent_bytes),
  ]));
  const none = target ? "No build is known to have read or missed such a target." : "There is no build that this login may see.";
  replace(byId("builds-note"), builds.length === 0 ? none : builds.length === listedBuilds ? `These are the latest ${listedBuilds}. rackcache builds --json has all.` : "");
}

async function showBuild(_status, { id, target }) {
  const [b, ...others] = await ask("status/builds", { id: id ?? "?", target });
  const { first_misses: misses = [], largest_uploads: uploads = [], results = [] } = b;
  fillFacts("build-facts", [
    ["Build", b.id + (b.grouped ? " (the tool sends no id, so these are its requests from one address)" : "")], ["Tool", b.agent ?? b.tool],
    ["Login", `${b.login}, from ${b.address}`], ["Namespace", namespaceName(b.namespace)], ["Started", `${clock(b.started)}, and took ${took(b)}`],
    ["Note", others.length > 0 && "Other builds have this id too. This is the latest."], ["Note", b.trimmed && "Some details have made room for those of later builds."],
  ]);
  tile("build-hits", percent(b.hits / (b.hits + b.misses)), `${count(b.hits)} hits, ${count(b.misses)} misses`);
  tile("build-work", b.timed_hits ? period(b.work_avoided_seconds) : "–", `by the ${count(b.timed_hits)} hits that say how long they took`);
  tile("build-sent", bytes(b.sent_bytes), `${count(b.blob_hits)} blobs read, ${count(b.blob_misses)} not found`);
  tile("build-received", bytes(b.received_bytes), `${count(b.uploads)} uploads, ${count(b.errors)} errors`);
  fillBars("build-reasons", Object.entries(b.miss_reasons ?? {}).sort((x, y) => y[1] - x[1]).map(([reason, n]) => [reason, n / b.misses, count(n), "misses"]));
  byId("build-reasons").closest("section").hidden = b.misses === 0;
  fillTable("build-misses", ["Target", "Entry", "Reason"], misses.map((m) => [targetOf(m), pathLink(m.path, b.namespace), shortHashes(explanation(m, m.time, "before"))]));
  fillTable("build-uploads", ["Target", "Entry", "Size"], uploads.map((u) => [targetOf(u), pathLink(u.path, b.namespace), bytes(u.size)]));
  const shown = results.slice(0, 100);
  fillTable("build-results", ["Target", "Entry"], shown.map((r) => [targetOf(r), pathLink(r.path, b.namespace)]));
  byId("build-results").closest("section").hidden = results.length === 0 && !target;
  const more = results.length - shown.length + (b.more_results ?? 0);
  replace(byId("build-note"), more > 0 ? `There are ${count(more)} more. Search for a part of a target's name.` : results.length ? "" : "No hit has such a target.");
}

async function showEntry(_status, { path, namespace }, entered) {
  if (!entered) return; // A look may ask the buckets, so it is not repeated.
  byId("entry-found").hidden = true;
  if (!path) return;
  const key = path.match(/^actions:(.*)/)?.[1];
  const e = await ask("status/entry", { path: key ? `/_apis/artifactcache/cache?keys=${encodeURIComponent(key)}` : path, namespace });
  const writer = (entry) => [entry.writer, entry.writer_note].filter(Boolean).join(", ");
  const stored = e.size !== undefined;
  fillFacts("entry-facts", [
    ["Path", e.path], ["Namespace", namespaceName(e.namespace)],
    ["State", e.present ? `present, ${e.where === "device" ? "on this box" : "in a bucket"}` : element("span", "bad", `a miss: ${explanation(e, Date.now(), "ago")}`)],
    ["Writer", writer(e)], ["Tool", e.tool], ["Written", stored && `${clock(e.written)}, ${ago(e.written)}`], ["Size", stored && bytes(e.size)],
    ["Last use", e.last_use && `${clock(e.last_use)}, ${ago(e.last_use)}`],
    ["To remove it", stored && element("pre", "", `rackcache purge ${e.namespace && `--namespace ${e.namespace} `}'${e.path.replaceAll("'", "%27")}'`)],
  ]);
  fillTable("entry-outputs", ["Output", "Blob", "Size", "State"], (e.outputs ?? []).map((o) => [
    o.name, pathLink(o.path, e.namespace), bytes(o.size), o.present ? "present" : element("span", "bad", "gone"),
  ]));
  fillTable("entry-matches", ["Entry", "Writer", "Written", "Size"], (e.matches ?? []).map((m) => [pathLink(m.path, e.namespace), writer(m), clock(m.written), bytes(m.size)]));
  byId("entry-found").hidden = false;
}

function showSizing({ store, sizing }) {
  const rateBars = (field) => sizing.estimates.map((e) => [
    `${bytes(e.capacity_bytes)}${e.factor === 1 ? ", this box" : ""}`, e[field],
    e[field] === undefined ? "–" : `${(100 * e[field]).toFixed(1)}%${e.settled ? "" : " *"}`, e.factor === 1 ? "hits" : "",
  ]);
  fillBars("size-actions", rateBars("action_hit_rate"));
  fillBars("size-blobs", rateBars("blob_hit_rate"));
  byId("size-note").hidden = sizing.estimates.every((e) => e.settled || e.hit_rate === undefined);
  const most = Math.max(1, ...sizing.evicted_by_age.map((age) => age.objects));
  fillBars("size-ages", sizing.evicted_by_age.map(({ up_to_seconds: bound, objects }) => [
    bound ? `up to ${period(bound)}` : "longer", objects / most, count(objects), bound <= 3 * 3600 ? "misses" : "",
  ]));
  const age = store.evicted_age_seconds;
  replace(byId("size-verdict"), element("span", store.too_small ? "bad" : "quiet", age ? `Unused objects last ${period(age)}; ${verdictOn(store)}.` : "Nothing has been evicted since the start."));
}

async function showUsage(status) {
  const rows = await ask("status/usage");
  for (const [field, nameOf] of [["namespace", namespaceName], ["login", String], ["tool", (tool) => tool || "not known"]]) {
    const sums = [...Map.groupBy(rows, (row) => nameOf(row[field]))].map(([name, group]) => [name, group.reduce((sum, row) => sum + row.stored_bytes, 0)]);
    sums.sort((a, b) => b[1] - a[1]);
    fillBars(`usage-${field}`, sums.slice(0, 8).map(([name, sum]) => [name, sum / sums[0][1], bytes(sum)]));
  }
  fillTable("usage-rows", ["Login", "Namespace", "Tool", "Stored", "Plain", "Objects", "Requests", "Received", "Sent"], rows.map((r) => [
    r.login, namespaceName(r.namespace), r.tool || "–", bytes(r.stored_bytes), bytes(r.plain_bytes), count(r.objects), count(r.requests), bytes(r.received_bytes), bytes(r.sent_bytes),
  ]));
  showSizing(status);
}
