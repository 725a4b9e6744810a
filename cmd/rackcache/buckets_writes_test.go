package main

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
	"rackcache/origin/origintest"
)

func TestALongOutageBringsNothingBackAndCrowdsNothingOut(t *testing.T) {
	const values, valueBytes = 45_000, 400
	s := newSite(t)
	for _, name := range []string{"deleted", "replaced", "unseen", "untouched"} {
		s.Put("cache", "kv/"+name, []byte("old"))
	}
	disk := newDisk(t, "16MiB")
	b := s.box(disk...)
	b.Get("/kv/replaced").Is(200)
	s.fail(anyRequest, origintest.Fail)
	b.Do("DELETE", "/kv/deleted", nil).Is(204)
	b.Put("/kv/replaced", []byte("new")).Is(201)
	b.Put("/kv/unseen", []byte("new")).Is(201) // The box cannot know that this replaces anything.
	value := func(i int) (string, []byte) { return fmt.Sprintf("/kv/%064x", i), testbed.Content(i, valueBytes) }
	inParallel(values, 8, func(i int) { b.Put(value(i)).Is(201) })
	// Promise 5 counts a third of the capacity, with each record's overhead.
	recent := 16 * testbed.MiB / 3 / (valueBytes + 64 + 100)
	inParallel(recent, 8, func(i int) {
		path, content := value(values - 1 - i)
		b.Get(path).Holds(200, content)
	})
	b.stop()

	s.fail(isWrite, origintest.Fail)
	b = s.box(disk...)
	check := func(b box) {
		t.Helper()
		for _, name := range []string{"deleted", "replaced", "unseen"} {
			if reply := b.Get("/kv/" + name); reply.Status != 404 && string(reply.Body) != "new" {
				t.Errorf("%s: got %d %q", name, reply.Status, reply.Body)
			}
		}
		b.Get("/kv/untouched").Holds(200, []byte("old"))
	}
	check(b)
	// The rest of the backlog would only take time.
	s.fail(about("PUT", "/kv/0"), func(http.ResponseWriter, *http.Request, func(http.ResponseWriter)) {})
	testbed.Eventually(t, "the old values have left the bucket", func() bool { return !s.has("/kv/deleted") && !s.has("/kv/replaced") && !s.has("/kv/unseen") })
	check(b)
	check(s.box())
}

func TestABacklogFollowsItsBucketToAnotherEndpoint(t *testing.T) {
	s, disk := newSite(t), newDisk(t, "16MiB")
	b := s.box(disk...)
	b.Put("/kv/deleted", []byte("old")).Is(201)
	b.awaitBuckets()
	s.fail(anyRequest, origintest.Fail)
	b.Do("DELETE", "/kv/deleted", nil).Is(204)
	b.Put("/kv/late", []byte("late")).Is(201)
	b.stop()
	says(t, serve(t, disk...).stopped(), "no bucket is named")

	moved := s.apart()
	moved.fail(isWrite, origintest.Fail)
	b = moved.box(disk...)
	says(t, b.log.String(), "no longer named", "entries=2")
	b.Get("/kv/deleted").Is(404)
	moved.heal()
	if b.awaitBuckets(); !slices.Equal(s.Keys("cache"), []string{"kv/late"}) {
		t.Fatal(s.Keys("cache"))
	}
}

func (b box) stopped() (log string) {
	b.stop()
	return b.log.String()
}

func TestWhatIsInUseGoesBackAfterItHasExpired(t *testing.T) {
	s := newSite(t)
	b := s.box("--origin-refresh", "300ms")
	sample := func(p protocol) []byte { return []byte("a sample for " + p.name) }
	for _, p := range everyProtocol {
		testbed.Must(t, p.put(b.link(), sample(p)))
	}
	for i := range 100 {
		output := fmt.Append(nil, i)
		b.Put(cas(output), output).Is(200)
		b.Put(actionPath(i), resultOf(t, output)).Is(200)
	}
	b.Put("/kv/unused", nil).Is(201)
	hitsAll := func(b box) {
		t.Helper()
		for _, p := range everyProtocol {
			if got, err := p.get(b.link(), sample(p)); string(got) != string(sample(p)) {
				t.Errorf("%s: %v", p.name, err)
			}
		}
		for i := range 100 {
			b.Get(actionPath(i)).Is(200)
		}
	}
	b.awaitBuckets()
	s.expireAll()
	time.Sleep(500 * time.Millisecond)
	hitsAll(b)
	b.awaitBuckets()
	fresh := s.box()
	hitsAll(fresh)
	fresh.Get("/kv/unused").Is(404)
}

