package main

import (
	"bytes"
	"crypto/sha512"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"github.com/zeebo/blake3"
	"google.golang.org/grpc/credentials/insecure"

	"rackcache/blockdev/testbed"
	"rackcache/cmd/rackcache/internal/importer"
	"rackcache/origin/origintest"
)

const nothingCompressed = "rackcache_store_compressed_bytes_total 0\n"

func TestImportOfEachLayout(t *testing.T) {
	version1 := cacheLayout{blob: "cas/%[1]s", result: "ac/%[1]s"}
	for name, layout := range map[string]cacheLayout{"zstd": zstdLayout, "uncompressed": plainLayout, "disk cache": diskCacheLayout, "version 1": version1} {
		t.Run(name, func(t *testing.T) {
			old, b := newOldCache(t, layout), serve(t, append(newDisk(t, "128MiB"), "--compress=always")...)
			blobs := [][]byte{{'x'}, testbed.Content(1, testbed.MiB), testbed.Compressible(2, testbed.MiB+1), testbed.Compressible(3, 5*testbed.MiB), testbed.Content(4, 2*testbed.MiB)}
			for seed := range 600 {
				blobs = append(blobs, testbed.Compressible(10+seed, 100+20*seed))
			}
			for _, blob := range blobs {
				old.addBlob(blob)
			}
			result := resultNaming(t, blobs[:5]...)
			old.addResult("action", result)
			before, count := old.snapshot(), int64(len(blobs))

			hasCounts(t, imports(t, old.root, b.URL), importer.Counts{Found: count, Imported: count}, importer.Counts{Found: 1, Imported: 1})
			if old.snapshot() != before {
				t.Fatal("the import has changed the directory, or the times in it")
			}
			b.Get("/metrics").Is(200, `{frontend="bazel",kind="ac",result="miss"} 0`, `{frontend="bazel",kind="cas",result="miss"} 0`)
			for _, blob := range blobs {
				b.Get(cas(blob)).Holds(200, blob)
			}
			b.Get(resultAt("action")).Holds(200, result)

			again := imports(t, old.root, b.URL)
			hasCounts(t, again, importer.Counts{Found: count, Present: count}, importer.Counts{Found: 1, Present: 1})
			says(t, succeeds(t, "import", old.root, "--url", b.URL), "605 found, 0 imported, 605 on the box already", "sent     0 B of")
		})
	}
}

func TestImportDoesNotCompressAgain(t *testing.T) {
	old, b := newOldCache(t, zstdLayout), serve(t, append(newDisk(t, "256MiB"), "--compress=always")...)
	// The last is more than a box keeps as one stream.
	blobs := [][]byte{testbed.Compressible(1, 9000), testbed.Compressible(2, 3*testbed.MiB), bytes.Repeat(testbed.Content(3, 10_001), 7000)}
	for _, blob := range blobs {
		old.addBlob(blob)
	}
	// Each of its pieces is sound, so only the joining can find that this one has another's name.
	old.add(fmt.Sprintf(old.blob, sha256Hex([]byte("other")), len(blobs[2])), origintest.CompressedBlob(blobs[2]))
	hasCounts(t, imports(t, old.root, b.URL), importer.Counts{Found: 4, Imported: 3, Damaged: 1}, importer.Counts{})
	b.Get("/metrics").Is(200, nothingCompressed)
	if stored := bazelRemoteStatusOf(b).CurrSize; stored > 8*testbed.MiB {
		t.Fatalf("the blobs take %d bytes", stored)
	}
	for _, blob := range blobs {
		b.Get(cas(blob)).Holds(200, blob)
	}
}

func TestImportOfOtherHashesAndForms(t *testing.T) {
	old, b := newOldCache(t, diskCacheLayout), serve(t)
	want := map[string][]byte{"/cas/" + sha256Hex(nil): nil}
	old.addBlob(nil)
	for seed, size := range []int{100, 2 * testbed.MiB} {
		content := testbed.Content(seed, size)
		for folder, hash := range map[string]string{"blake3/cas": fmt.Sprintf("%x", blake3.Sum256(content)), "cas": fmt.Sprintf("%x", sha512.Sum512(content))} {
			old.add(filepath.Join(folder, hash[:2], hash), content)
			want["/cas/"+hash] = content
		}
		// A header may also stand before plain bytes.
		order := binary.LittleEndian
		header := append(order.AppendUint64(order.AppendUint32(order.AppendUint32(nil, 0x184D2A50), 21+8*2), uint64(size)), 0)
		header = order.AppendUint64(order.AppendUint64(order.AppendUint64(order.AppendUint32(header, testbed.MiB), 2), 45), uint64(45+size))
		old.add(fmt.Sprintf(zstdLayout.blob, sha256Hex(content), size), append(header, content...))
		want[cas(content)] = content

		key := fmt.Sprint("opaque ", size)
		old.add(fmt.Sprintf("raw.v2/%.2[1]s/%[1]s-1", sha256Hex([]byte(key))), content)
		want[resultAt(key)] = content
	}
	hasCounts(t, imports(t, old.root, b.URL), importer.Counts{Found: 7, Imported: 6, Present: 1}, importer.Counts{Found: 2, Imported: 2})
	for path, content := range want {
		b.Get(path).Holds(200, content)
	}
}

