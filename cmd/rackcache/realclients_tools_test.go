//go:build clients

package main

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
)

// randomOutput can be repeated only by a cache.
const randomOutput = "mkdir -p out && head -c 2000000 /dev/urandom >out/file"

func TestClientThriftForPython(t *testing.T) {
	const python = "/usr/bin/python3" // Debian's modules are for Debian's own.
	if exec.Command(python, "-c", "import thrift").Run() != nil {
		testbed.Lacks(t, "python3-thrift")
	}
	says(t, testbed.Run(t, python, "testdata/buck.py", serve(t).URL), "ok: compact", "ok: binary", "ok: json")
}

func TestClientGradle(t *testing.T) {
	gradle := func(t *testing.T, flags string) realClient {
		return realClient{
			project: newProject(t, map[string]string{"build.gradle": `
				task salted { inputs.file 'salt'; outputs.file 'copy'; outputs.cacheIf { true }; doLast { file('copy').text = file('salt').text } }
				task noise { dependsOn salted; outputs.file 'out'; outputs.cacheIf { true }; doLast { file('out').text = UUID.randomUUID().toString() } }`}),
			name: "Gradle", script: "rm -f out; gradle --console=plain noise " + flags, output: "out", hit: "noise FROM-CACHE", tls: selfSigned,
			before: map[string]string{"settings.gradle": "buildCache { local { enabled = false } }\n"},
		}
	}
	// Java ignores HOME, so -g names Gradle's.
	t.Run("4", func(t *testing.T) {
		testbed.NeedTools(t, "gradle")
		c := gradle(t, "-g home --no-daemon")
		c.edits = []string{"allowInsecureProtocol = true", ""}
		c.worksInEveryRole()
	})
	t.Run("9", func(t *testing.T) {
		c := gradle(t, "-g home")
		c.fromCondaForge()
		c.edits = []string{"  push = ", "  useExpectContinue = true\n  push = "}
		t.Cleanup(c.stopGradle)
		c.worksInEveryRole()

		c.remove("settings.gradle")
		c.name, c.before["settings.gradle.kts"] = "Gradle with Kotlin", "buildCache { local { isEnabled = false } }\n"
		c.worksInEveryRole()
	})
}

// stopGradle also waits for the daemons, which go on writing to their home after --stop returns.
func (p *project) stopGradle() {
	p.run("gradle", "-g", "home", "--stop")
	logs, err := filepath.Glob(filepath.Join(p.root, "home/daemon/*/daemon-*.out.log"))
	testbed.Must(p.t, err)
	for _, log := range logs {
		pid := strings.TrimSuffix(strings.TrimPrefix(filepath.Base(log), "daemon-"), ".out.log")
		testbed.Eventually(p.t, "Gradle's daemon has ended", func() bool {
			command, _ := os.ReadFile("/proc/" + pid + "/cmdline") // It is empty for a zombie too.
			return len(command) == 0
		})
	}
}

const (
	cSource = "long f(void) { return 1; }\n"
	saltedC = `echo "char *salt = \"$(cat salt)\";" >salt.c` + "\n"
)

func unusedPort(t *testing.T) string {
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	testbed.Must(t, err)
	defer listener.Close()
	return strconv.Itoa(listener.Addr().(*net.TCPAddr).Port)
}

func TestClientCcache(t *testing.T) {
	testbed.NeedTools(t, "ccache", "gcc", "socat")
	for layout, path := range map[string]string{"its own": "/kv/ccache", "Bazel's": "|layout=bazel"} {
		t.Run(layout, func(t *testing.T) {
			port := unusedPort(t)
			realClient{
				project: newProject(t, map[string]string{"a.c": cSource}, "CCACHE_DIR=local", "PORT="+port),
				name:    "ccache", output: "a.o", hit: "remote_storage_hit\t1",
				script: saltedC + `COMMANDS
					if [ -n "$!" ]; then trap "kill $!" EXIT; socat -u /dev/null TCP4:127.0.0.1:$PORT,retry=200,interval=0.05; fi
					rm -rf local a.o; ccache gcc -c salt.c; ccache gcc -c a.c; ccache --print-stats`,
				edits: []string{"18079", port, "/kv/ccache", path + "|connect-timeout=5000"}, // The default is too short for a busy machine.
			}.worksInEveryRole()
		})
	}
}

