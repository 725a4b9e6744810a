//go:build clients

package main

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"rackcache/blockdev/testbed"
)

// A project is a directory in which a real client builds, with a home of its own.
type project struct {
	t         *testing.T
	root      string
	variables []string
	// programs, if set, is where the client is, in place of PATH.
	programs string
}

func newProject(t *testing.T, files map[string]string, variables ...string) *project {
	p := &project{t: t, root: t.TempDir()}
	p.variables = append([]string{"PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir(), "LANG=C.UTF-8", "DO_NOT_TRACK=1"}, variables...)
	for name, text := range files {
		p.write(name, text)
	}
	return p
}

// fromCondaForge makes a project run conda-forge's build of its client, which is newer than Debian's.
func (p *project) fromCondaForge() *project {
	p.programs = absolute(p.t, "../../.tools/conda/bin")
	p.variables = append(p.variables, "PATH="+p.programs+":"+os.Getenv("PATH"))
	return p
}

func (p *project) write(name, text string) {
	path := filepath.Join(p.root, name)
	testbed.Must(p.t, os.MkdirAll(filepath.Dir(path), 0o700))
	testbed.Must(p.t, os.WriteFile(path, []byte(text), 0o600))
}

func (p *project) run(program string, arguments ...string) string {
	p.t.Helper()
	if p.programs != "" {
		program = filepath.Join(p.programs, program)
	}
	testbed.NeedTools(p.t, program)
	cmd := exec.Command(program, arguments...)
	cmd.Dir, cmd.Env = p.root, p.variables
	output, err := cmd.CombinedOutput()
	if err != nil {
		p.t.Fatalf("%s %q: %v\n%s", program, arguments, err, output)
	}
	return string(output)
}

func (p *project) commit() {
	p.run("git", "init", "-q")
	p.run("git", "add", "-A")
	p.run("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-qm", "test")
}

func (p *project) remove(names ...string) {
	for _, name := range names {
		testbed.Must(p.t, os.RemoveAll(filepath.Join(p.root, name)))
	}
}

// outputs are files' hashes by their paths.
type outputs map[string][sha256.Size]byte

func (p *project) outputs(names ...string) outputs {
	p.t.Helper()
	found, root := outputs{}, os.DirFS(p.root)
	for _, name := range names {
		testbed.Must(p.t, fs.WalkDir(root, name, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			content, err := fs.ReadFile(root, path)
			found[path] = sha256.Sum256(content)
			return err
		}))
	}
	return found
}

func (o outputs) equal(t *testing.T, want outputs) {
	t.Helper()
	if len(want) == 0 || !maps.Equal(o, want) {
		t.Fatalf("the outputs are %x, want %x", o, want)
	}
}

func TestClientCcache(t *testing.T) {
	b := serve(t)
	for _, storage := range []string{b.URL + "|layout=bazel", b.URL + "/kv/ccache"} {
		p := newProject(t, map[string]string{"a.c": "long f(void) { return 1; }\n"}, "CCACHE_DIR=local", "CCACHE_REMOTE_STORAGE="+storage+"|connect-timeout=5000")
		p.run("ccache", "gcc", "-c", "a.c")
		built := p.outputs("a.o")
		p.remove("local", "a.o")
		p.run("ccache", "gcc", "-c", "a.c")
		says(t, p.run("ccache", "--print-stats"), "remote_storage_hit\t1", "remote_storage_error\t0")
		p.outputs("a.o").equal(t, built)
	}
}

func TestClientMoon(t *testing.T) {
	for api, evidence := range map[string][]string{
		"grpc": {`method="BatchUpdateBlobs",code="OK"`, `method="BatchReadBlobs",code="OK"`, `method="Write",code="OK"`, `method="Read",code="OK"`},
		"http": {`frontend="bazel",method="PUT",code="200"`},
	} {
		t.Run(api, func(t *testing.T) {
			b := serve(t)
			p := newProject(t, map[string]string{
				".gitignore": ".moon/cache\nout\n",
				".moon/workspace.yml": fmt.Sprintf("{projects: [app], telemetry: false, remote: "+
					"{api: %[1]s, host: '%[1]s://%s', cache: {compression: zstd, instanceName: moon-test}}}", api, b.Address),
				"app/in": "input",
				"app/moon.yml": "tasks: {make: {inputs: [in], outputs: [out], " +
					"script: 'mkdir -p out; cp in out/small; head -c 6000000 /dev/urandom >out/large'}}",
			}, "PROTO_OFFLINE=1", "MOON_TELEMETRY=false", "MOON_TOOLCHAIN_FORCE_GLOBALS=true")
			p.commit()
			p.run("moon", "run", "app:make")
			built := p.outputs("app/out")
			p.remove(".moon/cache", "app/out")
			says(t, p.run("moon", "run", "app:make"), "cached from remote")
			p.outputs("app/out").equal(t, built)
			b.Get("/metrics").Is(200, evidence...)
		})
	}
}
