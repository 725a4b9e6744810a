package main

import (
	"bytes"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
	"rackcache/origin/origintest"
)

// putAsBazelRemote stores the body of an HTTP path in a folder of that program's layout.
func (s site) putAsBazelRemote(folder, httpPath string, body []byte) {
	hash := path.Base(httpPath)
	s.Put("copy", path.Join("old", folder, hash[:2], hash), body)
}

func (s site) bazelRemoteBucket() string {
	return s.Address("copy/old").String() + "&layout=bazel-remote"
}

func TestBazelRemotesBucketIsReadInEitherMode(t *testing.T) {
	s := newSite(t)
	s.SetFault("copy", func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
		if isWrite(r) || origintest.IsHousekeeping(r) {
			t.Errorf("the bucket was sent %s %s", r.Method, r.URL)
		}
		pass(w)
	})
	says(t, succeeds(t, "config", "check", "--probe", "--origin", s.bazelRemoteBucket()), "layout=bazel-remote")
	fails(t, "no bucket named absent", "config", "check", "--probe", "--origin", s.Address("absent").String()+"&layout=bazel-remote")
	b := serve(t, append(newDisk(t, "16MiB"), "--origin", s.bazelRemoteBucket())...)
	// They are verified first, sent as they arrive, and passed through.
	for i, size := range []int{1, 100_000, testbed.MiB, 3*testbed.MiB + 1, 9 * testbed.MiB} {
		compressed, plain := append(testbed.Content(i, size/2), bytes.Repeat([]byte{7}, size-size/2)...), testbed.Content(10+i, size)
		s.putAsBazelRemote("cas.v2", cas(compressed), origintest.CompressedBlob(compressed))
		s.putAsBazelRemote("cas", cas(plain), plain)
		s.putAsBazelRemote([]string{"ac", "raw"}[i%2], actionPath(i), resultOf(t, compressed, plain))
		if !b.hitsIn("", i) || !b.hitsIn("named", i) {
			t.Fatalf("the result of %d bytes misses", size)
		}
		for _, content := range [][]byte{compressed, plain} {
			b.Do("HEAD", cas(content), nil).Is(200).Has("Content-Length", fmt.Sprint(size))
			b.Get(cas(content), fmt.Sprintf("Range: bytes=%d-", size/2)).Holds(206, content[size/2:])
			if got, err := b.link().readZstd(content); !bytes.Equal(got, content) {
				t.Fatalf("%d bytes: %v", size, err)
			}
		}
	}
	b.Put(actionPath(0), nil).Is(200)
	b.awaitBuckets()
	b.evictAll()
	b.Get(actionPath(0)).Is(404)
	b.Get("/fetch/copy/old/ac/00"+actionPath(0)[3:], "Range: bytes=0-1").Is(403)

	s.putAsBazelRemote("ac", mangledPath("named", 100), nil)
	mangled := serve(t, "--origin", s.bazelRemoteBucket(), "--bazel-instance-fallback", "mangled")
	if !mangled.hitsIn("named", 100) || mangled.hitsIn("other", 100) || mangled.hitsIn("named", 1) || !mangled.hitsIn("", 1) {
		t.Fatal("the instances are not kept apart")
	}
}

func TestAForgottenLayoutIsReported(t *testing.T) {
	for _, folder := range []string{"cas.v2", "cas"} {
		t.Run(folder, func(t *testing.T) {
			s, content := newSite(t), []byte("content")
			forgotten := s.Address("copy/old").String()
			check := []string{"config", "check", "--probe", "--origin", forgotten}
			s.Put("copy", "old"+cas([]byte("our own")), []byte("our own"))
			succeeds(t, check...)
			s.putAsBazelRemote(folder, "/cas/00"+strings.Repeat("1", 62), content)
			fails(t, "without layout=bazel-remote", check...)
			succeeds(t, append(check, "--origin", s.bazelRemoteBucket())...)
			serve(t, "--origin", forgotten).awaitLog("without layout=bazel-remote")
		})
	}
}

