package pagecache_test

import (
	"bytes"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

func TestSyncAlwaysLosesNothing(t *testing.T) {
	r := newRig(t, 16*mib, pagecache.Options{})
	for i := range 20 {
		r.put(key("%d", i), testbed.Content(i, i*20*kib))
		r.crash()
		for earlier := range i + 1 {
			r.expect(key("%d", earlier), testbed.Content(earlier, earlier*20*kib))
		}
	}
}

func TestCrashLosesAtMostTheSyncInterval(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 16*mib, pagecache.Options{SyncInterval: 100 * time.Millisecond})
		for i := range 10 {
			r.put(key("%d", i), testbed.Content(i, 100))
			time.Sleep(100 * time.Millisecond)
			r.crash()
			r.expect(key("%d", i), testbed.Content(i, 100))
		}
	})
}

func TestWaitingWritersShareAFlush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 16*mib, pagecache.Options{})
		r.device.SetHook(func(faulty.Op, int64, int) error {
			time.Sleep(time.Millisecond)
			return nil
		})
		var writers sync.WaitGroup
		for i := range 100 {
			writers.Go(func() { r.put(key("%d", i), nil) })
		}
		writers.Wait()
		if flushes := r.Stats().Flushes; flushes > 2 {
			t.Errorf("100 writers took %d flushes", flushes)
		}
		r.device.SetHook(nil)
	})
}

func TestFailingWritesAreRefusedUntilTheDeviceRecovers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 16*mib, pagecache.Options{})
		r.put(key("before"), testbed.Content(1, 100))
		broken := errors.New("I/O error")
		r.device.SetHook(func(op faulty.Op, _ int64, _ int) error {
			if op == faulty.Read {
				return nil
			}
			return broken
		})
		if err := r.Put(key("during"), nil, nil); !errors.Is(err, broken) || !errors.Is(r.Health(), broken) {
			t.Fatalf("got error %v and health %v, want the device's error in both", err, r.Health())
		}
		r.expect(key("before"), testbed.Content(1, 100))

		r.device.SetHook(nil)
		time.Sleep(time.Second)
		r.must(r.Health())
		r.put(key("after"), testbed.Content(2, 100))
		r.crash()
		r.expect(key("after"), testbed.Content(2, 100))
	})
}

// Otherwise a power cut could tear the copies, and leave no room to make them again.
func TestReclaimFreesAPageOnlyOnceItsCopiesAreDurable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, content := newRig(t, 16*mib, neverSync), testbed.Content(1, 100)
		for r.put(key("wanted"), content); r.Stats().CopiedBytes == 0; synctest.Wait() {
			r.Size(key("wanted"))
			r.churn(10 * kib)
		}
		r.device.Tamper(func(data []byte) {
			if copies := bytes.Count(data, content); copies != 2 {
				t.Errorf("the device holds the object %d times, want its record and its copy", copies)
			}
		})
	})
}
