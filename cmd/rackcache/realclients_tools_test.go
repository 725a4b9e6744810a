//go:build clients

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
)

func absolute(t *testing.T, path string) string {
	path, err := filepath.Abs(path)
	testbed.Must(t, err)
	if _, err := os.Stat(path); err != nil {
		testbed.Lacks(t, path+", which make test-clients installs")
	}
	return path
}

// withPackages lets a project import the npm packages that are installed for the tests.
func (p *project) withPackages() *project {
	testbed.Must(p.t, os.Symlink(absolute(p.t, "../../.tools/node_modules"), filepath.Join(p.root, "node_modules")))
	return p
}

// rebuilds runs a command, removes its outputs and local state, and runs it again.
// The outputs are random, so only a cache can repeat them.
func (p *project) rebuilds(output string, state []string, command ...string) (secondLog string) {
	p.t.Helper()
	p.run(command[0], command[1:]...)
	built := p.outputs(output)
	p.remove(append(state, output)...)
	secondLog = p.run(command[0], command[1:]...)
	p.outputs(output).equal(p.t, built)
	return secondLog
}

const randomOutput = "mkdir -p out && head -c 2000000 /dev/urandom >out/file"

func TestClientThriftForPython(t *testing.T) {
	const python = "/usr/bin/python3" // Debian's modules are for Debian's own.
	if exec.Command(python, "-c", "import thrift").Run() != nil {
		testbed.Lacks(t, "python3-thrift")
	}
	says(t, testbed.Run(t, python, "testdata/buck.py", serve(t).URL), "ok: compact", "ok: binary", "ok: json")
}

func TestClientActionsCache(t *testing.T) {
	b := serve(t, newDisk(t, "1GiB")...)
	for version, c := range map[string]struct {
		variables []string
		mebibytes int
		evidence  string
	}{
		"v1": {[]string{"ACTIONS_CACHE_URL=" + b.URL + "/"}, 70, `method="PATCH",code="204"} 3`},
		"v2": {[]string{"ACTIONS_CACHE_SERVICE_V2=true", "ACTIONS_RESULTS_URL=" + b.URL + "/"}, 140, `method="PUT",code="201"} 4`},
	} {
		p := newProject(t, map[string]string{
			"data/file": string(testbed.Content(1, c.mebibytes*testbed.MiB)),
			"save.mjs":  `import * as cache from '@actions/cache'; console.log('id', await cache.saveCache(['data'], process.argv[2]));`,
			"load.mjs":  `import * as cache from '@actions/cache'; console.log('hit', await cache.restoreCache(['data'], 'absent', [process.argv[2]]));`,
		}, append(c.variables, "RUNNER_TEMP="+t.TempDir(), "ACTIONS_RUNTIME_TOKEN=any")...).withPackages()
		saved := p.outputs("data")
		says(t, p.run("node", "load.mjs", version), "hit undefined")
		if log := p.run("node", "save.mjs", version+"-key"); strings.Contains(log, "::warning") || strings.Contains(log, "id -1") {
			t.Fatal(log)
		}
		says(t, p.run("node", "save.mjs", version+"-key"), "id -1", "another job may be creating this cache")
		p.remove("data")
		says(t, p.run("node", "load.mjs", version), "hit "+version+"-key")
		p.outputs("data").equal(t, saved)
		b.Get("/metrics").Is(200, c.evidence)
	}
}

func TestClientBuildKit(t *testing.T) {
	logins := newLogins(t)
	b := serve(t, append(newDisk(t, "1GiB"), "--auth-file", logins.path)...)
	for _, version := range []string{"v1", "v2"} {
		says(t, testbed.Run(t, "go", "run", "-C", "testdata/buildkit", ".", "transfer", b.URL+"/", logins.writer, version), "ok: the newest index is found")
	}
}

func TestClientGradle(t *testing.T) {
	logins := newLogins(t)
	gradle := func(t *testing.T, setting string) *project {
		return newProject(t, map[string]string{
			"settings.gradle": fmt.Sprintf(`buildCache {
				local { enabled = false }
				remote(HttpBuildCache) { url = '%s/kv/gradle/'; push = true; credentials { username = 'ci'; password = '%s' }; %s }
			}`, serve(t, "--auth-file", logins.path).URL, logins.writer, setting),
			"build.gradle": `task noise { outputs.file 'out/file'; outputs.cacheIf { true }; doLast { file('out/file').text = UUID.randomUUID().toString() } }`,
		})
	}
	rebuilds := func(p *project) {
		says(p.t, p.rebuilds("out", []string{".gradle", "home"}, "gradle", "--no-daemon", "--build-cache", "-g", "home", "noise"), "FROM-CACHE")
	}
	t.Run("4", func(t *testing.T) { rebuilds(gradle(t, "")) })
	t.Run("9", func(t *testing.T) {
		rebuilds(gradle(t, "allowInsecureProtocol = true; useExpectContinue = true").fromCondaForge())
	})
}

