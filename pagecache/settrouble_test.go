package pagecache_test

import (
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

// hang makes all I/O of a device wait until the returned function is called.
func hang(device *faulty.Device) (end func()) {
	ended := make(chan struct{})
	device.SetHook(func(faulty.Op, int64, int) error {
		<-ended
		return nil
	})
	return func() { close(ended) }
}

func TestADeviceThatHangsAcknowledgesOnlyOneIntervalOfChanges(t *testing.T) {
	for _, capacities := range [][]int64{{16 * mib}, {16 * mib, 16 * mib}} {
		synctest.Test(t, func(t *testing.T) {
			r := newSetRig(t, pagecache.Options{SyncInterval: 100 * time.Millisecond}, capacities...)
			keys := r.fill(100, 10*kib)
			r.must(r.Sync())
			end := hang(r.devices[0])
			var acknowledged atomic.Int32
			for _, k := range keys {
				go func() {
					if r.Delete(k) == nil {
						acknowledged.Add(1)
					}
				}()
				time.Sleep(50 * time.Millisecond)
			}
			if elsewhere := int32(50 * (len(capacities) - 1)); acknowledged.Load() > elsewhere+5 || acknowledged.Load() < elsewhere {
				t.Errorf("on %d devices, %d deletes were acknowledged", len(capacities), acknowledged.Load())
			}
			end()
			synctest.Wait()
		})
	}
}

func TestReadsThatALostDeviceHoldsUpAreAnswered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newSetRig(t, neverSync, 16*mib, 16*mib)
		keys := r.fill(200, 50*kib)
		r.must(r.Close())
		r.open()
		end := hang(r.devices[0])
		outcomes, began, failed := make(chan error), time.Now(), 0
		for _, k := range keys[:20] {
			go func() {
				_, err := r.read(k)
				outcomes <- err
			}()
		}
		for range 20 {
			if err := <-outcomes; errors.Is(err, pagecache.ErrUnavailable) {
				failed++
			} else {
				r.must(err)
			}
		}
		if took := time.Since(began); failed == 0 || took > 20*time.Second {
			t.Errorf("%d reads failed, after %v", failed, took)
		}
		end()
		time.Sleep(time.Minute)
		if loans := r.Stats().Loans; loans != 0 || r.countPresent(keys, r.Size) != len(keys) {
			t.Errorf("once the device is back, %d loans are out, or objects are missing", loans)
		}
	})
}

func TestObjectsThatBelongTogetherAreLostTogether(t *testing.T) {
	r := newSetRig(t, neverSync, 32*mib, 32*mib, 32*mib)
	for i := range 60 {
		r.put(key("data %d", i), make([]byte, 2*kib*i))
		w := r.NewWriter(0)
		w.PlaceBeside(key("data %d", i))
		r.must(w.Commit(key("name %d", i), nil))
	}
	r.must(r.Close())
	r.missing[1] = true
	r.open()
	for i := range 60 {
		_, data := r.Size(key("data %d", i))
		if _, name := r.Size(key("name %d", i)); name != data {
			t.Fatalf("of pair %d, only one is left", i)
		}
	}
}

func TestAGroupOutgrowsASmallDevice(t *testing.T) {
	r, content := newSetRig(t, neverSync, 16*mib, 128*mib), testbed.Content(1, 30*mib)
	for i := range 30 {
		w := r.NewWriter(mib)
		w.SetGroup([]byte("archive"))
		_, _ = w.Write(content[i*mib:][:mib])
		r.must(w.Commit(key("part %d", i), nil))
	}
	whole := r.NewWriter(pagecache.UnknownSize)
	for i := range 30 {
		r.must(whole.SpliceStored(key("part %d", i), 0))
	}
	r.must(whole.Commit(key("whole"), nil))
	r.expect(key("whole"), content)
}