func TestACompressedBlobOutlastsCutsButNotDamage(t *testing.T) {
	s := newSite(t)
	b, seed := serve(t, append(newDisk(t, "64MiB"), "--origin", s.bazelRemoteBucket())...), 0
	for _, size := range []int{50_000, 3 * testbed.MiB} {
		for name, damage := range map[string]func(stored []byte) []byte{
			"cut short":       func(stored []byte) []byte { return stored[:len(stored)-1] },
			"empty":           func([]byte) []byte { return nil },
			"another size":    func(stored []byte) []byte { stored[8]--; return stored },
			"a broken frame":  func(stored []byte) []byte { clear(stored[len(stored)-1000:]); return stored },
			"another content": func([]byte) []byte { return origintest.CompressedBlob(testbed.Content(0, size)) },
		} {
			seed++
			content := testbed.Content(seed, size)
			s.putAsBazelRemote("cas.v2", cas(content), damage(origintest.CompressedBlob(content)))
			if got, err := b.link().readStream(content); err == nil {
				t.Fatalf("%s: got %d bytes", name, len(got))
			}
			if present, _ := b.link().isPresent(content); present {
				t.Fatalf("%s, of %d bytes: it is still reported present", name, size)
			}
		}
		content := testbed.Content(100, size)
		s.putAsBazelRemote("cas.v2", cas(content), origintest.CompressedBlob(content))
		s.SetFault("copy", func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
			r.Header.Del("Range")
			pass(w)
		})
		b.promises(content)
		s.SetFault("copy", origintest.When(firstOf(3, about("GET", "cas.v2")), origintest.Hold(size/4, nil)))
		b.Get(cas(content)).Holds(200, content)
	}
	if b.bucketMetric("up") != 1 {
		t.Fatal("damage counts as an outage")
	}
}

func TestMoreCompressedBlobsThanBuffersAreReadAtOnce(t *testing.T) {
	t.Parallel()
	const count = 24
	c := startPlainCache(t)
	content := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 2*testbed.MiB) }
	b := serve(t, append(newDisk(t, "256MiB"), "--origin", c.URL+"?layout=bazel-remote")...)
	for i := range count {
		c.put("/cas.v2/"+path.Base(cas(content(i))), origintest.CompressedBlob(content(i)))
		b.promises(content(i))
	}
	inParallel(count, count, func(i int) { b.Get(cas(content(i))).Holds(200, content(i)) })
}

// No package has the real program, so this test is skipped without it, even under CI=true.
func TestTheRealBazelRemoteAsAnUpstream(t *testing.T) {
	if _, err := exec.LookPath("bazel-remote"); err != nil {
		t.Skip("bazel-remote is not on PATH")
	}
	for mode, fallback := range map[string]string{"zstd": "off", "uncompressed": "mangled"} {
		t.Run(mode, func(t *testing.T) {
			s := newSite(t)
			theirs := bazelRemoteOver(s, "--storage_mode", mode, fmt.Sprint("--enable_ac_key_instance_mangling=", fallback == "mangled"))
			contents := [][]byte{[]byte("small"), slices.Concat(testbed.Content(1, 5*testbed.MiB), make([]byte, 5*testbed.MiB+1))}
			for _, content := range contents {
				theirs.Put(cas(content), content).Is(200)
			}
			theirs.Put(actionPath(1), resultOf(t, contents...)).Is(200)
			theirs.Put("/a/b"+actionPath(2), resultOf(t, contents...)).Is(200)
			testbed.Eventually(t, "it has filled its bucket", func() bool { return len(s.Keys("copy")) == 4 })

			for _, upstream := range []string{theirs.URL, s.bazelRemoteBucket()} {
				b := serve(t, append(newDisk(t, "64MiB"), "--origin", upstream, "--bazel-instance-fallback", fallback)...)
				if !b.hitsIn("", 1) || !b.hitsIn("a/b", 2) || b.hitsIn("a/b", 3) || b.hitsIn("other", 2) != (fallback == "off") {
					t.Fatalf("%s: the results differ from its own", upstream)
				}
				for _, content := range contents {
					b.promises(content)
					b.Get(cas(content)).Holds(200, content)
				}
				b.Get("/cas/" + strings.Repeat("1", 40)).Is(404)
				if b.bucketMetric("up") != 1 || strings.Contains(b.stopped(), "level=ERROR") {
					t.Fatal(b.log)
				}
			}
		})
	}
}

// bazelRemoteOver starts the real program, with the bucket that bazelRemoteBucket names.
func bazelRemoteOver(s site, arguments ...string) servertest.Client {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	testbed.Must(s.t, err)
	testbed.Must(s.t, free.Close())
	cmd := exec.Command("bazel-remote", append(arguments, "--dir", s.t.TempDir(), "--max_size", "1", "--http_address", free.Addr().String(), "--grpc_address", "none",
		"--s3.endpoint", strings.TrimPrefix(s.URL, "http://"), "--s3.disable_ssl", "--s3.bucket", "copy", "--s3.prefix", "old", "--s3.region", "us-east-1",
		"--s3.auth_method", "access_key", "--s3.access_key_id", "testkey", "--s3.secret_access_key", "testsecret")...)
	cmd.Env, cmd.SysProcAttr = origintest.Variables(s.URL), &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	p := launch(s.t, cmd)
	testbed.Eventually(s.t, "bazel-remote listens", func() bool {
		if p.exited() {
			s.t.Fatal(p.log)
		}
		connection, err := net.Dial("tcp", free.Addr().String())
		return err == nil && connection.Close() == nil
	})
	return servertest.NewClient(s.t, free.Addr().String())
}
