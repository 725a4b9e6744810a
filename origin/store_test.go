package origin_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
	"rackcache/origin"
	"rackcache/origin/origintest"
	"rackcache/pagecache"
)

const capacity = 64 * testbed.MiB

var (
	values = &origin.Space{Namespace: pagecache.NewNamespace("v"), Path: func(name []byte) string { return "v/" + string(name) }}
	blobs  = &origin.Space{
		Namespace: pagecache.NewNamespace("b"), Path: func(name []byte) string { return fmt.Sprintf("b/%x", name) },
		Verify: func(name []byte) origin.Verifier { return origin.HashVerifier(sha256.New(), name) },
	}
)

func value(name string) origin.Key { return values.Key([]byte(name)) }

func blob(content []byte) origin.Key {
	sum := sha256.Sum256(content)
	return blobs.Key(sum[:])
}

func pathOf(key origin.Key) string { return "p/" + key.Space.Path(key.Name) }

type box struct {
	*servertest.Box
	s3 *origintest.S3
}

func addresses(s3 *origintest.S3) []origin.Address {
	return []origin.Address{s3.Address("one/p"), s3.Address("two/p")}
}

func newBox(t *testing.T) box { return box{s3: origintest.New(t, "one", "two")}.another(t) }

// another returns a box with an empty device and the same buckets.
func (b box) another(t *testing.T) box {
	return box{servertest.New(t, capacity, addresses(b.s3)...), b.s3}
}

func (b box) restarted() box {
	b.Close()
	return box{servertest.Open(b.T, b.Device, addresses(b.s3)...), b.s3}
}

func (b box) setFault(fault origintest.Fault) {
	b.s3.SetFault("one", fault)
	b.s3.SetFault("two", fault)
}

func (b box) of(tenant string) *origin.BoundStore {
	return new(b.Store.Bind(context.Background(), origin.Caller{Tenant: tenant}))
}

func (b box) put(key origin.Key, content []byte) {
	b.T.Helper()
	testbed.Must(b.T, b.of("").Put(key, nil, content))
}

func read(store *origin.BoundStore, key origin.Key) (content, meta []byte, err error) {
	object, err := store.Get(context.Background(), key)
	if err != nil {
		return nil, nil, err
	}
	defer object.Close()
	content, err = object.AppendTo(nil)
	return content, bytes.Clone(object.Meta()), err
}

func (b box) holds(key origin.Key, want []byte) {
	b.T.Helper()
	if got, _, err := read(b.of(""), key); err != nil || !bytes.Equal(got, want) {
		b.T.Fatalf("%s: got %d bytes and %v, want %d", pathOf(key), len(got), err, len(want))
	}
}

func (b box) size(key origin.Key) int64 {
	sizes := make([]int64, 1)
	b.of("").Sizes(context.Background(), []origin.Key{key}, sizes)
	return sizes[0]
}

func (b box) lacks(key origin.Key) {
	b.T.Helper()
	if _, _, err := read(b.of(""), key); !errors.Is(err, pagecache.ErrNotFound) || b.size(key) != pagecache.Absent {
		b.T.Fatalf("%s: got %v and the size %d, want a miss", pathOf(key), err, b.size(key))
	}
}

// failWrites leaves reads working.
func failWrites(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
	if r.Method == http.MethodGet || r.Method == http.MethodHead {
		pass(w)
	} else {
		origintest.Fail(w, r, pass)
	}
}

func TestUploadsReachEveryBucketAndAnotherBox(t *testing.T) {
	b := newBox(t)
	contents := [][]byte{{}, []byte("small"), testbed.Content(1, 20*testbed.MiB)}
	for _, content := range contents {
		b.put(blob(content), content)
	}
	testbed.Must(t, b.of("").Put(value("k"), []byte("\x00meta"), []byte("value")))
	b.AwaitBuckets()
	for _, bucket := range []string{"one", "two"} {
		for _, content := range contents {
			if got, found := b.s3.Get(bucket, pathOf(blob(content))); !found || !bytes.Equal(got, content) {
				t.Fatalf("%s has %d of %d bytes", bucket, len(got), len(content))
			}
		}
	}
	if parts := slices.DeleteFunc(b.s3.Requests("PUT"), func(r origintest.Request) bool { return !strings.Contains(r.Query, "partNumber") }); len(parts) != 4 {
		t.Fatalf("the parts were %v", parts)
	}

	b.s3.SetFault("one", origintest.Fail)
	other := b.another(t)
	for _, content := range contents {
		other.holds(blob(content), content)
	}
	if content, meta, err := read(other.of(""), value("k")); string(content) != "value" || string(meta) != "\x00meta" {
		t.Fatalf("got %q with %q: %v", content, meta, err)
	}
	b.setFault(origintest.Fail)
	other.holds(value("k"), []byte("value"))
	if uploaded := other.Store.Buckets()[1]; uploaded.Uploaded+int64(uploaded.Backlog) > 0 {
		t.Fatalf("what was read is written back: %+v", uploaded)
	}
}

