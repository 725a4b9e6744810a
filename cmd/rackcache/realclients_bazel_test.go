//go:build clients

package main

import (
	"fmt"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
)

type bazelProject struct{ *project }

// newBazelProject has four actions. Those with random output can only be
// repeated from a cache.
func newBazelProject(t *testing.T) bazelProject {
	testbed.NeedTools(t, "bazel", "g++")
	p := newProject(t, map[string]string{
		"WORKSPACE": "",
		"main.cc":   "int main() { return 0; }\n",
		"BUILD": `load(":folder.bzl", "folder")
folder(name = "folder")
genrule(name = "noise", outs = ["noise.bin"], cmd = "head -c 5000000 /dev/urandom >$@")
cc_binary(name = "main", srcs = ["main.cc"])
`,
		"folder.bzl": `def _folder(ctx):
    out = ctx.actions.declare_directory("tree")
    ctx.actions.run_shell(outputs = [out], arguments = [out.path],
                          command = "mkdir -p $1/deep; head -c 999 /dev/urandom >$1/deep/file")
    return [DefaultInfo(files = depset([out]))]

folder = rule(_folder)
`,
	})
	// Debian's Bazel would download these rules, so native ones stand in.
	settings := "startup --output_user_root=" + t.TempDir() + "\nbuild --spawn_strategy=local --experimental_repository_disable_download\n"
	for language, rules := range map[string]string{"cc": "binary library toolchain toolchain_suite", "java": "binary import library runtime toolchain"} {
		var definitions strings.Builder
		for _, rule := range strings.Fields(rules) {
			fmt.Fprintf(&definitions, "def %[1]s_%[2]s(**arguments):\n    native.%[1]s_%[2]s(**arguments)\n", language, rule)
		}
		standIn := newProject(t, map[string]string{"WORKSPACE": "", language + "/BUILD": "", language + "/defs.bzl": definitions.String()})
		settings += fmt.Sprintf("build --override_repository=rules_%s=%s\n", language, standIn.root)
	}
	p.write(".bazelrc", settings)
	t.Cleanup(func() { p.run("bazel", "shutdown") })
	return bazelProject{p}
}

// build starts from nothing. Bazel goes on after most cache errors, with a warning.
func (p bazelProject) build(cache string, flags ...string) string {
	p.t.Helper()
	p.run("bazel", "clean")
	log := p.run("bazel", append([]string{"build", "//:all", "--remote_cache=" + cache}, flags...)...)
	if strings.Contains(log, "WARNING") && strings.Contains(log, "Remote Cache") {
		p.t.Fatal(log)
	}
	return log
}

func (p bazelProject) built() outputs {
	return p.outputs("bazel-bin/main", "bazel-bin/noise.bin", "bazel-bin/tree")
}

func (p bazelProject) onlyHits(cache string, flags ...string) {
	p.t.Helper()
	log := p.build(cache, flags...)
	if says(p.t, log, "4 remote cache hit"); strings.Contains(log, " local.") {
		p.t.Fatal(log)
	}
}

func TestClientBazel(t *testing.T) {
	p := newBazelProject(t)
	for _, scheme := range []string{"http://", "grpc://"} {
		loop, _ := testbed.Loop(t, testbed.GiB, 4096)
		b := serve(t, "--disk-path", loop)
		says(t, p.build(scheme+b.Address), "4 local")
		built := p.built()
		b.stop()

		b = serve(t, "--disk-path", loop)
		for _, reader := range []string{"http://", "grpc://"} {
			p.onlyHits(reader + b.Address)
			p.built().equal(t, built)
		}
		p.onlyHits(scheme+b.Address, "--remote_download_minimal")
		b.stop()
		succeeds(t, "check", loop)
	}
}
