//go:build clients

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
)

// folderRule makes a directory of random files: a small one, and a large one that compresses.
const folderRule = `def _folder(ctx):
    out = ctx.actions.declare_directory("tree")
    ctx.actions.run_shell(outputs = [out], arguments = [out.path], command =
        "mkdir -p $1/deep; head -c 999 /dev/urandom >$1/deep/file; head -c 6000000 /dev/urandom | base64 >$1/text")
    return [DefaultInfo(files = depset([out]))]

folder = rule(_folder)
`

type bazelProject struct {
	*project
	bazel string
}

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
		"folder.bzl": folderRule,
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
	return bazelProject{p, "bazel"}
}

// build starts from nothing. Bazel goes on after most cache errors, with a warning.
func (p bazelProject) build(cache string, flags ...string) string {
	p.t.Helper()
	p.run(p.bazel, "clean")
	log := p.run(p.bazel, append([]string{"build", "//:all", "--remote_cache=" + cache}, flags...)...)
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

const bazel7, bazel9 = "conda-bazel7/bin", "conda/bin"

// newModulesProject has one action, for the Bazel of a folder below .tools.
// Bazel would download the modules that its own tools name, so empty ones stand in.
func newModulesProject(t *testing.T, folder, digest string) bazelProject {
	p := newProject(t, map[string]string{
		"MODULE.bazel": "",
		"BUILD":        "load(':folder.bzl', 'folder')\nfolder(name = 'folder')\nplatform(name = 'here')\n",
		"folder.bzl":   folderRule,
	}).from(folder)
	settings := fmt.Sprintf(`startup --output_user_root=%s/../share/bazel --output_base=%s --digest_function=%s
common --registry=file://%s --repository_disable_download --host_platform=//:here --spawn_strategy=local
`, p.programs, t.TempDir(), digest, t.TempDir())
	own := map[string]string{bazel7: "rules_proto", bazel9: "rules_shell"}[folder]
	for _, module := range strings.Fields("apple_support buildozer platforms protobuf rules_cc rules_java rules_license rules_python zlib " + own) {
		standIn := newProject(t, map[string]string{"MODULE.bazel": fmt.Sprintf("module(name = %q)", module)})
		settings += fmt.Sprintf("common --override_module=%s=%s\n", module, standIn.root)
	}
	p.write(".bazelrc", settings)
	// conda-forge's "bazel" is a wrapper, which for Bazel 9 starts a new JVM for each command.
	t.Cleanup(func() { p.run("bazel-real", "shutdown") })
	return bazelProject{p, "bazel-real"}
}

func TestClientBazel9(t *testing.T) {
	for _, digest := range []string{"sha256", "blake3"} {
		t.Run(digest, func(t *testing.T) {
			const compressed, plain = "--remote_cache_compression", "--noremote_cache_compression"
			p := newModulesProject(t, bazel9, digest)
			for _, writer := range []string{compressed, plain} {
				disk := append(newDisk(t, "512MiB"), "--compress", "always")
				b := serve(t, disk...)
				says(t, p.build("grpc://"+b.Address, writer), "1 local")
				built := p.outputs("bazel-bin/tree")
				b.stop()

				b = serve(t, disk...)
				if stored, size := b.metric("rackcache_store_stored_bytes"), b.metric("rackcache_store_plain_bytes"); stored > size*7/8 {
					t.Errorf("with %s, %d bytes are stored for %d", writer, stored, size)
				}
				for _, reader := range [][]string{{"grpc://", compressed}, {"grpc://", plain}, {"http://"}} {
					says(t, p.build(reader[0]+b.Address, reader[1:]...), "1 remote cache hit")
					p.outputs("bazel-bin/tree").equal(t, built)
				}
				b.stop()
			}
		})
	}
}

func TestClientBazelInEveryRole(t *testing.T) {
	const saltedRule = `def _salted(ctx):
    out = ctx.actions.declare_file("copy")
    ctx.actions.run_shell(inputs = ctx.files.srcs, outputs = [out], arguments = [out.path], command = "cp salted/salt $1")
    return [DefaultInfo(files = depset([out]))]

salted = rule(_salted, attrs = {"srcs": attr.label_list(allow_files = True)})
`
	for version, folder := range map[string]string{"4": "", "7": bazel7, "9": bazel9} {
		t.Run(version, func(t *testing.T) {
			var p bazelProject
			if folder == "" {
				p = newBazelProject(t)
			} else {
				p = newModulesProject(t, folder, "sha256")
			}
			p.variables = append(p.variables, "BAZEL="+p.bazel)
			p.write("salted/salted.bzl", saltedRule)
			p.write("salted/BUILD", "load(':salted.bzl', 'salted')\nsalted(name = 'salted', srcs = ['salt'])\n")
			settings, err := os.ReadFile(filepath.Join(p.root, ".bazelrc"))
			testbed.Must(t, err)
			c := realClient{
				project: p.project, name: "Bazel", output: "bazel-bin/tree", hit: "1 remote cache hit", failsWhileDown: version != "7", failsWithoutLogin: version != "7",
				script: `rm -f .rackcache.bazelrc; cp salt salted/
					COMMANDS
					$BAZEL clean --remote_cache=
					$BAZEL build --remote_retries=0 ${SSL_CERT_FILE:+--tls_certificate=$SSL_CERT_FILE} //salted //:folder`,
				before: map[string]string{".bazelrc": string(settings)}, refusal: "not authorized to write|does not support uploading",
			}
			if version == "4" {
				c.failsWhenRefused, c.tls = true, noTLS // Debian's build crashes on grpcs:// before it sends a request.
			}
			c.worksInEveryRole()

			if version == "9" {
				down := serve(t)
				down.stop()
				p.run(p.bazel, "clean", "--remote_cache=")
				says(t, p.run(p.bazel, "build", "//:folder", "--remote_cache=grpc://"+down.Address, "--remote_retries=0",
					"--remote_local_fallback", "--incompatible_remote_local_fallback_for_remote_cache"), "1 local")
			}
		})
	}
}

func TestClientBazelLogsInByURL(t *testing.T) {
	p, logins := newBazelProject(t), newLogins(t)
	b := serve(t, "--auth-file", logins.path)
	says(t, p.build("grpc://ci:"+logins.writer+"@"+b.Address), "4 local")
	p.onlyHits("http://laptop:"+logins.reader+"@"+b.Address, "--noremote_upload_local_results")
}