func TestImportPassesOverWhatIsNotWhole(t *testing.T) {
	for name, layout := range cacheLayouts {
		t.Run(name, func(t *testing.T) {
			old, b := newOldCache(t, layout), serve(t, newDisk(t, "32MiB")...)
			var absent []string
			for n, damage := range []func(file []byte) []byte{
				func(file []byte) []byte { return file[:len(file)/2] },
				func(file []byte) []byte { return file[:10] },
				func([]byte) []byte { return nil },
				func(file []byte) []byte { file[len(file)-20] ^= 1; return file },
			} {
				for _, size := range []int{5000, 1200 * testbed.KiB} {
					blob := testbed.Content(n, size)
					path := old.addBlob(blob)
					file, err := os.ReadFile(path)
					testbed.Must(t, err)
					testbed.Must(t, os.WriteFile(path, damage(file), 0))
					absent = append(absent, cas(blob))
				}
			}
			whole, tooLarge := []byte("whole"), make([]byte, 17*testbed.MiB)
			old.addBlob(tooLarge)
			folder := filepath.Dir(old.addBlob(whole))
			result := resultNaming(t, whole)
			old.addResult("whole", result)
			old.addResult("cut", result[:len(result)-3])
			old.addResult("empty", nil)

			secret, link := old.add("elsewhere", result), old.addResult("link", nil)
			pipe := old.addResult("pipe", nil)
			for _, err := range []error{os.Remove(link), os.Symlink(secret, link), os.Remove(pipe), syscall.Mkfifo(pipe, 0o600),
				os.WriteFile(filepath.Join(folder, "notes.txt"), whole, 0o600), os.Mkdir(filepath.Join(old.root, "lost+found"), 0)} {
				testbed.Must(t, err)
			}

			report := imports(t, old.root, b.URL)
			hasCounts(t, report, importer.Counts{Found: 10, Imported: 1, Damaged: 8, TooLarge: 1}, importer.Counts{Found: 3, Imported: 1, Damaged: 2})
			if report.Ignored != 3 {
				t.Fatal(report)
			}
			for _, path := range append(absent, cas(tooLarge), resultAt("cut"), resultAt("empty"), resultAt("link")) {
				b.Get(path).Is(404)
			}
			b.Get(resultAt("whole")).Holds(200, result)
			p := launch(t, command(nil, "import", old.root, "--url", b.URL))
			p.awaitSuccess()
			says(t, p.log.String(), sha256Hex([]byte("cut")), "it is not an action result", "1 too large for the box, 8 cut short or damaged")
		})
	}
}

func TestImportKeepsTheNewestResult(t *testing.T) {
	old, b := newOldCache(t, zstdLayout), serve(t)
	version := func(n int32) []byte { return marshalled(t, &repb.ActionResult{ExitCode: n, StdoutRaw: []byte("text")}) }
	// In this layout, the files that are added first were modified last.
	for n, file := range [][]byte{version(4)[:5], version(3), version(2), version(1)} {
		old.add(fmt.Sprintf("ac.v2/%.2[1]s/%[1]s-%d", sha256Hex([]byte("often")), n*7%4), file)
	}
	old.addResult("built since", version(1))
	b.Put(resultAt("built since"), version(9)).Is(200)
	hasCounts(t, imports(t, old.root, b.URL), importer.Counts{}, importer.Counts{Found: 5, Imported: 1, Present: 1, Damaged: 1, Superseded: 2})
	b.Get(resultAt("often")).Holds(200, version(3))
	b.Get(resultAt("built since")).Holds(200, version(9))
}

