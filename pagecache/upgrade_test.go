package pagecache_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"testing"
	"testing/synctest"

	"github.com/klauspost/compress/zstd"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

// The sample was written by the release of format 1, and is never changed. It is a store of
// 16 MiB on its fourth lap, with copies, tombstones, saved marks and an open page.
const wrappedSample, wrappedKeys = "testdata/wrapped-format-1.zst", 40

func wrappedDevice(t *testing.T, size int64, seed uint64) *faulty.Device {
	packed, readError := os.ReadFile(wrappedSample)
	decoder, err := zstd.NewReader(nil)
	testbed.Must(t, errors.Join(readError, err))
	defer decoder.Close()
	device := faulty.New(size, seed)
	device.Tamper(func(data []byte) { _, err = decoder.DecodeAll(packed, data[:0]) })
	testbed.Must(t, err)
	return device
}

func (r *rig) expectWrappedSample() {
	r.t.Helper()
	content := func(name string, i int) []byte { return bytes.Repeat(fmt.Appendf(nil, "%s %d;", name, i), 1+i*i*4) }
	listed := r.List(ordered.Key([]byte("listed")), 2*wrappedKeys)
	for i := range wrappedKeys {
		r.expect(key("kept %d", i), content("kept", i))
		r.expect(key("replaced %d", i), content("new", i))
		r.expect(ordered.Key(fmt.Appendf(nil, "listed %d", i)), nil)
		r.expectMiss(key("deleted %d", i))
		if len(listed) != wrappedKeys || listed[wrappedKeys-1-i].Name != fmt.Sprint("listed ", i) {
			r.t.Fatalf("the listed keys are %v", listed)
		}
	}
}

func TestAWrappedStoreOfFormat1OpensWhole(t *testing.T) {
	r := &rig{t: t, device: wrappedDevice(t, 16*mib, 1), options: neverSync}
	before, err := pagecache.Check(r.device, nil)
	r.must(err)
	r.open()
	if objects := r.Stats().Objects; before.Version != 1 || before.Damaged != 0 || before.PagesWritten < 3*before.Pages || objects != before.Objects {
		t.Fatalf("%d objects were loaded from %+v", objects, before)
	}
	for range 10 {
		r.expectWrappedSample()
		r.churn(4 * mib)
		r.restart()
	}
	r.must(r.Close())
	if after, err := pagecache.Check(r.device, nil); err != nil || after.Version != 2 || after.Damaged != 0 {
		t.Errorf("got %+v and %v, want a sound store of format 2", after, err)
	}
}

func TestPowerCutsInAnUpgradeOrAGrowthLoseNothing(t *testing.T) {
	for _, change := range []func(*faulty.Device) error{
		func(device *faulty.Device) error {
			store, err := pagecache.Open(device, neverSync)
			if err == nil {
				device.CutPower()
				_ = store.Close()
			}
			return err
		},
		func(device *faulty.Device) error { return pagecache.Grow(device, 24*mib) },
	} {
		synctest.Test(t, func(t *testing.T) {
			for fuse, finished := 0, false; !finished; fuse++ {
				for seed := range uint64(testbed.Effort(3, 100)) {
					r := &rig{t: t, device: wrappedDevice(t, 24*mib, seed), options: neverSync}
					r.device.CutPowerAfter(fuse)
					finished = change(r.device) == nil
					r.device.Reboot()
					r.device.CutPowerAfter(int(seed) % (fuse + 1)) // The next attempt is cut too.
					_ = change(r.device)
					r.device.Reboot()
					r.open()
					r.expectWrappedSample()
					r.must(r.Close())
					r.expectDamage(0)
				}
			}
		})
	}
}

func TestAGrownStoreUsesAllItsRoom(t *testing.T) {
	r := &rig{t: t, device: wrappedDevice(t, 48*mib, 1), options: neverSync}
	r.must(pagecache.Grow(r.device, 48*mib))
	if err := pagecache.Grow(r.device, 32*mib); err == nil {
		t.Error("the store was shrunk")
	}
	r.open()
	defer r.Close()
	r.churn(28 * mib)
	if stats := r.Stats(); stats.CapacityBytes != 48*mib || stats.Evictions != 0 {
		t.Errorf("got %+v, want 48 MiB and no eviction", stats)
	}
	r.expectWrappedSample()
}
