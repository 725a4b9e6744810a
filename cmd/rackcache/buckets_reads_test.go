package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

func TestAPromisedBlobIsNeverAMiss(t *testing.T) {
	s := newSite(t)
	b := s.box()
	for name, fault := range map[string]struct {
		times int
		origintest.Fault
	}{
		"two 503s": {2, slowDown}, "429s": {4, origintest.Refuse(429, "TooMany")}, "a proxy's errors": {4, origintest.Refuse(520, "")},
		"a delay": {1, delay(2500 * time.Millisecond)}, "cut bodies": {4, origintest.Hold(100, nil)},
		"a proxy's 404": {1, func(w http.ResponseWriter, r *http.Request, _ func(http.ResponseWriter)) { http.NotFound(w, r) }},
		"a proxy's page": {1, func(w http.ResponseWriter, _ *http.Request, _ func(http.ResponseWriter)) {
			_, _ = io.WriteString(w, "<html>Back soon</html>")
		}},
	} {
		content := s.plant(bytes.Repeat([]byte(name), 1000))
		b.promises(content)
		s.fail(firstOf(fault.times, about("GET", "")), fault.Fault)
		if got, err := b.link().readStream(content); !bytes.Equal(got, content) {
			t.Errorf("after %s: %v", name, err)
		}
	}

	promised, other := s.plant([]byte("promised")), s.plant([]byte("other"))
	b.promises(promised)
	s.Put("cache", "kv/k", promised)
	b.Do("HEAD", "/kv/k", nil).Is(200)
	s.fail(anyRequest, slowDown)
	var readers sync.WaitGroup
	readers.Go(func() { b.Get(cas(promised)).Is(503) })
	readers.Go(func() { b.Get("/kv/k").Is(503) })
	readers.Go(func() {
		if _, err := b.link().getBatch(promised); status.Code(err) != codes.Unavailable {
			t.Errorf("a batch got %v", err)
		}
	})
	if _, err := b.link().readStream(promised); status.Code(err) != codes.Unavailable {
		t.Errorf("got %v", err)
	}
	readers.Wait()
	for range 5 { // That opens the breaker.
		b.Get(cas(other)).Is(404)
	}
	s.heal()
	b.Get(cas(promised)).Holds(200, promised)
}

func TestAPromiseOutlastsTheDevicesCopy(t *testing.T) {
	s := newSite(t)
	b := s.box(newDisk(t, "16MiB")...)
	asked, output, unused := []byte("asked about"), []byte("an output"), []byte("unused")
	for _, content := range [][]byte{asked, output, unused} {
		b.Put(cas(content), content).Is(200)
	}
	b.Put(actionPath(1), resultOf(t, output)).Is(200)
	b.Put("/kv/asked", asked).Is(201)
	b.Put("/kv/read", asked).Is(201)
	b.awaitBuckets()
	b.promises(asked)
	b.Get(actionPath(1)).Is(200)
	b.Do("HEAD", "/kv/asked", nil).Is(200)
	b.Get("/kv/read").Is(200)
	for i := range 64 {
		b.Put(fmt.Sprint("/kv/filler", i), testbed.Content(i, testbed.MiB)).Is(201)
	}
	b.awaitBuckets()

	s.fail(anyRequest, slowDown)
	var readers sync.WaitGroup
	for path, want := range map[string]int{cas(asked): 503, cas(output): 503, "/kv/asked": 503, cas(unused): 404, "/kv/read": 404} {
		readers.Go(func() {
			if got := b.Get(path).Status; got != want {
				t.Errorf("%s: got %d, want %d", path, got, want)
			}
		})
	}
	readers.Wait()
}

func TestAMissDoesNotWaitBehindPromisedReadsThatHang(t *testing.T) {
	const downloadsAtOnce = 128
	s, release := newSite(t), make(chan struct{})
	b := s.box("--hedge-quantile", "0")
	content := func(i int) []byte { return fmt.Append(nil, "promised ", i) }
	for i := range downloadsAtOnce {
		b.promises(s.plant(content(i)))
	}
	var hanging, answered atomic.Int64
	s.fail(anyRequest, func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
		if !about("GET", "/cas/")(r) {
			slowDown(w, r, pass)
			return
		}
		hanging.Add(1)
		<-release
		pass(w)
	})
	for range 5 { // That opens the breaker.
		b.Get("/kv/absent").Is(404)
	}
	var readers sync.WaitGroup
	defer readers.Wait()
	defer close(release)
	for i := range downloadsAtOnce {
		readers.Go(func() {
			defer answered.Add(1)
			b.Get(cas(content(i))).Holds(200, content(i))
		})
	}
	testbed.Eventually(t, "all downloads hang", func() bool { return hanging.Load() >= downloadsAtOnce })
	if b.Get("/kv/absent").Is(404); answered.Load() > 0 {
		t.Fatal("the miss has waited for a download to end")
	}
}

