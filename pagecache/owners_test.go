package pagecache_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

func (r *rig) putAs(owner pagecache.Owner, k pagecache.Key, data []byte) {
	r.t.Helper()
	w := r.NewWriter(int64(len(data)))
	defer w.Close()
	w.SetOwner(&owner)
	_, _ = w.Write(data) // Commit has the error.
	r.must(w.Commit(k, nil))
}

// putSomeOwned is Put, but gives each object of an odd size an owner whose note is the metadata.
func putSomeOwned(s *pagecache.Store, k pagecache.Key, meta, data []byte) error {
	if len(data)%2 == 0 {
		return s.Put(k, meta, data)
	}
	w := s.NewWriter(int64(len(data)))
	defer w.Close()
	w.SetOwner(&pagecache.Owner{Writer: fmt.Sprint(len(data) % 7), Note: string(meta)})
	_, _ = w.Write(data) // Commit has the error.
	return w.Commit(k, meta)
}

func (r *rig) storedByWriter() map[string]int64 {
	stored := map[string]int64{}
	for _, u := range r.Usage() {
		if u.Owner == nil {
			stored["none"] += u.StoredBytes
		} else {
			stored[u.Owner.Writer] += u.StoredBytes
		}
	}
	return stored
}

func (r *rig) valuesOf(t *testing.T, writer string) map[string]bool {
	var mu sync.Mutex
	found := map[string]bool{}
	r.must(r.EachValueOf(t.Context(), writer, func(v pagecache.Value) error {
		mu.Lock()
		defer mu.Unlock()
		found[string(v.Key.Name)] = true
		return nil
	}))
	return found
}

func TestOwnersOutlastReclaimAndRestarts(t *testing.T) {
	r := newRig(t, 32*mib, neverSync)
	ci := pagecache.Owner{Writer: "ci", Tenant: "team", Tool: "bazel", Note: "a note"}
	r.putAs(ci, key("small"), testbed.Content(1, 1000))
	r.putAs(ci, key("large"), testbed.Content(2, mib))
	r.putAs(ci, key("replaced"), testbed.Content(3, 500))
	r.putAs(pagecache.Owner{Writer: "dev"}, key("replaced"), testbed.Content(4, 70))
	r.putAs(pagecache.Owner{Writer: "ci", Verified: true}, key("blob"), testbed.Content(5, 30))
	for range 12 {
		for _, name := range []string{"small", "large", "replaced", "blob"} {
			r.Size(key("%s", name))
		}
		r.churn(8 * mib)
	}
	for range 2 {
		object, err := r.Peek(key("large"))
		r.must(err)
		owner, _ := object.Owner()
		object.Close()
		stored, values := r.storedByWriter(), r.valuesOf(t, "ci")
		if owner != ci || stored["ci"] != mib+1030 || stored["dev"] != 70 || stored["none"] < 16*mib {
			t.Fatalf("the owner is %+v, and the usage %v", owner, stored)
		}
		if len(values) != 2 || !values["small"] || !values["large"] {
			t.Fatal(values)
		}
		r.restart()
	}
}

func TestAWriterIsFoundAmongMoreOwnersThanHaveIDs(t *testing.T) {
	r := newRig(t, 256*mib, neverSync)
	// The index's shards are then longer than one step of a scan.
	const owners, each = 5000, 240
	for i := range owners * each {
		r.putAs(pagecache.Owner{Writer: fmt.Sprint(i % owners)}, key("%d", i), nil)
	}
	if first, last := r.valuesOf(t, "0"), r.valuesOf(t, fmt.Sprint(owners-1)); len(first) != each || len(last) != each || len(r.Usage()) > 4096 {
		t.Fatalf("found %d and %d values, and %d owners", len(first), len(last), len(r.Usage()))
	}
}

// The table is far too small here, so it must forget.
func TestAReasonForAMissIsTrueOrUnknown(t *testing.T) {
	r := newRig(t, 16*mib, pagecache.Options{SyncInterval: time.Hour, MemoryBytes: mib})
	random, last, counts := rand.New(rand.NewPCG(1, 1)), map[int]string{}, map[string]int{}
	for step := range 30_000 {
		n := random.IntN(4000)
		_, present := r.PeekSize(key("%d", n))
		if cause := r.Explain(key("%d", n)).Cause; !present {
			got := map[int]string{int(pagecache.NeverStored): "", int(pagecache.Evicted): "stored", int(pagecache.Deleted): "deleted", int(pagecache.CauseUnknown): "unknown"}[int(cause)]
			if counts[got]++; got != last[n] && got != "unknown" {
				t.Fatalf("step %d: the key was last %q, and is explained as %q", step, last[n], got)
			}
		}
		switch {
		case step == 300 || step == 20_000:
			r.restart()
		case random.IntN(8) > 0:
			r.put(key("%d", n), make([]byte, 8*kib))
			last[n] = "stored"
		case present:
			r.must(r.Sync())
			if _, present = r.Size(key("%d", n)); present {
				r.must(r.Delete(key("%d", n)))
				last[n] = "deleted"
			}
		}
	}
	if len(counts) != 4 {
		t.Fatalf("not every answer was given: %v", counts)
	}
}

// Uniform use of four times what fits hits in proportion to the size.
func TestTheEstimateOfOtherSizes(t *testing.T) {
	r := newRig(t, 64*mib, neverSync)
	const lookups = 150_000
	random, hits := rand.New(rand.NewPCG(1, 1)), 0.0
	var warm pagecache.Estimate
	for i := range 2 * lookups {
		if i == lookups {
			warm, hits = r.Estimate(), 0
		}
		k := key("%d", random.IntN(60_000))
		if object, err := r.Get(k); err == nil {
			hits++
			object.Close()
		} else {
			r.CountMiss(k, false)
			r.put(k, make([]byte, 4*kib))
		}
	}
	for size, factor := range pagecache.SizeFactors() {
		if rate := (hits + r.Estimate().GainedHits[0][size] - warm.GainedHits[0][size]) / lookups; math.Abs(rate-factor/4) > 0.07 {
			t.Errorf("%v times the size would hit %.3f", factor, rate)
		}
	}
}
