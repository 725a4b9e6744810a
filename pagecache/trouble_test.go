package pagecache_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

var errIO = errors.New("I/O error")

// failing returns a hook that fails one kind of I/O wherever it touches a range.
func failing(kind faulty.Op, start, end int64) faulty.Hook {
	return func(op faulty.Op, offset int64, length int) error {
		if op == kind && offset < end && start < offset+int64(length) {
			return errIO
		}
		return nil
	}
}

// failingAtRandom returns a hook that fails a share of some kinds of I/O.
func failingAtRandom(seed uint64, share float64, kinds ...faulty.Op) faulty.Hook {
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(seed, 3))
	return func(op faulty.Op, _ int64, _ int) error {
		mu.Lock()
		defer mu.Unlock()
		if slices.Contains(kinds, op) && random.Float64() < share {
			return errIO
		}
		return nil
	}
}

func (r *rig) failFor(duration time.Duration, hook faulty.Hook) {
	r.device.SetHook(hook)
	time.AfterFunc(duration, func() { r.device.SetHook(nil) })
}

func TestReadErrorsThatPassLoseNothing(t *testing.T) {
	for name, hook := range map[string]faulty.Hook{
		"all I/O":    func(faulty.Op, int64, int) error { return errIO },
		"some pages": failing(faulty.Read, 0, 5*mib),
	} {
		synctest.Test(t, func(t *testing.T) {
			r, content := newRig(t, 32*mib, neverSync), func(i int) []byte { return testbed.Content(i, 100+i%50/49*100*kib) }
			for i := range 3000 {
				r.put(key("%d", i), content(i))
			}
			r.restart()
			r.failFor(time.Second, hook)
			unavailable := 0
			for i := range 3000 {
				if _, err := r.read(key("%d", i)); errors.Is(err, pagecache.ErrUnavailable) {
					unavailable++
				}
			}
			time.Sleep(2 * time.Second)
			for i := range 3000 {
				if _, present := r.Size(key("%d", i)); !present {
					t.Fatalf("%s: object %d is gone", name, i)
				}
				r.expect(key("%d", i), content(i))
			}
			if stats := r.Stats(); stats.Damaged != 0 || unavailable < 1000 || stats.FailedReads != int64(unavailable) {
				t.Errorf("%s: %d reads were unavailable, with %+v", name, unavailable, stats)
			}
		})
	}
}

func TestASectorThatStaysUnreadableIsDamageInTheEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 16*mib, neverSync)
		r.put(key("victim"), []byte("value"))
		r.churn(2 * mib)
		r.device.SetHook(failing(faulty.Read, smallPageBytes, smallPageBytes+1))
		if _, err := r.Get(key("victim")); !errors.Is(err, pagecache.ErrUnavailable) || !errors.Is(err, pagecache.ErrNotFound) {
			t.Fatal(err)
		}
		r.expectMiss(key("victim"))
		time.Sleep(2 * time.Minute)
		if damaged := r.Stats().Damaged; damaged != 1 || r.Health() != nil {
			t.Errorf("%d records count as damaged, and the health is %v", damaged, r.Health())
		}
		r.restart()
		r.expectMiss(key("victim"))
	})
}

func TestReclaimKeepsWhatItCannotReadForAMoment(t *testing.T) {
	for name, hook := range map[string]faulty.Hook{
		"record":  failing(faulty.Read, smallPageBytes, smallPageBytes+1),
		"page":    failing(faulty.Read, smallPageBytes, 2*smallPageBytes),
		"all I/O": failing(faulty.Read, 0, 16*mib),
	} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, 16*mib, neverSync)
			r.put(key("wanted"), []byte("value"))
			r.churn(12 * mib)
			r.Size(key("wanted"))
			r.failFor(time.Second, hook)
			r.churn(4 * mib)
			time.Sleep(2 * time.Second)
			if got, err := r.read(key("wanted")); string(got) != "value" || r.Stats().Damaged != 0 {
				t.Errorf("%s: got %q and %v, with %+v", name, got, err, r.Stats())
			}
		})
	}
}

