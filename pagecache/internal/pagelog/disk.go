// Package pagelog owns the pages on one device: it packs records into the open
// page, makes them durable, reads them back, and finds them again after a stop or a
// crash. It does not decide what is worth keeping.
//
// The log is a queue of pages. A page's place in the queue says nothing of its slot
// on the device, so reclaim can send the oldest page to the back of the queue with a
// small retain record, where a ring would have to copy it.
//
// All of crash safety rests on the order of writes:
//
//	records of page g, flush, summary of g and anchor for g+1, flush, records of g+1, ...
//
// So a sound summary lists only durable records, the anchor names the one page that
// is in doubt, and a slot is overwritten only once an anchor has given it up.
package pagelog

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/diskhealth"
	"rackcache/pagecache/internal/layout"
)

// ErrDeviceDown reports a read that failed while other reads did too. It says
// nothing of the bytes that were asked for.
var ErrDeviceDown = errors.New("the device fails reads")

// A Disk reads the pages of a formatted device.
type Disk struct {
	*layout.Superblock
	device    *diskhealth.Monitor
	bytesRead atomic.Int64
}

// NewDisk returns the disk that the superblock describes.
func NewDisk(device *diskhealth.Monitor, super *layout.Superblock) *Disk {
	return &Disk{Superblock: super, device: device}
}

// BytesRead returns how much was read from the device's pages.
func (d *Disk) BytesRead() int64 { return d.bytesRead.Load() }

// BufferBytes returns a buffer size that can read n bytes at any position.
func BufferBytes(n int) int { return blockdev.AlignUp(n + blockdev.Alignment - 1) }

// ReadSlot reads the sectors that hold n bytes of a slot into the aligned buffer,
// and returns those bytes unverified. An error that is not ErrDeviceDown is the
// fault of these sectors: they failed twice, and in between the device worked.
func (d *Disk) ReadSlot(buffer []byte, slot layout.Slot, offset, n int) ([]byte, error) {
	start, end := blockdev.AlignDown(offset), blockdev.AlignUp(offset+n)
	d.bytesRead.Add(int64(end - start))
	if err := d.read(buffer[:end-start], d.SlotOffset(slot)+int64(start)); err != nil {
		return nil, err
	}
	return buffer[offset-start:][:n], nil
}

func (d *Disk) read(sectors []byte, deviceOffset int64) error {
	if d.device.Read(sectors, deviceOffset) == nil {
		return nil
	}
	if err := d.device.Probe(); err != nil {
		return fmt.Errorf("%w: %w", ErrDeviceDown, err)
	}
	return d.device.Read(sectors, deviceOffset)
}

// BadSectors are the sectors of a slot that cannot be read.
type BadSectors struct {
	Offsets []int // in the slot, ascending
	Cause   error // that of the last
}

// Overlap reports whether any of them holds bytes from start to end.
func (b *BadSectors) Overlap(start, end int) bool {
	for _, offset := range b.Offsets {
		if offset < end && start < offset+blockdev.Alignment {
			return true
		}
	}
	return false
}

// Salvage reads the sectors that hold a slot's bytes from start to end into the same
// place in image, a buffer of one page. It zeroes those that cannot be read. Its only
// error is ErrDeviceDown.
func (d *Disk) Salvage(image []byte, slot layout.Slot, start, end int) (bad BadSectors, err error) {
	err = d.salvage(image, slot, blockdev.AlignDown(start), blockdev.AlignUp(end), &bad)
	return bad, err
}

func (d *Disk) salvage(image []byte, slot layout.Slot, start, end int, bad *BadSectors) error {
	_, err := d.ReadSlot(image[start:], slot, start, end-start)
	if err == nil || errors.Is(err, ErrDeviceDown) {
		return err
	}
	if end-start == blockdev.Alignment {
		clear(image[start:end])
		bad.Offsets, bad.Cause = append(bad.Offsets, start), err
		return nil
	}
	middle := blockdev.AlignDown((start + end) / 2)
	if err := d.salvage(image, slot, start, middle, bad); err != nil {
		return err
	}
	return d.salvage(image, slot, middle, end, bad)
}

// Retry repeats reads that matter too much to give up at once, until attempt says that
// they worked or a quarter of the stall threshold has passed.
func Retry(stallThreshold time.Duration, attempt func() (worked bool)) {
	deadline := time.Now().Add(stallThreshold / 4)
	for pause := time.Millisecond; !attempt() && time.Now().Before(deadline); pause = min(2*pause, retryPause) {
		time.Sleep(pause)
	}
}

func (d *Disk) retry(attempt func() (worked bool)) { Retry(d.device.Threshold(), attempt) }