func newSccache(t *testing.T) realClient {
	return realClient{
		project: newProject(t, map[string]string{"a.c": cSource}, "SCCACHE_SERVER_UDS="+filepath.Join(t.TempDir(), "s"), "SCCACHE_IDLE_TIMEOUT=30").fromCondaForge(),
		name:    "sccache", output: "a.o", hit: `"cache_hits":{"counts":{"C/C++":1}`, failsWhileDown: true, failsWithoutLogin: true,
		// A miss is counted once its upload has ended.
		script: saltedC + `rm -f a.o; sccache gcc -c salt.c -o salt.o; sccache gcc -c a.c -o a.o
			for _ in $(seq 100); do
				sccache --show-stats --stats-format=json >stats
				node -e 's = JSON.parse(fs.readFileSync("stats")).stats; process.exit(s.cache_writes + s.cache_write_errors < s.cache_misses.counts["C/C++"] ? 1 : 0)' && break
			done
			cat stats; sccache --stop-server`,
	}
}

func TestClientSccache(t *testing.T) { newSccache(t).worksInEveryRole() }

func TestClientMoon(t *testing.T) {
	for api, c := range map[string]struct{ edits, evidence []string }{
		"grpc": {nil, []string{`method="BatchUpdateBlobs",code="OK"`, `method="BatchReadBlobs",code="OK"`, `method="Write",code="OK"`, `method="Read",code="OK"`}},
		"http": {[]string{"host: 'grpc", "api: http\n  host: 'http"}, []string{`frontend="bazel",method="PUT",code="200"`}},
	} {
		t.Run(api, func(t *testing.T) {
			testbed.NeedTools(t, "moon")
			p := newProject(t, map[string]string{
				".gitignore": ".moon/cache\nout\n",
				"app/in":     "input",
				"app/moon.yml": "tasks: {salted: {inputs: [/salt], outputs: [copy], script: 'cp ../salt copy'}, " +
					"make: {inputs: [in], outputs: [out], script: 'mkdir -p out; cp in out/small; head -c 6000000 /dev/urandom >out/large'}}",
			}, "PROTO_OFFLINE=1", "MOON_TELEMETRY=false", "MOON_TOOLCHAIN_FORCE_GLOBALS=true")
			p.commit()
			realClient{
				project: p, name: "moon", script: "rm -rf .moon/cache app/out; moon run app:salted app:make", output: "app/out", hit: "cached from remote",
				before: map[string]string{".moon/workspace.yml": "projects: [app]\ntelemetry: false\n"}, edits: c.edits, evidence: c.evidence, hashesSettings: true,
			}.worksInEveryRole()
		})
	}
}

func newTurborepo(t *testing.T) realClient {
	testbed.NeedTools(t, "turbo")
	p := newProject(t, map[string]string{
		".gitignore":        "out\n.turbo\nnode_modules\n",
		"package.json":      `{"name": "app", "packageManager": "npm@10.0.0", "scripts": {"salted": "true", "build": "` + randomOutput + `"}}`,
		"package-lock.json": `{"name": "app", "lockfileVersion": 3, "packages": {"": {"name": "app"}}}`,
		"turbo.json":        `{"remoteCache": {"signature": true}, "tasks": {"salted": {"inputs": ["salt"]}, "build": {"inputs": ["package.json"], "outputs": ["out/**"]}}}`,
	}, "TURBO_REMOTE_CACHE_SIGNATURE_KEY="+strings.Repeat("k", 32), "TURBO_TELEMETRY_DISABLED=1", "TURBO_NO_UPDATE_NOTIFIER=1", "npm_config_update_notifier=false")
	p.commit()
	return realClient{project: p, name: "Turborepo", script: "rm -rf out .turbo/cache; turbo run salted build", output: "out", hit: "cache hit"}
}