// changedStore is closed. Old values fill its first pages, and changes to them the next.
func changedStore(t *testing.T, options pagecache.Options, crash bool) *rig {
	r := openRig(t, faulty.New(16*mib, 1), options)
	r.put(key("untouched"), []byte("old"))
	for i := range 50 {
		r.put(key("deleted %d", i), testbed.Content(i, 10*kib))
		r.put(key("replaced %d", i), testbed.Content(i, 10*kib))
	}
	for i := range 50 {
		r.churn(40 * kib)
		r.must(r.Delete(key("deleted %d", i)))
		r.put(key("replaced %d", i), []byte("new"))
	}
	if r.must(r.Sync()); crash {
		r.device.CutPower()
	}
	_ = r.Close()
	r.device.Reboot()
	return r
}

func (r *rig) expectNoPast() (misses int) {
	r.t.Helper()
	for i := range 50 {
		r.expectMiss(key("deleted %d", i))
		if got, err := r.read(key("replaced %d", i)); err != nil {
			misses++
		} else if string(got) != "new" {
			r.t.Fatalf("the old value of key %d is back", i)
		}
	}
	return misses
}

func TestReadErrorsAtTheStartBringNothingBack(t *testing.T) {
	for _, crash := range []bool{false, true} {
		for first := range int64(9) {
			synctest.Test(t, func(t *testing.T) {
				var log logged
				r, hook := changedStore(t, log.into(neverSync), crash), failing(faulty.Read, first*smallPageBytes, (first+2)*smallPageBytes)
				r.failFor(time.Second, hook)
				r.open()
				time.Sleep(time.Second)
				if misses := r.expectNoPast(); misses > 0 {
					t.Fatalf("a fault of a second at page %d cost %d objects", first, misses)
				}
				r.must(r.Close())

				// A fault that lasts: the store stays shut, or drops what is older.
				r.device.SetHook(hook)
				store, err := pagecache.Open(r.device, r.options)
				r.device.SetHook(nil)
				if r.Store = store; err == nil {
					if r.expectNoPast() > 0 {
						log.expect(t, "all that is older is dropped")
					}
					r.put(key("later"), nil)
					r.must(r.Close())
				}
				r.open()
				if misses := r.expectNoPast(); misses > 0 {
					t.Fatalf("after the fault at page %d has passed, %d objects are missing", first, misses)
				}
				r.expect(key("untouched"), []byte("old"))
				r.churn(20 * mib)
				r.restart()
				r.expectNoPast()
				r.must(r.Close())
			})
		}
	}
}

func TestOneReadThatNeverReturnsIsReportedInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, never := newRig(t, 16*mib, neverSync), make(chan struct{})
		defer close(never)
		r.churn(12 * mib)
		r.put(key("k"), []byte("v"))
		var hung atomic.Bool
		r.device.SetHook(func(op faulty.Op, _ int64, length int) error {
			if op == faulty.Read && length > sectorBytes && !hung.Swap(true) {
				<-never
			}
			return nil
		})
		began := time.Now()
		var err error
		for i := 0; err == nil; i++ {
			err = r.Put(key("%d", i), nil, make([]byte, 100*kib))
		}
		if took := time.Since(began); took > 20*time.Second || r.Health() == nil || !strings.Contains(err.Error(), "does not answer") {
			t.Errorf("after %v, the upload got %v and the health is %v", took, err, r.Health())
		}
		r.expect(key("k"), []byte("v"))
		if err := r.Close(); err == nil {
			t.Error("the stop did not tell of the hang")
		}
	})
}

