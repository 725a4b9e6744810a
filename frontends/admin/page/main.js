// The URL's fragment names the view and its arguments, as in #build?id=ID.

const refreshMilliseconds = 2000;
const views = { overview: showOverview, builds: showBuilds, build: showBuild, entry: showEntry, usage: showUsage };

function currentView() {
  const [, name, query] = location.hash.match(/^#?([^?]*)\??(.*)/);
  return { name: Object.hasOwn(views, name) ? name : "overview", query: Object.fromEntries(new URLSearchParams(query)) };
}

function showState(ready, text) {
  Object.assign(byId("state"), { className: ready ? "badge ready" : "badge", textContent: text });
}

function showHeader(status) {
  const lost = (status.devices ?? []).filter((d) => d.problem).map((d) => d.name).join(", ");
  showState(status.ready && !lost, status.ready ? `ready${lost && `, but without ${lost}`}` : status.problem);
  byId("about").textContent = `${location.host} · ${status.version} · up for ${period(status.uptime_seconds)}`;
  showSettings(status);
}

function showProblem(name, text) {
  Object.assign(byId("problem"), { hidden: !text, textContent: text });
  // The figures of another build, or of another login, must not pass for this one's.
  byId(name).classList.toggle("failed", Boolean(text));
}

let timer;

async function refresh(entered) {
  clearTimeout(timer);
  const { name, query } = currentView();
  const status = await ask("status", name === "overview" ? { history: 1 } : {}).catch((error) => showState(false, `no answer: ${error.message}`));
  if (status) {
    showHeader(status);
    try {
      await views[name](status, query, entered);
      if (entered || name !== "entry") showProblem(name, "");
    } catch (error) {
      showProblem(name, error.message);
    }
  }
  clearTimeout(timer);
  timer = setTimeout(refresh, refreshMilliseconds, entered && !status);
}

function enter() {
  const { name, query } = currentView();
  Object.keys(views).forEach((view) => { byId(view).hidden = view !== name; });
  document.querySelectorAll("nav a").forEach((a) => { a.ariaCurrent = a.hash.startsWith(`#${name}`) ? "page" : null; });
  byId(name).querySelectorAll("input").forEach((input) => { input.value = query[input.name] ?? ""; });
  refresh(true);
}

document.querySelectorAll("main form").forEach((form) => form.addEventListener("submit", (event) => {
  event.preventDefault();
  const next = hashOf(currentView().name, Object.fromEntries(new FormData(form)));
  if (next === location.hash) enter();
  location.hash = next;
}));

// The token stays in this tab. Without it, an admin could not log in where anyone may read.
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  enter();
});
byId("token").value = sessionStorage.getItem("token") ?? "";
addEventListener("hashchange", enter);
addEventListener("resize", () => { weekShownAt = 0; });
enter();