func TestImportBringsBackNothingThatAnUpstreamIsNotAskedFor(t *testing.T) {
	t.Parallel()
	old, c, logins := newOldCache(t, zstdLayout), startPlainCache(t), newLogins(t)
	for _, key := range []string{"purged", "replaced", "untouched"} {
		old.addResult(key, c.put(resultAt(key), resultNaming(t)))
	}
	arguments := append(newDisk(t, "16MiB"), "--auth-file", logins.path, "--anonymous", "write")
	b := c.box(arguments...)
	b.Do("DELETE", "/purge"+resultAt("purged"), nil, bearer(logins.admin)).Is(204)
	b.Put(resultAt("replaced"), []byte("new")).Is(200)
	b.awaitBuckets()
	b.evictAll()
	b.kill()

	b = c.box(arguments...)
	hasCounts(t, imports(t, old.root, b.URL), importer.Counts{}, importer.Counts{Found: 3, Imported: 1, Purged: 2})
	b.Get(resultAt("purged")).Is(404)
	b.Get(resultAt("replaced")).Is(404)
	b.Get(resultAt("untouched")).Is(200)
}

func TestImportUndoesNoPurgeAndNoUpload(t *testing.T) {
	s, old, logins := newSite(t), newOldCache(t, zstdLayout), newLogins(t)
	for _, key := range []string{"purged", "lacks an output", "in the bucket"} {
		old.addResult(key, resultNaming(t))
	}
	s.Put("cache", resultAt("in the bucket")[1:], []byte("new"))
	b := s.box("--auth-file", logins.path, "--anonymous", "write")
	b.Put(resultAt("purged"), resultNaming(t)).Is(200)
	b.Do("DELETE", "/purge"+resultAt("purged"), nil, bearer(logins.admin)).Is(204)
	b.Put(resultAt("lacks an output"), resultNaming(t, []byte("gone"))).Is(200)
	says(t, succeeds(t, "import", old.root, "--url", b.URL), "3 found, 0 imported, 2 on the box already, 1 purged or replaced on the box")
	b.Get(resultAt("purged")).Is(404)
	b.Get(resultAt("lacks an output")).Is(404)
	b.Get(resultAt("in the bucket")).Holds(200, []byte("new"))
}

func TestImportIntoAnInstance(t *testing.T) {
	old, b := newOldCache(t, zstdLayout), serve(t)
	old.addResult("action", resultNaming(t))
	results := repb.NewActionCacheClient(dialGRPC(t, b.Address, insecure.NewCredentials()))
	for _, instance := range []string{"main", "projects/p/instances/é ?%", "kv", "fetch/bucket"} {
		hasCounts(t, imports(t, old.root, b.URL, "--instance", instance), importer.Counts{}, importer.Counts{Found: 1, Imported: 1})
		hasCounts(t, imports(t, old.root, b.URL, "--instance", instance), importer.Counts{}, importer.Counts{Found: 1, Present: 1})
		_, err := results.GetActionResult(t.Context(), &repb.GetActionResultRequest{InstanceName: instance, ActionDigest: digestOfBlob([]byte("action"))})
		testbed.Must(t, err)
	}
	b.Get(resultAt("action")).Is(404)
}

func TestImportIntoASmallerBoxKeepsWhatWasUsedLast(t *testing.T) {
	for name, layout := range cacheLayouts {
		t.Run(name, func(t *testing.T) {
			const count, recent = 200, 16
			blob := func(n int) []byte { return testbed.Content(n, 256*testbed.KiB) }
			old, b := newOldCache(t, layout), serve(t, newDisk(t, "24MiB")...)
			// A build hits these without downloading them, so only its result shows that they are in use.
			output, inTree := blob(-1), blob(-2)
			tree := marshalled(t, &repb.Tree{Root: &repb.Directory{Files: []*repb.FileNode{{Name: "file", Digest: digestOfBlob(inTree)}}}})
			for _, content := range [][]byte{output, inTree, tree} {
				old.addBlob(content)
			}
			for n := range count {
				old.addBlob(blob(n))
			}
			result := marshalled(t, &repb.ActionResult{
				OutputFiles:       []*repb.OutputFile{{Path: "file", Digest: digestOfBlob(output)}},
				OutputDirectories: []*repb.OutputDirectory{{Path: "folder", TreeDigest: digestOfBlob(tree)}},
			})
			old.addResult("recent", result)

			for range 2 {
				if report := imports(t, old.root, b.URL); layout.compressed != (report.Blobs.TooOld >= count/2) {
					t.Fatal(report)
				}
				b.Get(cas(blob(0))).Is(404)
				b.Get(resultAt("recent")).Holds(200, result)
				for n := count - recent; n < count; n++ {
					b.Get(cas(blob(n))).Holds(200, blob(n))
				}
			}
		})
	}
}

