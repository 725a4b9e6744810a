// GitHub's runner sets these just before each JavaScript action, over any other value.
// Node runs this file after that, and before the action.
const box = process.env.RACKCACHE_URL;
for (const name of ["ACTIONS_RESULTS_URL", "ACTIONS_CACHE_URL"]) {
  if (box && process.env[name]) process.env[name] = box.replace(/\/*$/, "/");
}