func TestClientTurborepo(t *testing.T) {
	for _, preflight := range []string{"0", "1"} {
		t.Run("preflight="+preflight, func(t *testing.T) {
			c := newTurborepo(t)
			c.variables = append(c.variables, "TURBO_PREFLIGHT="+preflight)
			c.worksInEveryRole()
		})
	}
}

func TestClientTurborepoLinks(t *testing.T) {
	c, l := newTurborepo(t), newLogins(t)
	b := serve(t, "--auth-file", l.path)
	c.succeeds(b, "writers", l.writer)
	stored := c.outputs("out")

	c.variables = append(c.variables, "TURBO_API="+b.URL, "TURBO_TOKEN="+l.reader)
	c.write("home/turborepo/config.json", `{"token": "`+l.reader+`"}`)
	c.variables = append(c.variables, "XDG_CONFIG_HOME="+filepath.Join(c.root, "home"))
	c.run("turbo", "link", "--yes", "--scope", "team")
	c.remove("out", ".turbo/cache")
	says(t, c.run("turbo", "run", "build"), "cache hit")
	c.outputs("out").equal(t, stored)
}

// withPackages lets a project import the npm packages in a folder below .tools.
func (p *project) withPackages(folder string) *project {
	testbed.Must(p.t, os.Symlink(absolute(p.t, "../../.tools/"+folder), filepath.Join(p.root, "node_modules")))
	return p
}

func newNx(t *testing.T, packages, command string) realClient {
	p := newProject(t, map[string]string{
		".gitignore":   "out\n.nx\nnode_modules\n",
		"package.json": `{"name": "workspace"}`,
		"nx.json":      `{"analytics": false, "neverConnectToCloud": false}`,
		"app/project.json": `{"name": "app", "targets": {"salted": {"cache": true, "inputs": ["{workspaceRoot}/salt"], "command": "true"},
			"build": {"cache": true, "dependsOn": ["salted"], "inputs": [], "outputs": ["{workspaceRoot}/out"], "command": "` + command + `"}}}`,
	}, "NX_DAEMON=false", "NX_USE_LOCAL=true", "NX_NO_CLOUD=true", "NX_TUI=false", "NX_ISOLATE_PLUGINS=false", "npm_config_update_notifier=false").withPackages(packages)
	p.commit()
	return realClient{project: p, name: "Nx", script: "rm -rf out .nx ~/.nx; node_modules/.bin/nx run app:build", output: "out", hit: "[remote cache]"}
}

func TestClientNx(t *testing.T) {
	t.Parallel()
	for version, packages := range map[string]string{"22": "node_modules", "24": "nx24/node_modules"} {
		t.Run(version, func(t *testing.T) {
			t.Parallel() // Nx 24 mostly waits while the box is down.
			c := newNx(t, packages, randomOutput)
			c.failsWhileDown, c.failsWithoutLogin = version == "22", true
			c.worksInEveryRole()

			b := serve(t, append(newDisk(t, "16MiB"), "--access-log")...)
			newNx(t, packages, "head -c 20000000 /dev/urandom >out").succeeds(b, "writers", unset)
			b.awaitLog("status=403")
		})
	}
}

func newGo(t *testing.T) realClient {
	p := newProject(t, map[string]string{"go.mod": "module app\n", "lib/lib.go": "package lib\nfunc F() int { return 1 }\n"},
		"GOTOOLCHAIN=local", "GOPROXY=off", "CGO_ENABLED=0", "RACKCACHE_DIR="+t.TempDir(), "PATH="+filepath.Dir(program)+":"+os.Getenv("PATH"))
	p.run("go", "telemetry", "off")
	return realClient{
		project: p, name: "Go", output: "lib.a", hit: "lib was not compiled", tls: selfSigned,
		script: `rm -rf "$RACKCACHE_DIR" lib.a; echo "package salted // $(cat salt)" >salted.go; go build .
			go build -x -o lib.a ./lib 2>log; grep -q '/compile -o' log || echo lib was not compiled`,
	}
}