func TestTheBacklogSurvivesAnOutageAndARestart(t *testing.T) {
	b := newBox(t)
	b.s3.SetFault("two", origintest.Fail)
	for i := range 100 {
		b.put(value(fmt.Sprint(i)), []byte("old"))
		b.put(value(fmt.Sprint(i)), []byte("new"))
	}
	testbed.Eventually(t, "one bucket is done and the other is reported", func() bool {
		reports := b.Store.Buckets()
		return reports[0].Backlog == 0 && reports[1].Backlog == 100 && reports[1].Problem != nil
	})
	b = b.restarted()
	b.s3.SetFault("two", nil)
	b.AwaitBuckets()
	for _, bucket := range []string{"one", "two"} {
		for i := range 100 {
			if got, _ := b.s3.Get(bucket, pathOf(value(fmt.Sprint(i)))); string(got) != "new" {
				t.Fatalf("%s has %q for %d", bucket, got, i)
			}
		}
	}
}

func TestWhatIsReclaimedFirstIsCounted(t *testing.T) {
	b := newBox(t)
	b.put(value("replaced"), []byte("old"))
	b.AwaitBuckets()
	b.setFault(failWrites)
	b.put(value("replaced"), []byte("new"))
	for i := range 10 {
		content := testbed.Content(i, 100_000)
		b.put(blob(content), content)
	}
	b.Churn(3 * capacity)
	testbed.Eventually(t, "the compactor has caught up", func() bool { return b.Store.Buckets()[0].Backlog == 1 })
	if lost := b.Store.Buckets()[0].Lost; lost != 10 {
		t.Fatalf("during the outage %d are counted", lost)
	}
	b.lacks(value("replaced"))
	b.setFault(nil)
	b.AwaitBuckets()
	if lost, keys := b.Store.Buckets()[1].Lost, b.s3.Keys("two"); lost != 11 || len(keys) > 0 {
		t.Fatalf("%d are counted, and the bucket has %v", lost, keys)
	}
}

func TestAPendingDeleteIsNotUndone(t *testing.T) {
	b := newBox(t)
	b.put(value("k"), []byte("v"))
	b.AwaitBuckets()
	b.setFault(failWrites)
	testbed.Must(t, b.of("").Delete(value("k")))
	b.lacks(value("k"))
	b.Churn(3 * capacity)
	b = b.restarted()
	b.lacks(value("k"))
	b.setFault(nil)
	b.AwaitBuckets()
	b.lacks(value("k"))
	if keys := append(b.s3.Keys("one"), b.s3.Keys("two")...); len(keys) > 0 {
		t.Fatal(keys)
	}
}

func TestADeleteOvertakesADownload(t *testing.T) {
	b, release := newBox(t), make(chan struct{})
	b.s3.Put("one", pathOf(value("k")), []byte("deleted"))
	b.s3.SetFault("one", origintest.Hold(3, release))
	var reader sync.WaitGroup
	reader.Go(func() {
		if content, _, err := read(b.of(""), value("k")); err == nil {
			t.Errorf("got %q", content)
		}
	})
	testbed.Eventually(t, "the download has begun", func() bool { return b.Store.Traffic().Bytes > 0 })
	b.s3.SetFault("one", nil)
	testbed.Must(t, b.of("").Delete(value("k")))
	b.AwaitBuckets()
	close(release)
	reader.Wait()
	b.lacks(value("k"))
}

func TestADownloadIsSharedAndOutlivesItsFirstCaller(t *testing.T) {
	b, release := box{s3: origintest.New(t, "one")}, make(chan struct{})
	b.Box = servertest.New(t, capacity, b.s3.Address("one/p"))
	content := testbed.Content(1, testbed.MiB)
	b.s3.Put("one", pathOf(blob(content)), content)
	b.s3.SetFault("one", origintest.Hold(1000, release))
	cancelled, leave := context.WithCancel(t.Context())
	go func() {
		testbed.Eventually(t, "the download has begun", func() bool { return b.Store.Traffic().Bytes > 0 })
		leave()
	}()
	if _, err := b.of("").Get(cancelled, blob(content)); err == nil {
		t.Fatal("an unverified object was served")
	}
	var readers sync.WaitGroup
	for range 50 {
		readers.Go(func() { b.holds(blob(content), content) })
	}
	close(release)
	readers.Wait()
	if gets := b.s3.Requests("GET"); len(gets) != 1 {
		t.Fatal(gets)
	}
}

