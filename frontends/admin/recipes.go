package admin

import "strings"

// A recipe is the lines that point one client at a box.
type recipe struct {
	Client string `json:"client"`
	Where  string `json:"where"`
	Lines  string `json:"lines"`
}

var recipes = []recipe{
	{"Bazel", ".bazelrc", "build --remote_cache={grpc}"},
	{"Buck", ".buckconfig", "[cache]\nmode = thrift_over_http\nhttp_url = {http}\nhybrid_thrift_endpoint = /hybrid_thrift"},
	{"moon", ".moon/workspace.yml", "remote:\n  host: '{grpc}'"},
	{"GitHub Actions", "the runner's environment", "ACTIONS_RESULTS_URL={http}/\nACTIONS_CACHE_URL={http}/"},
	{"Gradle", "settings.gradle", "buildCache { remote(HttpBuildCache) {\n  url = '{http}/kv/gradle/'\n  push = true\n  allowInsecureProtocol = true\n} }"},
	{"Maven", ".mvn/maven.config", "-Dmaven.build.cache.remote.url={http}/kv/maven\n-Dmaven.build.cache.remote.enabled=true\n-Dmaven.build.cache.remote.save.enabled=true"},
	{"ccache", "the environment", "CCACHE_REMOTE_STORAGE={http}/kv/ccache"},
	{"sccache", "the environment", "SCCACHE_WEBDAV_ENDPOINT={http}/kv/sccache"},
	{"Turborepo", "the environment", "TURBO_API={http}\nTURBO_TEAM=team\nTURBO_TOKEN=any"},
	{"Nx", "the environment", "NX_SELF_HOSTED_REMOTE_CACHE_SERVER={http}"},
	{"Go", "the environment", `GOCACHEPROG="rackcache gocacheprog --url {http}"`},
	{"S3 reads", "a shell", "curl -H 'Range: bytes=0-1023' {http}/fetch/BUCKET/KEY"},
}

func recipesFor(baseURL string) []recipe {
	fill := strings.NewReplacer("{http}", baseURL, "{grpc}", "grpc"+strings.TrimPrefix(baseURL, "http"))
	filled := make([]recipe, len(recipes))
	for i, r := range recipes {
		filled[i] = recipe{r.Client, r.Where, fill.Replace(r.Lines)}
	}
	return filled
}