func TestOneBucketsFailureIsNotHiddenByAnothersMiss(t *testing.T) {
	s := newSite(t)
	b, content := s.box("--origin", s.Address("copy").String()), s.plant([]byte("only in the first"))
	s.fail(firstOf(2, about("GET", "")), slowDown)
	b.Get(cas(content)).Holds(200, content)
}

func TestLargeResultsHitThroughSlowDowns(t *testing.T) {
	const results, outputs = 20, 200
	s := newSite(t)
	for i := range results {
		var blobs [][]byte
		for j := range outputs {
			blobs = append(blobs, s.plant(fmt.Append(nil, i, j)))
		}
		s.Put("cache", actionPath(i)[1:], resultOf(t, blobs...))
	}
	var requests atomic.Int64
	s.fail(func(*http.Request) bool { return requests.Add(1)%100 == 0 }, slowDown)
	b := s.box()
	for i := range results {
		b.Get(actionPath(i)).Is(200)
	}
}

func TestBlobsThatDoNotFitArePassedThrough(t *testing.T) {
	s := newSite(t)
	b := s.box(newDisk(t, "16MiB")...)
	large := s.plant(testbed.Content(0, 13*testbed.MiB))
	b.promises(large)
	b.Get(cas(large)).Holds(200, large)
	b.Get(cas(large), "Range: bytes=5000000-5000009").Holds(206, large[5000000:][:10])
	if got, err := b.link().readZstd(large); !bytes.Equal(got, large) {
		t.Fatal(err)
	}

	var blobs [][]byte
	for i := range 20 {
		blobs = append(blobs, s.plant(testbed.Content(1+i, 5*testbed.MiB)))
		b.promises(blobs[i])
	}
	for round := range 2 {
		inParallel(len(blobs), len(blobs), func(i int) {
			if got, err := protocols[(i+round)%2].get(b.link(), blobs[i]); !bytes.Equal(got, blobs[i]) {
				t.Errorf("round %d, blob %d: %v", round, i, err)
			}
		})
	}
}

func TestALargeObjectIsSentAsItArrives(t *testing.T) {
	s := newSite(t)
	content, release := testbed.Content(1, 30*testbed.MiB), make(chan struct{})
	first := s.box()
	first.Put("/kv/large", content).Is(201)
	first.awaitBuckets()
	b := s.box(newDisk(t, "256MiB")...)
	b.Do("HEAD", "/kv/large", nil).Is(200).Has("Content-Length", fmt.Sprint(len(content))).Has("ETag", "")
	b.Put("/kv/large", nil, "If-None-Match: *").Is(412)
	b.Do("PROPFIND", "/kv/large", nil).Is(207, fmt.Sprint(len(content)))
	if gets := s.Requests("GET"); len(gets) > 0 {
		t.Fatalf("a HEAD caused %v", gets)
	}

	s.fail(about("GET", ""), origintest.Hold(2*testbed.MiB, release))
	reply, err := b.HTTP.Get(b.URL + "/kv/large")
	testbed.Must(t, err)
	defer reply.Body.Close()
	start := make([]byte, testbed.MiB)
	_, err = io.ReadFull(reply.Body, start)
	testbed.Must(t, err)
	testbed.Eventually(t, "several ranges are under way at once", func() bool { return len(s.Requests("GET")) >= 4 })
	var second sync.WaitGroup
	second.Go(func() { b.Get("/kv/large", "Range: bytes=9-").Holds(206, content[9:]) })
	close(release)
	rest, err := io.ReadAll(reply.Body)
	if second.Wait(); !bytes.Equal(append(start, rest...), content) {
		t.Fatal(err)
	}
	if gets := s.Requests("GET"); len(gets) > 8 {
		t.Fatalf("two readers caused %v", gets)
	}
	s.fail(anyRequest, origintest.Fail)
	b.Get("/kv/large").Holds(200, content)
}

func TestDamageCutsAnObjectThatIsArriving(t *testing.T) {
	s := newSite(t)
	for _, capacity := range []string{"16MiB", "64MiB"} { // It is passed through the one, and stored in the other.
		for i, read := range []func(l link, content []byte) ([]byte, error){
			link.readStream, protocols[0].get,
			func(l link, content []byte) ([]byte, error) {
				return l.do("GET", cas(content), nil, "Range", "bytes=0-99")
			},
		} {
			b, content := s.box(newDisk(t, capacity)...), testbed.Content(i, 9*testbed.MiB)
			damaged := bytes.Clone(content)
			damaged[50] ^= 1
			s.Put("cache", cas(content)[1:], damaged)
			if got, err := read(b.link(), content); err == nil {
				t.Fatalf("%s, reader %d: got %d bytes", capacity, i, len(got))
			}
			if present, _ := b.link().isPresent(content); present {
				t.Fatal("it is still reported present")
			}
			b.Get(cas(content)).Is(404)
			b.kill()
		}
	}
}

