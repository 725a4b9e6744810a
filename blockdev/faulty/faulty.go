// Package faulty owns the device that tests break: it loses power, tears
// writes, fails I/O and rots, all as a seed dictates.
package faulty

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"

	"rackcache/blockdev"
)

// tearBytes is the smallest piece of a write that survives or is lost whole.
const tearBytes = 512

// ErrPowerCut is what all I/O returns between a power cut and Reboot.
var ErrPowerCut = errors.New("the power is cut")

// An Op is a kind of I/O.
type Op int

// The kinds of I/O.
const (
	Read Op = iota
	Write
	Flush
)

// A Hook sees each I/O before it happens. It may block, or fail the I/O.
type Hook func(op Op, offset int64, length int) error

// Device is a blockdev.Device in memory with a volatile write cache.
type Device struct {
	mu        sync.Mutex // guards the fields below
	random    *rand.Rand
	data      []byte
	unflushed []overwritten
	hook      Hook
	fuse      int // writes and flushes left before a cut; negative for never
	off       bool
}

// overwritten is what a write replaced, and what a power cut may bring back.
type overwritten struct {
	offset int64
	old    []byte
}

// New returns a zeroed device.
func New(size int64, seed uint64) *Device {
	return &Device{random: rand.New(rand.NewPCG(seed, 0)), data: make([]byte, size), fuse: -1}
}

// SetHook installs a hook, or removes it if nil.
func (d *Device) SetHook(hook Hook) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hook = hook
}

// CutPowerAfter lets that many more writes and flushes finish, and cuts the
// power during the next.
func (d *Device) CutPowerAfter(operations int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fuse = operations
}

// CutPower cuts the power now.
func (d *Device) CutPower() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.off = true
}

// Reboot restores power. Of the writes since the last flush, a random subset
// of sectors has survived: sometimes none, sometimes all or nearly all.
func (d *Device) Reboot() {
	d.mu.Lock()
	defer d.mu.Unlock()
	lossRates := []float64{0, 0.002, 0.05, 0.5, 1}
	for _, write := range slices.Backward(d.unflushed) {
		lossRate := lossRates[d.random.IntN(len(lossRates))]
		for at := 0; at < len(write.old); at += tearBytes {
			if d.random.Float64() < lossRate {
				copy(d.data[write.offset+int64(at):], write.old[at:at+tearBytes])
			}
		}
	}
	d.unflushed, d.off, d.fuse = nil, false, -1
}

// Tamper hands the device's bytes to change, which may read or damage them.
func (d *Device) Tamper(change func(data []byte)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change(d.data)
}

// Read implements blockdev.Device.
func (d *Device) Read(p []byte, offset int64) error {
	return d.do(Read, p, offset, func() { copy(p, d.data[offset:]) })
}

// Write implements blockdev.Device.
func (d *Device) Write(p []byte, offset int64) error {
	return d.do(Write, p, offset, func() {
		target := d.data[offset:][:len(p)]
		d.unflushed = append(d.unflushed, overwritten{offset, bytes.Clone(target)})
		copy(target, p)
	})
}

// Flush implements blockdev.Device.
func (d *Device) Flush() error {
	return d.do(Flush, nil, 0, func() {
		if !d.off {
			d.unflushed = nil
		}
	})
}

func (d *Device) do(op Op, p []byte, offset int64, perform func()) error {
	if err := blockdev.CheckTransfer(p, offset, d.Size()); err != nil {
		return err
	}
	d.mu.Lock()
	hook := d.hook
	d.mu.Unlock()
	if hook != nil {
		if err := hook(op, offset, len(p)); err != nil {
			return err
		}
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	if d.off {
		return ErrPowerCut
	}
	if op != Read && d.fuse >= 0 {
		d.off = d.fuse == 0
		d.fuse--
	}
	perform()
	if d.off {
		return ErrPowerCut
	}
	return nil
}

// Size implements blockdev.Device.
func (d *Device) Size() int64 { return int64(len(d.data)) }

// Close does nothing, so that a test can open the same bytes again.
func (d *Device) Close() error { return nil }
