package pagecache_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"
	"time"

	"rackcache/blockdev/faulty"
	"rackcache/pagecache"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

var (
	plain   = pagecache.NewNamespace("plain")
	ordered = pagecache.NewOrderedNamespace("ordered")
)

func key(format string, args ...any) pagecache.Key {
	return plain.Key(fmt.Appendf(nil, format, args...))
}

// fataler is what testing.T and rapid.T have in common.
type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

// A rig is a store on a device that can be broken, across restarts.
type rig struct {
	*pagecache.Store
	t       fataler
	device  *faulty.Device
	options pagecache.Options
}

// neverSync leaves flushing to Sync, Close and full pages.
var neverSync = pagecache.Options{SyncInterval: time.Hour}

func newRig(t *testing.T, capacity int64, options pagecache.Options) *rig {
	t.Helper()
	r := openRig(t, faulty.New(capacity, 1), options)
	t.Cleanup(func() {
		if loans := r.Stats().Loans; loans != 0 {
			t.Errorf("%d loans were never returned", loans)
		}
		_ = r.Close()
	})
	return r
}

func openRig(t fataler, device *faulty.Device, options pagecache.Options) *rig {
	t.Helper()
	r := &rig{t: t, device: device, options: options}
	r.must(pagecache.Format(device, device.Size()))
	r.open()
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatalf("unexpected error: %v", err)
	}
}

func (r *rig) open() {
	r.t.Helper()
	store, err := pagecache.Open(r.device, r.options)
	r.must(err)
	r.Store = store
}

func (r *rig) restart() {
	r.t.Helper()
	r.must(r.Close())
	r.open()
}

func (r *rig) crash() {
	r.t.Helper()
	r.device.CutPower()
	_ = r.Close()
	r.device.Reboot()
	r.open()
}

func (r *rig) put(k pagecache.Key, data []byte) {
	r.t.Helper()
	r.must(r.Put(k, nil, data))
}

// churn uploads that many bytes which nobody asks for again.
func (r *rig) churn(bytes int64) {
	r.t.Helper()
	filler, batch := make([]byte, 100*kib), rand.Uint64()
	for ; bytes > 0; bytes -= int64(len(filler)) {
		r.put(key("filler %d %d", batch, bytes), filler[:min(bytes, int64(len(filler)))])
	}
}

func readRange(object *pagecache.Object, offset, length int64) ([]byte, error) {
	reader := object.NewReader(offset, length)
	defer reader.Close()
	var data bytes.Buffer
	data.Grow(int(max(length, 0)))
	_, err := io.Copy(&data, reader)
	return data.Bytes(), err
}

func (r *rig) read(k pagecache.Key) ([]byte, error) {
	object, err := r.Get(k)
	if err != nil {
		return nil, err
	}
	defer object.Close()
	return readRange(object, 0, object.Size())
}

func (r *rig) expect(k pagecache.Key, want []byte) {
	r.t.Helper()
	if got, err := r.read(k); err != nil || !bytes.Equal(got, want) {
		r.t.Fatalf("%s: got %d bytes and error %v, want the %d that were stored", k.Name, len(got), err, len(want))
	}
}

func (r *rig) expectMiss(k pagecache.Key) {
	r.t.Helper()
	_, present := r.Size(k)
	if _, err := r.read(k); present || !errors.Is(err, pagecache.ErrNotFound) {
		r.t.Fatalf("%s: present is %v and the error %v, want a miss", k.Name, present, err)
	}
}

// flipAt damages the device at an offset from where it holds the given bytes.
func (r *rig) flipAt(landmark []byte, offset int) {
	r.t.Helper()
	r.device.Tamper(func(data []byte) {
		at := bytes.Index(data, landmark)
		if at < 0 {
			r.t.Fatalf("the device does not hold %q", landmark)
		}
		data[at+offset] ^= 0x10
	})
}
