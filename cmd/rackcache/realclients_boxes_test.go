//go:build clients

package main

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
)

// A fleet is three boxes behind a program that has one address for them all.
type fleet struct {
	servertest.Client
	boxes []box
}

func freeAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testbed.Must(t, err)
	testbed.Must(t, listener.Close())
	return listener.Addr().String()
}

func awaitListener(t *testing.T, p *process, address string) {
	t.Helper()
	testbed.Eventually(t, p.cmd.Path+" listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return p.exited() || err == nil && conn.Close() == nil
	})
	if p.exited() {
		t.Fatal(p.log)
	}
}

// newFleet runs a shipped configuration, with only its addresses changed to loopback. Its
// file is the front's last argument.
func newFleet(t *testing.T, front []string, configuration, port string, arguments ...string) fleet {
	r := fleet{Client: servertest.NewClient(t, freeAddress(t))}
	for i := range 3 {
		r.boxes = append(r.boxes, serve(t, arguments...))
		configuration = strings.ReplaceAll(configuration, fmt.Sprintf("192.0.2.%d:8080", i+1), r.boxes[i].Address)
	}
	if strings.Count(configuration, port) != 1 || strings.Contains(configuration, "192.0.2.") {
		t.Fatalf("some addresses are not those of the test:\n%s", configuration)
	}
	file := filepath.Join(t.TempDir(), "configuration")
	testbed.Must(t, os.WriteFile(file, []byte(strings.Replace(configuration, port, r.Address, 1)), 0o600))
	awaitListener(t, launch(t, exec.Command(front[0], append(front[1:], file)...)), r.Address)
	return r
}

// behindHAProxy adds some words to the shipped configuration's bind line.
func behindHAProxy(t *testing.T, bind ...string) fleet {
	testbed.NeedTools(t, "haproxy")
	configuration, err := os.ReadFile("../../packaging/haproxy.cfg")
	testbed.Must(t, err)
	bound := strings.Replace(string(configuration), "bind :8080", "bind :8080 "+strings.Join(bind, " "), 1)
	return newFleet(t, []string{"haproxy", "-db", "-f"}, bound, ":8080", newRealS3(t).origin(), "--trusted-proxy", "127.0.0.1/32")
}

func (r fleet) living() []box { return slices.DeleteFunc(slices.Clone(r.boxes), box.exited) }

func (r fleet) awaitBuckets() {
	for _, b := range r.living() {
		b.awaitBuckets()
	}
}

var lookups = regexp.MustCompile(`(?m)^rackcache_lookups_total\{.*\} [1-9].*$`)

// usedBy returns the boxes that some work looks things up on.
func (r fleet) usedBy(work func()) (used []box) {
	counts := func(b box) string { return fmt.Sprint(lookups.FindAllString(string(b.Get("/metrics").Body), -1)) }
	before := map[string]string{}
	for _, b := range r.living() {
		before[b.Address] = counts(b)
	}
	work()
	return slices.DeleteFunc(r.living(), func(b box) bool { return counts(b) == before[b.Address] })
}

// chainRules make steps whose output is random, and a gate that waits until a file exists.
const chainRules = `def _step(ctx):
    out = ctx.actions.declare_file(ctx.label.name + ".out")
    ctx.actions.run_shell(inputs = ctx.files.after, outputs = [out], arguments = [out.path], command = ctx.attr.command,
        execution_requirements = {"no-cache": ""} if ctx.label.name == "gate" else {})
    return [DefaultInfo(files = depset([out]))]

step = rule(_step, attrs = {"after": attr.label_list(), "command": attr.string(default = "head -c 300000 /dev/urandom >$1")})

def chain(signals):
    early, late = ["early%d" % i for i in range(10)], ["late%d" % i for i in range(10)]
    [step(name = name) for name in early]
    step(name = "gate", after = early, command = "touch %s/reached; until test -e %s/open; do sleep 0.05; done; echo >$1" % (signals, signals))
    [step(name = name, after = early + ["gate"]) for name in late]
`

