package origin_test

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
	"rackcache/origin/origintest"
)

func TestChangesThatOutlastTheirEntriesStayGone(t *testing.T) {
	// A store of 16 MiB can name 65,536 keys.
	for name, changes := range map[string]int{"each is remembered": 20_000, "more than the box can remember": 90_000} {
		t.Run(name, func(t *testing.T) { changeDuringAnOutage(t, changes) })
	}
}

func changeDuringAnOutage(t *testing.T, changes int) {
	s3 := origintest.New(t, "one")
	b := box{servertest.New(t, 16*testbed.MiB, s3.Address("one/p")), s3}
	sampled := changes/200 | 1
	kept := []byte("a blob is as good as ever")
	s3.Put("one", pathOf(blob(kept)), kept)
	for i := 0; i < changes; i += sampled {
		s3.Put("one", pathOf(value(fmt.Sprint(i))), []byte("old"))
	}
	s3.SetFault("one", origintest.When(func(r *http.Request) bool { return r.Method != "GET" || r.URL.Query().Has("list-type") }, origintest.Fail))
	store := b.of("")
	for i := range changes {
		if key := value(fmt.Sprint(i)); i%8 == 0 {
			testbed.Must(t, store.Delete(key))
		} else {
			testbed.Must(t, store.Put(key, nil, []byte("new")))
		}
	}
	for lap := 0; b.Local.Stats().Objects > 5000; lap++ {
		if lap == 30 {
			t.Fatalf("%d records outlast their objects", b.Local.Stats().Objects)
		}
		b.Churn(16 * testbed.MiB)
		testbed.Must(t, store.Put(value("last"), nil, nil)) // It waits while the compactor is behind.
	}
	b.Churn(32 * testbed.MiB) // What is left of them must outlast reclaim too.
	b.Close()
	b.Box = servertest.Open(t, b.Device, s3.Address("one/p"))
	for i := 0; i < changes; i += sampled {
		if got, _, _ := read(b.of(""), value(fmt.Sprint(i))); string(got) == "old" {
			t.Fatalf("%d is back", i)
		}
	}
	b.holds(blob(kept), kept)
}

// After a restart a box reads its own notices too, as a crash may have undone their changes on the device.
func TestABoxsOwnNoticeCancelsNoneOfItsBacklog(t *testing.T) {
	b := newBox(t)
	b.put(value("k"), []byte("old"))
	b.AwaitBuckets()
	b.s3.SetFault("two", origintest.Fail)
	b.put(value("k"), []byte("new"))
	testbed.Eventually(t, "one bucket is done", func() bool { return b.Store.Buckets()[0].Backlog == 0 })
	b.Close()
	var listings atomic.Int64
	b.s3.SetFault("one", func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
		if r.URL.Query().Has("list-type") {
			listings.Add(1)
		}
		pass(w)
	})
	b = b.restarted()
	testbed.Eventually(t, "the journal has been applied", func() bool { return listings.Load() > 1 })
	b.s3.SetFault("two", nil)
	b.AwaitBuckets()
	if got, _ := b.s3.Get("two", pathOf(value("k"))); string(got) != "new" {
		t.Fatalf("the bucket that was behind has %q", got)
	}
}