func TestAnOldCopyIsRenewedInPlace(t *testing.T) {
	for _, copies := range []bool{true, false} {
		t.Run(fmt.Sprint("copies=", copies), func(t *testing.T) {
			s := newSite(t)
			b, content := s.box("--origin-refresh", "1d"), s.plant([]byte("planted long ago"))
			var copied, sent atomic.Int64
			s.fail(about("PUT", ""), func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
				if r.Header.Get("X-Amz-Copy-Source") == "" {
					sent.Add(1)
				} else if copied.Add(1); !copies {
					origintest.Refuse(501, "NotImplemented")(w, r, nil)
					return
				}
				pass(w)
			})
			for range 3 {
				b.Get(cas(content)).Holds(200, content)
				b.awaitBuckets()
			}
			s.box("--origin-refresh", "1d").Get(cas(content)).Holds(200, content)
			if copied.Load() != 1 || (sent.Load() == 0) != copies || sent.Load() > 1 {
				t.Fatalf("%d copies and %d uploads", copied.Load(), sent.Load())
			}
		})
	}
}

func TestABlobThatIsOnlyAskedAboutIsRenewedWithoutCopies(t *testing.T) {
	s := newSite(t)
	s.fail(func(r *http.Request) bool { return r.Header.Get("X-Amz-Copy-Source") != "" }, origintest.Refuse(501, "NotImplemented"))
	b := s.box("--origin-refresh", "1d")
	for _, size := range []int{100, 17 * testbed.MiB} {
		content := s.plant(testbed.Content(1, size))
		b.promises(content)
		b.awaitBuckets()
		reply := servertest.NewClient(t, "").Get(s.URL+"/cache"+cas(content)).Holds(200, content)
		if modified, err := http.ParseTime(reply.Header.Get("Last-Modified")); err != nil || time.Since(modified) > time.Hour {
			t.Errorf("%d bytes were last modified at %v: %v", size, modified, err)
		}
	}
}

func TestASecondUploadGoesBackAtOnce(t *testing.T) {
	s := newSite(t)
	b := s.box()
	for round := range 2 {
		s.expireAll()
		for _, p := range everyProtocol {
			// Nx and Actions refuse a key that they have.
			if err := p.put(b.link(), []byte(p.name)); round == 0 {
				testbed.Must(t, err)
			}
		}
		b.awaitBuckets()
	}
	fresh := s.box()
	for _, p := range everyProtocol {
		if got, err := p.get(fresh.link(), []byte(p.name)); string(got) != p.name {
			t.Errorf("%s: %v", p.name, err)
		}
	}
}

func TestABucketThatIsAddedGetsWhatIsInUse(t *testing.T) {
	s, disk := newSite(t), newDisk(t, "16MiB")
	local, remote := []byte("on the device"), s.plant([]byte("only in the first bucket"))
	b := s.box(disk...)
	b.Put(cas(local), local).Is(200)
	b.Put(actionPath(1), resultOf(t, local, remote)).Is(200)
	b.Put("/kv/unused", nil).Is(201)
	b.awaitBuckets()
	b.stop()
	b = s.box(append(disk, "--origin", s.Address("copy").String())...)
	b.Get(actionPath(1)).Is(200)
	b.awaitBuckets()
	if keys := s.Keys("copy"); len(keys) != 3 {
		t.Fatal(keys)
	}
}

func TestAResultNeverReachesABucketThatLacksItsBlobs(t *testing.T) {
	s, disk := newSite(t), append(newDisk(t, "16MiB"), "--sync", "always")
	expired, file := []byte("expired"), []byte("in a tree")
	tree := encoded(t, &repb.Tree{Root: &repb.Directory{Files: []*repb.FileNode{{Name: "f", Digest: digestOf(file)}}}})
	b := s.box(disk...)
	b.Put(cas(expired), expired).Is(200)
	b.awaitBuckets()
	s.expireAll()
	s.fail(about("PUT", cas(file)), origintest.Fail)
	b.Put(cas(file), file).Is(200)
	b.Put(cas(tree), tree).Is(200)
	b.Put(actionPath(1), encoded(t, &repb.ActionResult{
		StdoutDigest: digestOf(expired), OutputDirectories: []*repb.OutputDirectory{{Path: "d", TreeDigest: digestOf(tree)}},
	})).Is(200)
	b.Put(actionPath(2), resultOf(t, []byte("never uploaded"))).Is(200)
	b.kill()

	b = s.box(disk...)
	testbed.Eventually(t, "the result has been tried", func() bool { return s.has(cas(expired)) && s.has(cas(tree)) })
	if s.has(actionPath(1)) {
		t.Fatal("the result is there before its file")
	}
	s.heal()
	if b.awaitBuckets(); s.has(actionPath(2)) || b.bucketMetric("lost_uploads_total") != 1 {
		t.Fatalf("a result without its blob: %v", s.Keys("cache"))
	}
	s.box().Get(actionPath(1)).Is(200)
}