func TestClientSccache(t *testing.T) {
	logins := newLogins(t)
	for storage, settings := range map[string]string{
		"WebDAV":     "SCCACHE_WEBDAV_ENDPOINT=BOX/kv/sccache SCCACHE_WEBDAV_TOKEN=TOKEN",
		"Actions v1": "SCCACHE_GHA_ENABLED=on ACTIONS_RUNTIME_TOKEN=TOKEN ACTIONS_CACHE_URL=BOX/",
		"Actions v2": "SCCACHE_GHA_ENABLED=on ACTIONS_RUNTIME_TOKEN=TOKEN ACTIONS_RESULTS_URL=BOX/ ACTIONS_CACHE_SERVICE_V2=true",
	} {
		t.Run(storage, func(t *testing.T) {
			b := serve(t, "--auth-file", logins.path)
			variables := strings.Fields(strings.NewReplacer("BOX", b.URL, "TOKEN=TOKEN", "TOKEN="+logins.writer).Replace(settings))
			p := newProject(t, map[string]string{"a.c": "long f(void) { return 1; }\n"},
				append(variables, "SCCACHE_SERVER_UDS="+filepath.Join(t.TempDir(), "s"), "SCCACHE_IDLE_TIMEOUT=30")...).fromCondaForge()
			compile := func(outcome string) outputs {
				p.remove("a.o")
				p.run("sccache", "gcc", "-c", "a.c", "-o", "a.o")
				defer p.run("sccache", "--stop-server")
				testbed.Eventually(t, "sccache counts "+outcome, func() bool {
					return strings.Contains(p.run("sccache", "--show-stats", "--stats-format=json"), outcome)
				})
				return p.outputs("a.o")
			}
			built := compile(`"cache_writes":1`)
			compile(`"cache_hits":{"counts":{"C/C++":1}`).equal(t, built)
		})
	}
}

func TestClientTurborepo(t *testing.T) {
	logins := newLogins(t)
	b := serve(t, "--auth-file", logins.path)
	p := newProject(t, map[string]string{
		".gitignore":        "out\n.turbo\nnode_modules\n",
		"package.json":      `{"name": "app", "packageManager": "npm@10.0.0", "scripts": {"build": "` + randomOutput + `"}}`,
		"package-lock.json": `{"name": "app", "lockfileVersion": 3, "packages": {"": {"name": "app"}}}`,
		"turbo.json":        `{"remoteCache": {"signature": true}, "tasks": {"build": {"outputs": ["out/**"]}}}`,
	}, "TURBO_API="+b.URL, "TURBO_TEAM=team", "TURBO_TOKEN="+logins.writer, "TURBO_REMOTE_CACHE_SIGNATURE_KEY="+strings.Repeat("k", 32),
		"TURBO_TELEMETRY_DISABLED=1", "TURBO_NO_UPDATE_NOTIFIER=1", "npm_config_update_notifier=false")
	p.commit()
	says(t, p.rebuilds("out", []string{".turbo"}, "turbo", "run", "build"), "cache hit")
}

func TestClientNx(t *testing.T) {
	logins := newLogins(t)
	b := serve(t, "--auth-file", logins.path)
	p := newProject(t, map[string]string{
		".gitignore":       "out\n.nx\nnode_modules\n",
		"package.json":     `{"name": "workspace"}`,
		"nx.json":          `{"analytics": false, "neverConnectToCloud": false}`,
		"app/project.json": `{"name": "app", "targets": {"build": {"cache": true, "outputs": ["{workspaceRoot}/out"], "command": "` + randomOutput + `"}}}`,
	}, "NX_SELF_HOSTED_REMOTE_CACHE_SERVER="+b.URL, "NX_SELF_HOSTED_REMOTE_CACHE_ACCESS_TOKEN="+logins.writer,
		"NX_DAEMON=false", "NX_USE_LOCAL=true", "NX_NO_CLOUD=true", "NX_TUI=false", "npm_config_update_notifier=false").withPackages()
	p.commit()
	says(t, p.rebuilds("out", []string{".nx"}, "nx", "run", "app:build"), "remote cache")
}

func TestClientGo(t *testing.T) {
	b, state := serve(t), t.TempDir()
	p := newProject(t, map[string]string{"go.mod": "module app\n", "main.go": `package main; import "fmt"; func main() { fmt.Println() }`},
		"GOTOOLCHAIN=local", "GOPROXY=off", "CGO_ENABLED=0", fmt.Sprintf("GOCACHEPROG=%s gocacheprog --url %s --dir %s", program, b.URL, state))
	p.run("go", "telemetry", "off")
	compiles := regexp.MustCompile(`/compile -o`)
	build := func() bool {
		testbed.Must(t, os.RemoveAll(state))
		p.remove("app")
		return compiles.MatchString(p.run("go", "build", "-x", "."))
	}
	first, built := build(), p.outputs("app")
	if second := build(); !first || second {
		t.Fatalf("the first build compiled: %v; the second: %v", first, second)
	}
	p.outputs("app").equal(t, built)

	b.stop()
	if !build() {
		t.Fatal("without the box nothing was compiled")
	}
	p.outputs("app").equal(t, built)
}

func TestClientBazelLogsIn(t *testing.T) {
	p, logins := newBazelProject(t), newLogins(t)
	b := serve(t, "--auth-file", logins.path)
	says(t, p.build("grpc://"+b.Address, "--remote_header=authorization=Bearer "+logins.writer), "4 local")
	for _, scheme := range []string{"grpc://", "http://"} {
		p.onlyHits(scheme+"laptop:"+logins.reader+"@"+b.Address, "--noremote_upload_local_results")
	}
}
