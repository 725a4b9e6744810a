//go:build clients

package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
)

// archiveOf returns a .tar.gz of a repository with one file, "data".
func archiveOf(t *testing.T, data []byte) []byte {
	files := newProject(t, map[string]string{"BUILD": "exports_files(['data'])", "data": string(data)})
	var archive bytes.Buffer
	zipped := gzip.NewWriter(&archive)
	packed := tar.NewWriter(zipped)
	testbed.Must(t, errors.Join(packed.AddFS(os.DirFS(files.root)), packed.Close(), zipped.Close()))
	return archive.Bytes()
}

// A downloader is a machine whose Bazel has nothing of its own to take archives from.
type downloader struct {
	bazelProject
	settings string
}

func newDownloader(t *testing.T, folder, digest string, archives map[string]string) downloader {
	p := newModulesProject(t, folder, digest)
	module := `http_archive = use_repo_rule("@bazel_tools//tools/build_defs/repo:http.bzl", "http_archive")` + "\n"
	for name, attributes := range archives {
		module += fmt.Sprintf("http_archive(name = %q, %s)\n", name, attributes)
	}
	p.write("MODULE.bazel", module)
	settings, err := os.ReadFile(filepath.Join(p.root, ".bazelrc"))
	testbed.Must(t, err)
	return downloader{p, strings.Replace(string(settings), "--repository_disable_download", "--repository_cache=", 1)}
}

// use takes the box's own lines, but without the fallback that would hide its failures.
func (d downloader) use(b box, token string) {
	lines := strings.Replace(b.recipes("Bazel", "readers", token)[0].Lines, " --experimental_remote_downloader_local_fallback", "", 1)
	if !strings.Contains(lines, "downloader") { // The box has no host to download from.
		lines += "\nbuild --experimental_remote_downloader=grpc://" + b.Address
	}
	d.write(".bazelrc", fmt.Sprintf("%s%s\nbuild --remote_header='Authorization=Bearer %s'\n", d.settings, lines, token))
}

func (d downloader) gets(name string, want []byte, flags ...string) {
	d.t.Helper()
	d.run(d.bazel, append([]string{"build", "@" + name + "//:data"}, flags...)...)
	executionRoot, err := filepath.EvalSymlinks(filepath.Join(d.root, "bazel-"+filepath.Base(d.root)))
	testbed.Must(d.t, err)
	found, _ := filepath.Glob(filepath.Join(executionRoot, "../../external/*"+name, "data"))
	if len(found) != 1 {
		d.t.Fatalf("%s is at %q", name, found)
	}
	if got, err := os.ReadFile(found[0]); !bytes.Equal(got, want) {
		d.t.Fatalf("%s has %d other bytes: %v", name, len(got), err)
	}
}

func (d downloader) cannotGet(name string, words ...string) {
	d.t.Helper()
	log, err := d.attempt(d.bazel, "build", "@"+name+"//:data")
	if says(d.t, log, words...); err == nil {
		d.t.Fatal(log)
	}
}

func TestClientBazelDownloadsThroughTheBox(t *testing.T) {
	for _, c := range []struct{ version, folder, digest string }{{"7", bazel7, "sha256"}, {"9", bazel9, "sha256"}, {"9", bazel9, "blake3"}} {
		t.Run(c.version+"-"+c.digest, func(t *testing.T) {
			mirror, unlisted, logins, disk := newFileServer(t), newFileServer(t), newLogins(t), newDisk(t, "128MiB")
			// Without a checksum, Bazel takes only https.
			secure, roots := startFileServer(t, httptest.NewTLSServer), filepath.Join(t.TempDir(), "roots")
			testbed.Must(t, os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), 0o600))
			archives, data := map[string]string{}, map[string][]byte{}
			declare := func(name, function string, serve func(path string, archive []byte) string) {
				data[name] = testbed.Content(len(data), 2*testbed.MiB)
				archive := archiveOf(t, data[name])
				archives[name] = fmt.Sprintf("urls = [%q, %q]", mirror.URL+"/gone.tar.gz", serve("/"+name+".tar.gz", archive))
				if function != "" {
					archives[name] += fmt.Sprintf(", integrity = %q", integrity(function, archive))
				}
			}
			kept := []string{"sha256", "sha384", "sha512"}
			for _, function := range kept {
				declare(function, function, mirror.add)
			}
			var release func()
			declare("slow", "sha512", func(path string, archive []byte) (url string) {
				url, release = mirror.hold(path, archive)
				return url
			})
			declare("private", "sha256", func(path string, archive []byte) string {
				return mirror.handle(path, func(w http.ResponseWriter, r *http.Request) {
					if _, password, _ := r.BasicAuth(); password != "word" {
						w.WriteHeader(http.StatusUnauthorized)
					}
					_, _ = w.Write(archive)
				})
			})
			declare("unchecked", "", secure.add)
			declare("absent", "", func(path string, _ []byte) string { return secure.URL + path })
			declare("changed", "sha256", func(path string, archive []byte) string { return mirror.add(path, archive[1:]) })
			declare("elsewhere", "sha256", unlisted.add)

			b := awaitReady(launch(t, command([]string{"SSL_CERT_FILE=" + roots},
				append(disk, "--listen=127.0.0.1:0", "--memory=128MiB", mirror.allow(), secure.allow(), "--access-log", "--auth-file", logins.path)...)))
			first := newDownloader(t, c.folder, c.digest, archives)
			first.use(b, logins.writer)
			for _, name := range append(kept, "unchecked") {
				first.gets(name, data[name])
			}
			first.cannotGet("absent", secure.URL+"/absent.tar.gz: the server answered 404 Not Found")
			first.cannotGet("changed", mirror.URL+"/changed.tar.gz: the content does not have the checksum")
			first.cannotGet("elsewhere", unlisted.URL+"/elsewhere.tar.gz: the host "+unlisted.host()+" is not in the box's --asset-allow")
			unlisted.wasAsked("/elsewhere.tar.gz", 0)
			first.gets("elsewhere", data["elsewhere"], "--experimental_remote_downloader_local_fallback")

			// The download ends only once a call has run out of time.
			go func() {
				defer release()
				for t.Context().Err() == nil && !strings.Contains(b.log.String(), "status=DeadlineExceeded") {
					time.Sleep(20 * time.Millisecond)
				}
			}()
			first.gets("slow", data["slow"], "--remote_timeout=3", "--remote_retries=20")
			mirror.wasAsked("/slow.tar.gz", 1)

			netrc := filepath.Join(t.TempDir(), "netrc")
			testbed.Must(t, os.WriteFile(netrc, []byte("machine 127.0.0.1 login user password word\n"), 0o600))
			first.variables = append(first.variables, "NETRC="+netrc)
			first.cannotGet("private", "401 Unauthorized")
			if c.folder != bazel7 { // It lacks the flag.
				first.gets("private", data["private"], "--experimental_remote_downloader_propagate_credentials")
			}
			first.run(first.bazel, "shutdown")

			mirror.Close()
			b.stop()
			b = serve(t, append(disk, "--auth-file", logins.path)...)
			second := newDownloader(t, c.folder, c.digest, archives)
			second.use(b, logins.reader)
			for _, name := range append(kept, "slow") {
				second.gets(name, data[name])
			}
			second.cannotGet("unchecked", secure.URL, "it has no checksum")
		})
	}
}