func TestAPurgeBeforeTheWriteBehindIsNoLoss(t *testing.T) {
	s, logins := newSite(t), newLogins(t)
	b := s.box("--auth-file", logins.path, "--anonymous", "write")
	s.fail(isWrite, origintest.Fail)
	archive, output := []byte("an archive"), []byte("an output")
	testbed.Must(t, b.link().as(logins.writer).saveEntry(archive))
	b.Put(cas(output), output).Is(200)
	b.Put(actionPath(1), resultOf(t, output)).Is(200)
	for _, path := range []string{"/_apis/artifactcache/cache?version=v&keys=" + nameOf(archive), cas(output)} {
		b.Do("DELETE", "/purge"+path, nil, bearer(logins.admin)).Is(204)
	}
	s.heal()
	testbed.Eventually(t, "the backlog is empty", func() bool { return b.bucketMetric("backlog") == 0 })
	if lost, keys := b.bucketMetric("lost_uploads_total"), s.Keys("cache"); lost != 0 || len(keys) != 0 {
		t.Fatalf("%d uploads count as lost, and the bucket has %v", lost, keys)
	}
}

func TestUploadsThatAreRefusedDelayNoOthers(t *testing.T) {
	for name, fault := range map[string]origintest.Fault{"403": origintest.Refuse(403, "AccessDenied"), "500": origintest.Fail, "hang": origintest.Hang} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			s.fail(about("PUT", "/kv/refused"), fault)
			b := s.box()
			for i := range 30 {
				b.Put(fmt.Sprint("/kv/refused", i), nil).Is(201)
			}
			testbed.Eventually(t, "they are tried", func() bool { return len(s.Requests("PUT")) >= 30 })
			for i := range 3 {
				// Counted in the others' attempts, a wait does not depend on the machine's speed.
				content, began, before := fmt.Append(nil, i), time.Now(), len(s.Requests("PUT"))
				b.Put(cas(content), content).Is(200)
				testbed.Eventually(t, "the blob arrives", func() bool { return s.has(cas(content)) })
				ahead := slices.IndexFunc(s.Requests("PUT")[before:], func(r origintest.Request) bool { return strings.HasPrefix(r.Key, "cas/") })
				if t.Logf("it took %v, behind %d attempts", time.Since(began), ahead); ahead >= 90 {
					t.Fatal("it waited for all the others")
				}
			}
			if name != "hang" {
				s.heal()
				if b.awaitBuckets(); len(s.Keys("cache")) != 33 {
					t.Fatal(s.Keys("cache"))
				}
			}
		})
	}
}

func TestAReaderAddsNothingToABucket(t *testing.T) {
	s := newSite(t)
	content := s.plant(testbed.Content(1, 4*testbed.MiB))
	b := s.box("--anonymous", "read")
	l := b.link()
	reply, err := repb.NewContentAddressableStorageClient(l.rpc).SplitBlob(l.context(), &repb.SplitBlobRequest{BlobDigest: digestOf(content)})
	testbed.Must(t, err)
	for _, chunk := range reply.GetChunkDigests() {
		b.Get("/cas/" + chunk.GetHash()).Is(200)
	}
	if b.awaitBuckets(); len(reply.GetChunkDigests()) < 2 || len(s.Requests("PUT")) > 0 {
		t.Fatal(reply, s.Requests("PUT"))
	}
}

func TestAResultStaysOutOfABucketIfItsBlobIsPurgedOnTheWay(t *testing.T) {
	s, logins := newSite(t), newLogins(t)
	b, output := s.box("--auth-file", logins.path, "--anonymous", "write"), []byte("an output")
	b.Put(cas(output), output).Is(200)
	b.awaitBuckets()
	// The look at the blob that comes before the result's upload waits for the purge.
	looking, purged := make(chan struct{}), make(chan struct{})
	s.fail(firstOf(1, about("HEAD", cas(output))), func(w http.ResponseWriter, _ *http.Request, pass func(http.ResponseWriter)) {
		close(looking)
		<-purged
		pass(w)
	})
	b.Put(actionPath(1), resultOf(t, output)).Is(200)
	<-looking
	reply := b.Do("DELETE", "/purge"+cas(output), nil, bearer(logins.admin))
	close(purged)
	reply.Is(204)
	b.awaitBuckets()
	if lost, keys := b.bucketMetric("lost_uploads_total"), s.Keys("cache"); lost != 0 || len(keys) != 0 {
		t.Fatalf("%d uploads count as lost, and the bucket has %v", lost, keys)
	}
}
