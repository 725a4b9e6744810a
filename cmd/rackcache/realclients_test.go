//go:build clients

package main

import (
	"crypto/sha256"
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
func (p *project) fromCondaForge() *project { return p.from("conda/bin") }

// from makes a project run the programs in a folder below .tools.
func (p *project) from(folder string) *project {
	p.programs = absolute(p.t, "../../.tools/"+folder)
	p.variables = append(p.variables, "PATH="+p.programs+":"+os.Getenv("PATH"))
	return p
}

func (p *project) write(name, text string) {
	path := filepath.Join(p.root, name)
	testbed.Must(p.t, os.MkdirAll(filepath.Dir(path), 0o700))
	testbed.Must(p.t, os.WriteFile(path, []byte(text), 0o600))
}

func (p *project) attempt(program string, arguments ...string) (log string, err error) {
	p.t.Helper()
	if p.programs != "" && !filepath.IsAbs(program) {
		program = filepath.Join(p.programs, program)
	}
	testbed.NeedTools(p.t, program)
	cmd := exec.Command(program, arguments...)
	cmd.Dir, cmd.Env = p.root, p.variables
	output, err := cmd.CombinedOutput()
	return string(output), err
}

func (p *project) run(program string, arguments ...string) string {
	p.t.Helper()
	log, err := p.attempt(program, arguments...)
	if err != nil {
		p.t.Fatalf("%s %q: %v\n%s", program, arguments, err, log)
	}
	return log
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

func absolute(t *testing.T, path string) string {
	path, err := filepath.Abs(path)
	testbed.Must(t, err)
	if _, err := os.Stat(path); err != nil {
		testbed.Lacks(t, path+", which make test-clients installs")
	}
	return path
}