func TestWhatCompatibleServersDoDifferently(t *testing.T) {
	s := newSite(t)
	b, seed := s.box(newDisk(t, "256MiB")...), 0
	for name, fault := range map[string]origintest.Fault{
		"it ignores Range, and cuts a body": func() origintest.Fault {
			cut := origintest.When(firstOf(1, func(r *http.Request) bool { return r.Header.Get("X-Whole") != "" }), origintest.Hold(5*testbed.MiB, nil))
			return func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
				if r.Header.Get("Range") == "" {
					r.Header.Set("X-Whole", "yes")
				}
				r.Header.Del("Range")
				cut(w, r, pass)
			}
		}(),
		"it sends bodies in chunks": func(w http.ResponseWriter, _ *http.Request, pass func(http.ResponseWriter)) { pass(chunked{w}) },
		"it cuts every body":        origintest.Hold(testbed.MiB, nil),
	} {
		seed++
		content := s.plant(testbed.Content(seed, 10*testbed.MiB))
		s.fail(about("GET", ""), fault)
		if got, err := b.link().readStream(content); !bytes.Equal(got, content) {
			t.Errorf("if %s: %v", name, err)
		}
	}

	s.fail(func(r *http.Request) bool { return r.Header.Get("If-Match")+r.Header.Get("If-None-Match") != "" }, origintest.Refuse(501, "NotImplemented"))
	for _, value := range []string{"first", "second"} {
		b.Put("/kv/k", []byte(value)).Is(201)
		b.awaitBuckets()
		if got, _ := s.Get("cache", "kv/k"); string(got) != value {
			t.Fatalf("without conditional writes, the bucket has %q", got)
		}
	}
	b.Do("DELETE", "/kv/k", nil).Is(204)
	if b.awaitBuckets(); s.has("/kv/k") {
		t.Fatal("without conditional deletes, the key stays")
	}
}

type chunked struct{ http.ResponseWriter }

func (w chunked) WriteHeader(status int) {
	w.Header().Del("Content-Length")
	w.ResponseWriter.WriteHeader(status)
}

func (w chunked) Write(p []byte) (int, error) {
	w.Header().Del("Content-Length")
	return w.ResponseWriter.Write(p)
}

func TestAValueThatChangesDuringItsDownloadIsNotMixed(t *testing.T) {
	s := newSite(t)
	older, newer := testbed.Content(1, 10*testbed.MiB), testbed.Content(2, 10*testbed.MiB)
	s.Put("cache", "kv/k", older) // It has no checksum.
	s.fail(func(r *http.Request) bool { return r.Header.Get("Range") != "" }, func(w http.ResponseWriter, _ *http.Request, pass func(http.ResponseWriter)) {
		s.Put("cache", "kv/k", newer)
		pass(w)
	})
	if got, err := s.box().link().do("GET", "/kv/k", nil); err == nil && !bytes.Equal(got, older) && !bytes.Equal(got, newer) || errors.Is(err, errInvalid) {
		t.Fatalf("got a mixture: %v", err)
	}
}

func TestAResultsDirectoriesAreFetchedTogether(t *testing.T) {
	const directories = 50
	s, result := newSite(t), &repb.ActionResult{}
	for i := range directories {
		file := &repb.FileNode{Name: "f", Digest: digestOf(s.plant(fmt.Append(nil, i)))}
		tree := s.plant(encoded(t, &repb.Tree{Root: &repb.Directory{Files: []*repb.FileNode{file}}}))
		result.OutputDirectories = append(result.OutputDirectories, &repb.OutputDirectory{Path: fmt.Sprint(i), TreeDigest: digestOf(tree)})
	}
	s.Put("cache", actionPath(1)[1:], encoded(t, result))
	s.fail(about("GET", "/cas/"), origintest.Together(directories))
	s.box("--hedge-quantile", "0").Get(actionPath(1)).Is(200)
}

func TestEachStepOfAnUploadIsRetriedAlone(t *testing.T) {
	s := newSite(t)
	var mu sync.Mutex
	seen := map[string]int{}
	s.fail(func(r *http.Request) bool {
		mu.Lock()
		defer mu.Unlock()
		step := r.Method + r.URL.String()
		seen[step]++
		return seen[step] <= 2
	}, slowDown)
	b, content := s.box(newDisk(t, "128MiB")...), testbed.Content(1, 33*testbed.MiB)
	b.Put(cas(content), content).Is(200)
	b.awaitBuckets()
	if got, _ := s.Get("cache", cas(content)[1:]); !bytes.Equal(got, content) {
		t.Fatalf("the bucket has %d bytes", len(got))
	}
	// Three parts, a start and an end, three times each.
	if puts, posts := s.Requests("PUT"), s.Requests("POST"); len(puts) != 9 || len(posts) != 6 || !strings.Contains(posts[5].Query, "uploadId") {
		t.Fatal(puts, posts)
	}
}
