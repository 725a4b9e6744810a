package pagecache_test

import (
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

func TestHalfTheCapacityStaysWhileItIsAskedFor(t *testing.T) {
	const capacity, size = 32 * mib, 256 * kib
	r := newRig(t, capacity, neverSync)
	keys, sizes := make([]pagecache.Key, capacity/2/size), make([]int64, capacity/2/size)
	for i := range keys {
		keys[i] = key("%d", i)
		r.put(keys[i], testbed.Content(i, size))
	}
	for round := range 12 {
		r.Sizes(keys, sizes)
		for i, got := range sizes {
			if got != size {
				t.Fatalf("round %d: object %d has size %d", round, i, got)
			}
		}
		if round%2 == 1 {
			r.restart()
		}
		r.churn(capacity / 3)
	}
	for i, k := range keys {
		r.expect(k, testbed.Content(i, size))
	}
}

func TestUseJustBeforeEvictionSurvivesARestart(t *testing.T) {
	r := newRig(t, 32*mib, neverSync)
	r.put(key("used"), testbed.Content(1, 100))
	r.put(key("unused"), testbed.Content(2, 100))
	r.churn(26 * mib)
	r.expect(key("used"), testbed.Content(1, 100))
	r.restart()
	r.restart()
	r.churn(10 * mib)
	r.expect(key("used"), testbed.Content(1, 100))
	r.expectMiss(key("unused"))
	if stats := r.Stats(); stats.Evictions == 0 || stats.EvictedAge <= 0 || stats.EarlyEvictions != 0 {
		t.Errorf("got %+v, want evictions, none of them early, and their age", stats)
	}
}

func TestUploadsGoOnWhenClientsWantEverything(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	for i := range 400 {
		r.put(key("%d", i), testbed.Content(i, 100*kib))
		for earlier := range i {
			r.Size(key("%d", earlier))
		}
	}
	if stats := r.Stats(); stats.EarlyEvictions == 0 || stats.CopiedBytes > 3*stats.UploadedBytes {
		t.Errorf("got %+v, want early evictions and bounded copying", stats)
	}
}

func TestThePastStaysGone(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	for round := range 8 {
		r.put(key("deleted"), testbed.Content(round, 40*kib))
		r.put(key("replaced"), testbed.Content(round, 40*kib))
		r.churn(int64(round) * 2 * mib)
		r.Size(key("deleted")) // Makes reclaim want to copy both.
		r.Size(key("replaced"))
		r.churn(2 * mib)
		r.must(r.Delete(key("deleted")))
		r.put(key("replaced"), []byte("new"))
		r.churn(4 * mib)
		r.restart()
		r.expectMiss(key("deleted"))
		r.expect(key("replaced"), []byte("new"))
	}
}

func TestFullIndexEvicts(t *testing.T) {
	options := neverSync
	options.IndexBytes = mib
	r := newRig(t, 16*mib, options)
	const count = 100_000
	for i := range count {
		r.put(key("%d", i), nil)
		if i%1000 == 0 {
			r.expect(key("0"), nil)
			if used := r.Stats().IndexBytes; used > mib+kib {
				t.Fatalf("the index has grown to %d bytes", used)
			}
		}
	}
	r.expectMiss(key("1"))
	r.expect(key("%d", count-5000), nil)
}

func TestEvictedKeysLeaveTheCatalogue(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	r.put(ordered.Key([]byte("old")), testbed.Content(1, 100*kib))
	r.churn(20 * mib)
	if listed := r.List(ordered.Key(nil), 10); len(listed) != 0 {
		t.Errorf("got %v, want nothing", listed)
	}
}