func TestClientBazelBehindHAProxy(t *testing.T) {
	for scheme, newProject := range map[string]func(*testing.T) bazelProject{
		"http": newBazelProject,
		"grpc": func(t *testing.T) bazelProject { return newModulesProject(t, bazel9, "sha256") },
	} {
		t.Run(scheme, func(t *testing.T) {
			r, p, signals := behindHAProxy(t), newProject(t), t.TempDir()
			p.write("chain/chain.bzl", chainRules)
			p.write("chain/BUILD", fmt.Sprintf("load(':chain.bzl', 'chain')\nchain(%q)\n", signals))
			open := func() { testbed.Must(t, os.WriteFile(filepath.Join(signals, "open"), nil, 0o600)) }
			build := func(flags ...string) string {
				p.run(p.bazel, "clean")
				return p.run(p.bazel, append([]string{"build", "//chain:all", "--remote_cache=" + scheme + "://" + r.Address}, flags...)...)
			}
			// killDuring kills the box that a build has used, once the build has reached its gate.
			killDuring := func(flags ...string) (log string) {
				testbed.Must(t, os.RemoveAll(signals))
				testbed.Must(t, os.Mkdir(signals, 0o700))
				var killer sync.WaitGroup
				defer killer.Wait()
				counted := make(chan struct{})
				killer.Go(func() {
					defer open()
					used := r.usedBy(func() {
						close(counted)
						testbed.Eventually(t, "the build is halfway", func() bool { _, err := os.Stat(filepath.Join(signals, "reached")); return err == nil })
					})
					if len(used) != 1 {
						t.Errorf("one build has used %d boxes", len(used))
					}
					for _, b := range used {
						b.kill()
					}
				})
				<-counted
				return build(flags...)
			}

			open()
			says(t, build(), "21 local")
			built := p.outputs("bazel-bin/chain/late0.out", "bazel-bin/chain/early0.out")
			r.awaitBuckets()
			says(t, killDuring("--remote_header=X-Cache-Group=repository"), "20 remote cache hit")
			p.outputs("bazel-bin/chain/late0.out", "bazel-bin/chain/early0.out").equal(t, built)
			// A build that uploads finishes too.
			says(t, killDuring("--remote_default_exec_properties=cold=1"), "21 local")
			if len(r.living()) != 1 {
				t.Fatalf("%d boxes are left", len(r.living()))
			}
		})
	}
}

func TestClientSignedURLsWhereHAProxyEndsTLS(t *testing.T) {
	path, authorities := filepath.Join(t.TempDir(), "served.pem"), x509.NewCertPool()
	authorities.AddCert(writeCertificate(t, path).Leaf)
	r := behindHAProxy(t, "ssl crt", path, "alpn h2,http/1.1")
	r.URL, r.HTTP = "https://"+r.Address, &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: authorities}}}
	r.Do("POST", twirp+"CreateCacheEntry", []byte(`{"key":"k","version":"v"}`),
		"X-Forwarded-Proto: http", "X-Forwarded-Host: other.example", "X-Forwarded-Prefix: /other").Is(200, `"`+r.URL+"/upload/")
}

func TestClientActionsAndCcacheBehindHAProxy(t *testing.T) {
	r, sources := behindHAProxy(t), map[string]string{}
	for i := range 12 {
		sources[fmt.Sprintf("f%d.c", i)] = fmt.Sprintf("long f(void) { return %d; }\n", i)
	}
	c := newProject(t, sources, "CCACHE_DIR=local", "CCACHE_REMOTE_STORAGE="+r.URL+"/kv/ccache|connect-timeout=5000")
	compile := func() {
		c.remove("local")
		for name := range sources {
			c.run("ccache", "gcc", "-c", name)
		}
	}
	jobs := map[string]*project{}
	for version, variables := range map[string][]string{
		"v1": {"ACTIONS_CACHE_URL=" + r.URL + "/"}, "v2": {"ACTIONS_CACHE_SERVICE_V2=true", "ACTIONS_RESULTS_URL=" + r.URL + "/"},
	} {
		jobs[version] = newProject(t, map[string]string{
			"data/file": string(testbed.Content(1, 10*testbed.MiB)),
			"cache.mjs": `import * as cache from '@actions/cache'; const key = process.argv[2];
				console.log('hit', await cache.restoreCache(['data'], 'absent', [key]) ?? await cache.saveCache(['data'], key + '-key'));`,
		}, append(variables, "RUNNER_TEMP="+t.TempDir(), "ACTIONS_RUNTIME_TOKEN=any")...).withPackages("node_modules")
	}
	hitsAll := func() {
		for version, job := range jobs {
			saved := job.outputs("data")
			job.remove("data")
			says(t, job.run("node", "cache.mjs", version), "hit "+version+"-key")
			job.outputs("data").equal(t, saved)
		}
		compile()
		says(t, c.run("ccache", "--print-stats"), "remote_storage_hit\t12", "remote_storage_error\t0")
	}

	if used := r.usedBy(compile); len(used) < 2 {
		t.Fatalf("ccache's keys are on %d boxes", len(used))
	}
	used := r.usedBy(func() {
		for version, job := range jobs {
			job.run("node", "cache.mjs", version)
		}
	})
	hitsAll()
	r.awaitBuckets()
	if len(used) != 1 {
		t.Fatalf("the jobs have used %d boxes", len(used))
	}
	used[0].kill()
	hitsAll()
}

func TestClientBazelOnShardsBehindBuildbarn(t *testing.T) {
	if _, err := exec.LookPath("bb_storage"); err != nil {
		t.Skip("bb_storage is not on PATH, and no registry has it")
	}
	manual, err := os.ReadFile("../../docs/buckets.md")
	testbed.Must(t, err)
	_, configuration, _ := strings.Cut(string(manual), "```jsonnet\n")
	configuration, _, _ = strings.Cut(configuration, "```")
	r, p := newFleet(t, []string{"bb_storage"}, configuration, ":8980", "--bazel-completeness", "off"), newBazelProject(t)
	says(t, p.build("grpc://"+r.Address), "4 local")
	built := p.built()
	if used := r.usedBy(func() { p.onlyHits("grpc://" + r.Address) }); len(used) < 2 {
		t.Fatalf("the hits came from %d boxes", len(used))
	}
	p.built().equal(t, built)
}
