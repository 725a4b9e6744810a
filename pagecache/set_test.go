package pagecache_test

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

// A setRig is a store on several devices, of which some may be missing at a start.
type setRig struct {
	rig
	devices []*faulty.Device
	missing map[int]bool
}

func newSetRig(t *testing.T, options pagecache.Options, capacities ...int64) *setRig {
	options.StateDirectory = t.TempDir()
	r := &setRig{rig: rig{t: t, options: options}, missing: map[int]bool{}}
	for _, capacity := range capacities {
		r.add(capacity)
	}
	r.open()
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func (r *setRig) add(capacity int64) {
	device := faulty.New(capacity, uint64(len(r.devices)))
	r.must(pagecache.Format(device, capacity))
	r.devices = append(r.devices, device)
}

func (r *setRig) tryOpen() (err error) {
	var members []pagecache.Member
	for i, device := range r.devices {
		member := pagecache.Member{Name: fmt.Sprint("device", i), Device: device}
		if r.missing[i] {
			member.Device, member.Err = nil, errIO
		}
		members = append(members, member)
	}
	store, err := pagecache.OpenSet(members, r.options)
	if err == nil {
		r.Store = store
	}
	return err
}

func (r *setRig) open() {
	r.t.Helper()
	r.must(r.tryOpen())
}

func (r *setRig) restart() {
	r.t.Helper()
	r.must(r.Close())
	r.open()
}

func failAll(faulty.Op, int64, int) error { return errIO }

func mixedContent(i int) []byte { return testbed.Content(i, []int{100, 5 * kib, 70 * kib}[i%3]) }

func (r *setRig) fillMixed(count int) (keys []pagecache.Key) {
	for i := range count {
		keys = append(keys, key("%d", i))
		r.put(keys[i], mixedContent(i))
	}
	return keys
}

func TestCapacitiesAddUpAndFillInProportion(t *testing.T) {
	r := newSetRig(t, neverSync, 16*mib, 64*mib, 32*mib)
	keys := r.fillMixed(3700) // 81% of the whole.
	r.devices[0], r.devices[2] = r.devices[2], r.devices[0]
	r.restart()
	for i, k := range keys {
		r.expect(k, mixedContent(i))
	}
	for _, d := range r.Devices() {
		if share := 100 * d.RecordBytes / d.CapacityBytes; share < 77 || share > 85 || d.Problem != nil {
			t.Errorf("%+v is %d%% full", d, share)
		}
	}
}

func TestTheLargestObjectIsHalfTheLargestDevice(t *testing.T) {
	r, content := newSetRig(t, neverSync, 16*mib, 64*mib), testbed.Content(1, 32*mib)
	for _, size := range []int64{32 * mib, pagecache.UnknownSize} {
		w := r.NewWriter(size) // The one of unknown size starts on the emptier, smaller device.
		_, _ = w.Write(content)
		r.must(w.Commit(key("k"), nil))
		r.expect(key("k"), content)
	}
	if err := r.NewWriter(32*mib + 1).Err(); !errors.Is(err, pagecache.ErrTooLarge) {
		t.Error(err)
	}
}

func TestPartsAreJoinedAcrossDevicesAndWithoutACopyInAGroup(t *testing.T) {
	r, content := newSetRig(t, neverSync, 32*mib, 16*mib, 32*mib), testbed.Content(1, 4*mib)
	for _, grouped := range []bool{false, true} {
		var parts []*pagecache.Object
		for i := range 4 {
			w := r.NewWriter(mib)
			if grouped {
				w.SetGroup([]byte("archive"))
			}
			_, _ = w.Write(content[i*mib:][:mib])
			part, err := w.Finish()
			r.must(err)
			parts = append(parts, part)
		}
		before, whole := r.Stats().UploadedBytes, r.NewWriter(4*mib)
		for _, part := range parts {
			r.must(errors.Join(whole.Splice(part, 0, mib), part.Close()))
		}
		r.must(whole.Commit(key("k"), nil))
		if copied := r.Stats().UploadedBytes - before; copied < kib != grouped || r.Stats().Loans != 0 {
			t.Errorf("grouped is %v, and %d bytes were written to join the parts", grouped, copied)
		}
		r.restart()
		r.expect(key("k"), content)
	}
}

func TestAddingADeviceLosesAndMovesNothing(t *testing.T) {
	r := &setRig{rig: rig{t: t, options: neverSync}}
	r.add(32 * mib)
	r.devices = append(r.devices, wrappedDevice(t, 16*mib, 1))
	r.open()
	defer func() { _ = r.Close() }()
	objects := r.Devices()[1].Objects
	r.churn(24 * mib)
	r.restart()
	r.expectWrappedSample()
	if old := r.Devices()[1]; old.Objects < objects {
		t.Errorf("the old device had %d objects, and is now %+v", objects, old)
	}
}

// What clients use fills most of the old device, and is under half of the set.
func TestPresentStaysPresentHoweverItIsSpread(t *testing.T) {
	r := newSetRig(t, neverSync, 32*mib)
	hot := r.fill(100, 256*kib)
	r.add(32 * mib)
	r.restart()
	for range 10 {
		if present := r.countPresent(hot, r.Size); present != len(hot) {
			t.Fatalf("%d are left", present)
		}
		r.churn(64 * mib / 3)
	}
}

func TestDevicesThatDoNotBelongTogetherAreRefusedUntouched(t *testing.T) {
	r, other := newSetRig(t, neverSync, 16*mib, 16*mib), newSetRig(t, neverSync, 16*mib)
	r.fillMixed(10)
	other.fillMixed(10)
	r.must(errors.Join(r.Close(), other.Close()))
	r.add(16 * mib)
	own := r.devices
	for words, intruder := range map[string]*faulty.Device{"device0 holds the data of another store": other.devices[0], "device0 and device2 are the same": own[1]} {
		r.devices = append([]*faulty.Device{intruder}, own...)
		for _, device := range r.devices {
			device.SetHook(func(op faulty.Op, offset int64, _ int) error {
				if op == faulty.Write {
					t.Errorf("a write at offset %d", offset)
				}
				return nil
			})
		}
		if err := r.tryOpen(); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
}

func TestALostDeviceCostsItsShareAndBringsNothingBack(t *testing.T) {
	for _, how := range []string{"missing", "failing", "hanging"} {
		synctest.Test(t, func(t *testing.T) {
			var log logged
			r, back := newSetRig(t, log.into(pagecache.Options{SyncInterval: 100 * time.Millisecond}), 16*mib, 16*mib, 16*mib), make(chan struct{})
			keys := r.fillMixed(900)
			r.restart()
			switch how {
			case "missing":
				r.missing[1] = true
				r.restart()
			case "failing":
				r.devices[1].SetHook(failAll)
			default:
				r.devices[1].SetHook(func(faulty.Op, int64, int) error { <-back; return nil })
			}
			time.Sleep(25 * time.Second)
			present := r.countPresent(keys, r.Size)
			if present < 500 || present > 700 || r.Health() != nil || r.Devices()[1].Problem == nil {
				t.Fatalf("%s: %d of 900 are present, the health is %v, and the devices are %+v", how, present, r.Health(), r.Devices())
			}
			log.expect(t, "a device is lost")
			for i := range 300 {
				r.must(r.Delete(keys[i]))
				r.put(keys[300+i], []byte("new"))
			}

			r.missing[1] = false
			r.devices[1].SetHook(nil)
			close(back)
			time.Sleep(5 * time.Second)
			for range 2 {
				for i := range 300 {
					r.expectMiss(keys[i])
					r.expect(keys[300+i], []byte("new"))
					if how != "missing" { // It has caught up, and lost nothing.
						r.expect(keys[600+i], mixedContent(600+i))
					}
				}
				r.restart()
			}
			r.must(r.Devices()[1].Problem)
		})
	}
}

func TestTwoDevicesThatTakeTurnsBringNothingBack(t *testing.T) {
	r := newSetRig(t, neverSync, 16*mib, 16*mib)
	keys := r.fillMixed(30)
	r.missing = map[int]bool{0: true}
	r.restart()
	for _, k := range keys {
		r.must(r.Delete(k))
	}
	r.missing = map[int]bool{1: true}
	r.restart()
	if present := r.countPresent(keys, r.Size); present > 0 {
		t.Errorf("%d deleted keys are back", present)
	}
}

func TestAKeyIsNeverAbsentWhileItMovesBetweenDevices(t *testing.T) {
	r := newSetRig(t, pagecache.Options{SyncInterval: time.Millisecond}, 32*mib, 32*mib, 32*mib)
	r.put(key("k"), make([]byte, 70*kib))
	var clients sync.WaitGroup
	for client := range 4 {
		clients.Go(func() {
			for range 100 {
				err := r.Put(key("k"), nil, bytes.Repeat([]byte{byte(client)}, 70*kib))
				got, readError := r.read(key("k"))
				if err = errors.Join(err, readError); err != nil || bytes.Count(got, got[:1]) != 70*kib {
					t.Errorf("got %d bytes and %v", len(got), err)
					return
				}
			}
		})
	}
	if clients.Wait(); r.Stats().Objects != 1 {
		t.Errorf("the key is on %d devices", r.Stats().Objects)
	}
}