func TestClientGo(t *testing.T) { newGo(t).worksInEveryRole() }

func TestClientGoFillsAnEmptyBox(t *testing.T) {
	c := newGo(t)
	c.write("app.go", `package app; import (_ "container/list"; _ "math/bits"; _ "unicode/utf8")`)
	// The program for macOS and Windows is the same code.
	helper := filepath.Join(t.TempDir(), "rackcache")
	testbed.Run(t, "go", "build", "-o", helper, "./helper")
	c.variables = append(c.variables, "PATH="+filepath.Dir(helper)+":"+os.Getenv("PATH"))
	c.script = `go build -x .; cp "$(go list -export -f {{.Export}} .)" app`
	first, second := serve(t), serve(t)
	compiles := func(b box) bool { return strings.Contains(c.succeeds(b, "writers", unset), "/compile -o") }
	if !compiles(first) || compiles(second) {
		t.Fatal("only the first build must compile")
	}
	built := c.outputs("app")

	c.script = `rm -rf "$RACKCACHE_DIR"; ` + c.script
	if compiles(second) {
		t.Fatal("the warm directory did not fill the second box")
	}
	c.outputs("app").equal(t, built)
}

func TestClientNix(t *testing.T) {
	testbed.NeedTools(t, "nix", "nix-build")
	p := newProject(t, map[string]string{"default.nix": `derivation {
		name = "noise"; system = builtins.currentSystem; builder = "/bin/sh"; args = [ "-c" "/usr/bin/head -c 2000000 /dev/urandom >$out" ]; }`})
	state := t.TempDir()
	p.variables = append(p.variables, "NIX_CONF_DIR="+p.root, "NIX_STORE_DIR="+state+"/store", "NIX_STATE_DIR="+state+"/state", "NIX_LOG_DIR="+state+"/log")
	p.run("nix-store", "--generate-binary-cache-key", "rackcache-1", "nix.secret", "nix.public")
	public, err := os.ReadFile(filepath.Join(p.root, "nix.public"))
	testbed.Must(t, err)
	realClient{
		project: p, name: "Nix", output: "out", hit: "copying path '" + state + "/store/",
		script: `rm -rf out ~/.cache "$NIX_STATE_DIR" "$NIX_STORE_DIR"
			[ ! -e etc/nix/netrc ] || { sed "s/TOKEN/$RACKCACHE_TOKEN/" etc/nix/netrc >netrc; rm -r etc; }
			nix-build; cp result out; { :
			COMMANDS
			} >/dev/null 2>&1; rm -f netrc`,
		before: map[string]string{"nix.conf": "substituters =\nsandbox = false\nbuild-users-group =\ndownload-attempts = 1\nnetrc-file = " + p.root + "/netrc\n"},
		edits:  []string{"PUBLIC_KEY", string(public)},
	}.worksInEveryRole()
}

func TestClientPlease(t *testing.T) {
	realClient{
		project: newProject(t, map[string]string{"BUILD": `
genrule(name = "salted", srcs = ["salt"], outs = ["copy"], cmd = "cp $SRC $OUT")
genrule(name = "noise", outs = ["noise"], cmd = "head -c 2000000 /dev/urandom >$OUT; touch $HOME/../../compiled")
`}).from("conda-bazel7/bin"),
		name: "Please", output: "plz-out/gen/noise", hit: "noise was not built",
		script: "rm -rf plz-out; plz --noupdate -p build //:salted //:noise; [ -e plz-out/compiled ] || echo noise was not built",
		before: map[string]string{".plzconfig": "[please]\nselfupdate = false\n[cache]\ndir =\nhttpretry = 0\n"},
	}.worksInEveryRole()
}
