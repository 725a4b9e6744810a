// Package pagelog owns the ring of pages on the device: it packs records into
// the open page, makes them durable, reads them back, and finds them again
// after a stop or a crash. It does not decide what is worth keeping.
//
// All of crash safety rests on the order of writes:
//
//	records of page g, flush, summary of page g, flush, records of page g+1, ...
//
// So a sound summary lists only durable records, and at most one page, the one
// after the newest summary, is ever in doubt.
package pagelog

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
)

// summaryGuessBytes is read from a page's end in the hope that the whole
// summary is in it, as it is for a page of large objects.
const summaryGuessBytes = 16 << 10

// A Ring reads a formatted device. It never writes.
type Ring struct {
	*layout.Superblock
	device    blockdev.Device
	bytesRead atomic.Int64
}

// NewRing returns the ring that the superblock describes.
func NewRing(device blockdev.Device, super *layout.Superblock) *Ring {
	return &Ring{Superblock: super, device: device}
}

// BytesRead returns how much was read from the device.
func (r *Ring) BytesRead() int64 { return r.bytesRead.Load() }

// BufferBytes returns a buffer size that can read n bytes at any position.
func BufferBytes(n int) int { return blockdev.AlignUp(n + blockdev.Alignment - 1) }

// Read reads the sectors that hold n bytes at a position into the aligned
// buffer, and returns those bytes unverified.
func (r *Ring) Read(buffer []byte, at layout.Position, n int) ([]byte, error) {
	page, offset := r.Locate(at)
	start, end := blockdev.AlignDown(offset), blockdev.AlignUp(offset+n)
	r.bytesRead.Add(int64(end - start))
	if err := r.device.Read(buffer[:end-start], r.DeviceOffset(page)+int64(start)); err != nil {
		return nil, err
	}
	return buffer[offset-start:][:n], nil
}

// Mirror reads the sectors that hold a page's bytes from start to end into the
// same place in image, a buffer of one page.
func (r *Ring) Mirror(image []byte, page layout.Generation, start, end int) error {
	_, err := r.Read(image[blockdev.AlignDown(start):], r.Start(page)+layout.Position(start), end-start)
	return err
}

// Salvage is Mirror for a device with bad spots: it zeroes only the sectors
// that cannot be read, and returns the error of one of them.
func (r *Ring) Salvage(image []byte, page layout.Generation, start, end int) error {
	start, end = blockdev.AlignDown(start), blockdev.AlignUp(end)
	err := r.Mirror(image, page, start, end)
	if err == nil {
		return nil
	}
	if end-start == blockdev.Alignment {
		clear(image[start:end])
		return err
	}
	middle := blockdev.AlignDown((start + end) / 2)
	first, second := r.Salvage(image, page, start, middle), r.Salvage(image, page, middle, end)
	if first != nil {
		return first
	}
	return second
}

// A Listing is the records of one page.
type Listing struct {
	Page    layout.Generation
	Summary []byte
	// Checkpoint is the page's latest, or zero if none survives.
	Checkpoint layout.Checkpoint
	// Damage says why a sealed page had to be scanned, and is nil if it was not.
	Damage error
}

// List returns the records of a sealed page, by its summary or, if that is
// damaged, by a scan. The listing may point into the end of image.
func (r *Ring) List(image []byte, page layout.Generation) Listing {
	listing, err := r.readSummary(image, page)
	if err != nil {
		listing = r.scan(image, page).Listing
		listing.Damage = err
	}
	return listing
}

// Each calls visit for each record of a listing, in the order of the log.
func (r *Ring) Each(listing *Listing, visit func(*layout.Entry)) {
	// Listings are checked when they are made.
	_ = r.EachEntry(listing.Summary, listing.Page, visit)
}

func (r *Ring) readSummary(image []byte, page layout.Generation) (Listing, error) {
	loaded := r.PageBytes - summaryGuessBytes
	// The guess may take in records. A bad sector among them must not cost the
	// summary too, which alone knows that they replaced something.
	readError := r.Salvage(image, page, loaded, r.PageBytes)
	footer, err := r.DecodeFooter(image)
	if err != nil {
		return Listing{}, cmp.Or(readError, err)
	}
	if footer.Page != page {
		return Listing{}, fmt.Errorf("%w page footer: it belongs to page %d", layout.ErrCorrupt, footer.Page)
	}
	if start := r.PageBytes - layout.FooterBytes - footer.SummaryBytes; start < loaded {
		if err := r.Mirror(image, page, start, loaded); err != nil {
			return Listing{}, err
		}
	}
	summary, err := r.VerifySummary(image, &footer)
	if err = errors.Join(err, r.EachEntry(summary, page, func(*layout.Entry) {})); err != nil {
		return Listing{}, cmp.Or(readError, err)
	}
	return Listing{Page: page, Summary: summary, Checkpoint: footer.Checkpoint}, nil
}