// heldImport returns an import that is held up after its first megabytes, until release is called.
func heldImport(t *testing.T, b box) (p *process, old *oldCache, files []string, release func()) {
	old = newOldCache(t, plainLayout)
	for seed := range 40 {
		size := 256 * testbed.KiB
		if seed >= 38 {
			size = 2 * testbed.MiB
		}
		files = append(files, old.addBlob(testbed.Content(seed, size)))
	}
	held, released := make(chan struct{}), make(chan struct{})
	hold, release := sync.OnceFunc(func() { close(held) }), sync.OnceFunc(func() { close(released) })
	t.Cleanup(release)
	address := b.relay(lane{pauseAfter: 3 * testbed.MiB, pause: func() bool { hold(); <-released; return true }}, lane{})
	p = launch(t, command(nil, "import", old.root, "--url", "http://"+address, "--parallel=1"))
	select {
	case <-held:
	case <-p.done:
		t.Fatal(p.log)
	}
	return p, old, files, release
}

func TestImportCanBeStoppedAndRunAgain(t *testing.T) {
	b := serve(t)
	p, old, _, _ := heldImport(t, b)
	p.awaitLog(" of 40 files, ")
	p.signal(syscall.SIGINT)
	if <-p.done; p.outcome == nil {
		t.Fatal("a stopped import has succeeded")
	}
	says(t, p.log.String(), "40 found", "was stopped", "the same command goes on")
	if got := imports(t, old.root, b.URL).Blobs; got.Present < 8 || got.Imported < 20 || got.Present+got.Imported != 40 {
		t.Fatal(got)
	}
}

func TestImportCountsFilesThatVanishOrShrink(t *testing.T) {
	p, _, files, release := heldImport(t, serve(t))
	// One of each pair is sent in a batch, and the other by itself.
	testbed.Must(t, errors.Join(os.Remove(files[37]), os.Remove(files[38]), os.Truncate(files[36], 1000), os.Truncate(files[39], testbed.MiB)))
	release()
	p.awaitSuccess()
	says(t, p.log.String(), "40 found, 36 imported, 2 vanished, 2 cut short or damaged")
}

func TestImportOutlastsBrokenConnections(t *testing.T) {
	old, b := newOldCache(t, zstdLayout), serve(t)
	var blobs [][]byte
	for seed, size := range []int{200 * testbed.KiB, 200 * testbed.KiB, 2 * testbed.MiB, 2 * testbed.MiB} {
		blobs = append(blobs, testbed.Content(seed, size))
		old.addBlob(blobs[seed])
	}
	// The small blobs share one batch, so that is cut twice, and then so is the first large blob.
	var cuts atomic.Int32
	address := b.relay(lane{pauseAfter: 100 * testbed.KiB, pause: func() bool { return cuts.Add(1)%3 == 0 }}, lane{})
	imports(t, old.root, "http://"+address, "--parallel=1")
	if cuts.Load() < 6 {
		t.Fatal("connections that were cut:", cuts.Load())
	}
	for _, blob := range blobs {
		b.Get(cas(blob)).Holds(200, blob)
	}
}

func TestImportWaitsForABucket(t *testing.T) {
	s3 := origintest.Start(t, "cache")
	s3.SetFault("cache", origintest.When(func(r *http.Request) bool { return r.Method == http.MethodPut }, origintest.Fail))
	b := awaitReady(launch(t, command(origintest.Variables(s3.URL), append(newDisk(t, "24MiB"), "--listen=127.0.0.1:0", "--memory=64MiB", "--origin", s3.Address("cache").String())...)))
	old, first := newOldCache(t, zstdLayout), testbed.Content(0, 512*testbed.KiB)
	old.addResult("action", resultNaming(t, first))
	for seed := range 64 {
		old.addBlob(testbed.Content(seed, len(first)))
	}
	p := launch(t, command(nil, "import", old.root, "--url", b.URL))
	p.awaitLog("uploads behind")
	s3.SetFault("cache", nil)
	p.awaitSuccess()
	b.awaitBuckets()
	if keys := s3.Keys("cache"); len(keys) != 65 {
		t.Fatalf("the bucket has %d of 65 objects:\n%s", len(keys), b.log)
	}
}

func TestImportDoesNotWaitForAnUpstream(t *testing.T) {
	s3 := origintest.Start(t, "old")
	s3.SetFault("old", origintest.Fail)
	for _, upstream := range []string{s3.URL + "/old", s3.Address("old").String() + "&layout=bazel-remote"} {
		b := awaitReady(launch(t, command(origintest.Variables(s3.URL), append(newDisk(t, "24MiB"), "--listen=127.0.0.1:0", "--memory=64MiB", "--origin", upstream)...)))
		b.Put(someAction, resultNaming(t)).Is(200) // The box would like to ask the upstream about this.
		old := newOldCache(t, zstdLayout)
		for seed := range 30 {
			old.addBlob(testbed.Content(seed, testbed.MiB))
		}
		// It keeps nothing for the box either.
		if report := imports(t, old.root, b.URL); report.Blobs.TooOld == 0 {
			t.Fatal(report)
		}
	}
}