func TestDamageInABucketIsNeverServed(t *testing.T) {
	b := newBox(t)
	healed, lost := []byte("healed"), []byte("lost")
	b.put(value("k"), []byte("value"))
	b.AwaitBuckets()
	b.s3.Put("one", pathOf(blob(healed)), []byte("HEALED"))
	b.s3.Put("two", pathOf(blob(healed)), healed)
	b.s3.Put("two", pathOf(blob(lost)), []byte("LOST"))
	b = b.another(t)
	b.holds(blob(healed), healed)
	b.lacks(blob(lost))

	b.setFault(func(w http.ResponseWriter, _ *http.Request, pass func(http.ResponseWriter)) { pass(shouting{w}) })
	b.lacks(value("k"))
	b.setFault(origintest.Hold(0, nil))
	if content, _, err := read(b.of(""), value("k")); err == nil {
		t.Fatalf("a cut body gave %q", content)
	}
}

type shouting struct{ http.ResponseWriter }

func (w shouting) Write(p []byte) (int, error) { return w.ResponseWriter.Write(bytes.ToUpper(p)) }

func TestDamageOnTheDeviceHeals(t *testing.T) {
	b, content := newBox(t), testbed.Content(1, 5000)
	b.put(blob(content), content)
	b.AwaitBuckets()
	b = b.restarted()
	b.Damage(content[100:])
	b.holds(blob(content), content)
}

func TestPresenceIsAskedInParallelAndRemembered(t *testing.T) {
	const count = 40
	b := newBox(t)
	keys, want := make([]origin.Key, count), slices.Repeat([]int64{pagecache.Absent}, count)
	for i := range keys {
		if keys[i] = value(fmt.Sprint(i)); i%2 == 0 {
			b.s3.Put("two", pathOf(keys[i]), make([]byte, i))
			want[i] = int64(i)
		}
	}
	b.setFault(origintest.When(func(r *http.Request) bool { return !origintest.IsHousekeeping(r) }, origintest.Together(2*count)))
	for range 2 {
		sizes := make([]int64, count)
		if b.of("").Sizes(t.Context(), keys, sizes); !slices.Equal(sizes, want) {
			t.Fatal(sizes)
		}
	}
	if heads, gets := len(b.s3.Requests("HEAD")), len(b.s3.Requests("GET")); heads != 2*count || gets != 0 {
		t.Fatalf("%d HEADs and %d GETs", heads, gets)
	}
}

func TestBucketsThatHangAreLeftAloneUntilTheyAnswer(t *testing.T) {
	b := newBox(t)
	b.s3.Put("two", pathOf(value("theirs")), []byte("v"))
	b.setFault(origintest.Hang)
	var readers sync.WaitGroup
	for i := range 8 {
		readers.Go(func() { b.size(value(fmt.Sprint(i))) })
	}
	b.put(value("ours"), []byte("v"))
	b.holds(value("ours"), []byte("v"))
	readers.Wait()

	b.lacks(value("theirs"))
	if gets := b.s3.Requests("GET"); len(gets) > 0 {
		t.Fatalf("a miss still waits for %v", gets)
	}
	b.setFault(nil)
	testbed.Eventually(t, "the buckets are read again", func() bool { return b.size(value("theirs")) == 1 })
	b.holds(value("theirs"), []byte("v"))
}

func TestTenantsShareNothing(t *testing.T) {
	b := newBox(t)
	testbed.Must(t, b.of("team").Put(value("k"), nil, []byte("theirs")))
	b.AwaitBuckets()
	b.lacks(value("k"))
	got, _, _ := read(b.another(t).of("team"), value("k"))
	if keys := b.s3.Keys("one"); string(got) != "theirs" || !slices.Equal(keys, []string{"p/namespaces/team/v/k"}) {
		t.Fatalf("got %q from %v", got, keys)
	}
}

func TestALargeBlobThatIsEvictedDuringItsReadGoesOnFromTheBucket(t *testing.T) {
	const size = 5 * testbed.MiB
	s3 := origintest.New(t, "one")
	b := box{servertest.New(t, 16*testbed.MiB, s3.Address("one/p")), s3}
	var readers []io.Reader
	for i := range 4 { // Together they are more than the device can keep for them.
		content := testbed.Content(i, size)
		b.put(blob(content), content)
		b.AwaitBuckets()
		found, err := b.of("").Open(t.Context(), blob(content))
		testbed.Must(t, err)
		defer found.Close()
		reader, start := found.NewReader(0, size), make([]byte, 1000)
		defer reader.Close()
		_, err = io.ReadFull(reader, start)
		testbed.Must(t, err)
		readers = append(readers, io.MultiReader(bytes.NewReader(start), reader))
	}
	for i, reader := range readers {
		if got, err := io.ReadAll(reader); !bytes.Equal(got, testbed.Content(i, size)) {
			t.Errorf("blob %d: got %d bytes: %v", i, len(got), err)
		}
	}
}