func TestAStartOrAStopGivesUpOnADeviceThatHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, never := openRig(t, faulty.New(16*mib, 1), neverSync), make(chan struct{})
		defer close(never)
		r.put(key("k"), nil)
		r.device.SetHook(func(faulty.Op, int64, int) error {
			<-never
			return errIO
		})
		began := time.Now()
		stopError := r.Close()
		_, startError := pagecache.Open(r.device, neverSync)
		if took := time.Since(began); stopError == nil || startError == nil || took > time.Minute {
			t.Errorf("after %v, the stop gave %v and the start %v", took, stopError, startError)
		}
		t.Cleanup(func() { time.Sleep(time.Minute) }) // What was abandoned ends once the device answers.
	})
}

func TestASectorThatTakesNoWriteCostsNothing(t *testing.T) {
	const anchor = 168 * kib
	for _, offset := range []int64{0, anchor, smallPageBytes + 8*kib, 3 * smallPageBytes, 5*smallPageBytes - 1, 20*smallPageBytes + 100*kib} {
		var log logged
		r := newRig(t, 16*mib, log.into(neverSync))
		r.put(key("before"), []byte("value"))
		r.restart()
		r.device.SetHook(failing(faulty.Write, offset, offset+1))
		for i := range 12 {
			r.put(key("%d", i), testbed.Content(i, 300*kib))
			r.churn(3 * mib)
			if r.must(r.Sync()); i%4 == 0 {
				r.crash()
			}
			r.expect(key("before"), []byte("value"))
			r.expect(key("%d", i), testbed.Content(i, 300*kib))
		}
		if offset > 0 {
			log.expect(t, "refuses writes")
		}
	}
}

func TestAgesAreRightAgainOnceTheClockIs(t *testing.T) {
	// Each bubble's clock starts at the same date, so the second goes back by a year.
	device, listed := faulty.New(16*mib, 1), func(name string) pagecache.Key { return ordered.Key([]byte(name)) }
	options := pagecache.Options{SyncInterval: time.Hour, Patience: time.Hour}
	synctest.Test(t, func(t *testing.T) {
		r := openRig(t, device, options)
		r.put(listed("before"), nil)
		r.must(r.Close())
		time.Sleep(365 * 24 * time.Hour)
		r.open()
		r.put(listed("during"), nil)
		r.must(r.Close())
	})
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Hour)
		r := &rig{t: t, device: device, options: options}
		r.open()
		time.Sleep(time.Minute)
		r.put(listed("after"), nil)
		for _, waited := range []time.Duration{10 * time.Minute, 20 * time.Minute} {
			time.Sleep(10 * time.Minute)
			want := []time.Duration{waited, waited + time.Minute, waited + time.Minute + time.Hour}
			for i, item := range r.List(listed(""), 3) {
				object, err := r.Get(listed(item.Name))
				r.must(err)
				if age := time.Since(item.Created); age.Round(time.Second) != want[i] || !object.Created().Equal(item.Created) {
					t.Errorf("%q is %v old, want %v", item.Name, age, want[i])
				}
				r.must(object.Close())
			}
			r.restart()
		}
		r.must(r.Close())
	})
}

// A page that is moved while it is being sealed leaves its footer behind, and the slot is then used again.
func TestAFooterThatOutlivesItsPageIsPassedOver(t *testing.T) {
	const pageBytes = 512 * kib
	r, value := newRig(t, 16*mib, neverSync), testbed.Content(1, 3000)
	r.churn(2 * mib)
	r.put(key("moved"), value)
	r.churn(2 * mib)
	r.must(r.Close())
	r.device.Tamper(func(data []byte) {
		at := bytes.Index(data, value)
		slot := at / pageBytes * pageBytes
		copy(data[slot-pageBytes:slot], data[slot:])
		clear(data[at-pageBytes:][:len(value)])
	})
	r.open()
	object, err := r.Get(key("moved"))
	r.must(err)
	defer object.Close()
	if got, err := object.AppendTo(nil); err != nil || !bytes.Equal(got, value) {
		t.Fatalf("got %d bytes and %v", len(got), err)
	}
}