func TestImportFillsTheBoxAlthoughItsOriginHasEverything(t *testing.T) {
	s3, old := origintest.Start(t, "cache"), newOldCache(t, plainLayout)
	b := awaitReady(launch(t, command(origintest.Variables(s3.URL), "--listen=127.0.0.1:0", "--memory=64MiB", "--origin", s3.Address("cache").String())))
	small, large := []byte("small"), testbed.Content(1, 2*testbed.MiB)
	entries := map[string][]byte{cas(small): small, cas(large): large, resultAt("action"): resultNaming(t, small, large)}
	old.addBlob(small)
	old.addBlob(large)
	old.addResult("action", entries[resultAt("action")])
	for path, content := range entries {
		s3.Put("cache", path[1:], content)
	}
	imports(t, old.root, b.URL)
	for path := range entries {
		b.Get("/status/entry?path="+path).Is(200, `"where":"device"`)
	}
}

func TestImportWithLoginsAndTLS(t *testing.T) {
	old, l, certificate := newOldCache(t, zstdLayout), newLogins(t), filepath.Join(t.TempDir(), "server.pem")
	old.addBlob([]byte("output"))
	old.addResult("action", resultNaming(t, []byte("output")))
	writeCertificate(t, certificate)
	address := serve(t, "--auth-file", l.path, "--tls-cert", certificate, "--tls-key", certificate).Address
	line := []string{"import", old.root, "--url", "https://" + address}
	fails(t, "with --ca-cert", line...)
	fails(t, "needs a login", append(line, "--ca-cert", certificate)...)
	fails(t, "lets this login only read", append(line, "--ca-cert", certificate, "--token", l.reader)...)
	one := importer.Counts{Found: 1, Imported: 1}
	hasCounts(t, imports(t, old.root, "https://"+address, "--ca-cert", certificate, "--token", l.writer), one, one)
	// This login has a namespace of its own, which is still empty.
	hasCounts(t, imports(t, old.root, "https://any:"+l.confined+"@"+address, "--insecure"), one, one)
}

func TestImportExplainsMistakes(t *testing.T) {
	old, b := newOldCache(t, zstdLayout), serve(t)
	file := old.addBlob([]byte("blob"))
	fails(t, "check the path", "import", filepath.Join(old.root, "absent"), "--url", b.URL)
	fails(t, "is not a directory", "import", file, "--url", b.URL)
	fails(t, "has no folder cas.v2", "import", filepath.Join(old.root, "cas.v2"), "--url", b.URL)
	fails(t, "instance name: it is longer", "import", old.root, "--url", b.URL, "--instance", strings.Repeat("i", 256))
	fails(t, `are in the instance "main"`, "import", old.root, "--url", b.URL, "--instance", "/main")
	fails(t, "--parallel is from 1", "import", old.root, "--url", b.URL, "--parallel=0")

	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, `{"CurrSize": 0}`) }))
	defer other.Close()
	fails(t, "is not a rackcache", "import", old.root, "--url", other.URL)
	proxy := httptest.NewServer(httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: b.Address}))
	defer proxy.Close()
	fails(t, "answers HTTP, but not gRPC", "import", old.root, "--url", proxy.URL)
	b.stop()
	fails(t, "no box answers", "import", old.root, "--url", b.URL)
}

func TestImportAsAnotherUser(t *testing.T) {
	if os.Geteuid() != 0 {
		testbed.Lacks(t, "root, to run as another user")
	}
	old, b := newOldCache(t, plainLayout), serve(t)
	old.addBlob([]byte("readable"))
	private, copied := old.addBlob([]byte("private")), filepath.Join(old.root, "rackcache")
	testbed.Run(t, "install", "-m755", program, copied)
	for path, mode := range map[string]os.FileMode{private: 0o600, old.root: 0o755, filepath.Dir(old.root): 0o755} {
		testbed.Must(t, os.Chmod(path, mode))
	}
	cmd := command(nil, "import", old.root, "--url", b.URL)
	cmd.Path, cmd.SysProcAttr.Credential = copied, &syscall.Credential{Uid: 65532, Gid: 65532}
	p := launch(t, cmd)
	if <-p.done; p.outcome == nil {
		t.Fatal("an import that could not read a file has succeeded")
	}
	says(t, p.log.String(), "may change its access time", private+": unreadable: permission denied", "2 found, 1 imported, 1 unreadable")
}
