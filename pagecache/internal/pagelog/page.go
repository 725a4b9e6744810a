package pagelog

import (
	"sync"
	"sync/atomic"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
)

// noPage is the page of a buffer that holds nothing.
var noPage = layout.Page{Generation: ^layout.Generation(0), Slot: layout.NoSlot}

// A pageBuffer is a page in RAM, being filled or being written.
type pageBuffer struct {
	// reuse is held shared while copying out of data, and exclusively to change
	// generation. Bytes below filled never change otherwise, so readers and the
	// flusher need no other lock.
	reuse      sync.RWMutex
	generation atomic.Uint64
	data       blockdev.Arena
	resumed    int // what lies before it is from an earlier run, and only on the device

	// Log.mu guards the rest.
	slot      layout.Slot
	footer    layout.Footer
	summary   []byte
	filled    int // INVARIANT: flushed <= written <= filled, and the first two are aligned
	written   int
	flushed   int
	receipted int  // how much of summary a receipt has listed
	closed    bool // takes no more records
}

func (p *pageBuffer) reset(page layout.Page) {
	p.reuse.Lock()
	p.generation.Store(uint64(page.Generation))
	p.resumed = 0
	p.reuse.Unlock()
	p.slot, p.footer, p.summary = page.Slot, layout.Footer{Page: page.Generation}, p.summary[:0]
	p.filled, p.written, p.flushed, p.receipted, p.closed = 0, 0, 0, 0, false
}

// resume takes up a page that an earlier run left open.
func (p *pageBuffer) resume(d *Disk, open *scan) {
	d.Each(&open.Listing, nil, func(_ int, e *layout.Entry) {
		p.list(d.Superblock, e)
		if e.Position < open.receipted {
			p.receipted = len(p.summary)
		}
	})
	p.filled = blockdev.AlignUp(open.end)
	p.written, p.flushed, p.resumed = p.filled, p.filled, p.filled
	// Torn records may hide in unreadable sectors, and must not end up after newer ones.
	// And a summary that is there already must not be mistaken for the whole page's.
	p.closed = open.bad.Cause != nil || open.hasFooter
}

// copyOut fills dst from the page at offset, if the page is still in this buffer.
func (p *pageBuffer) copyOut(dst []byte, page layout.Generation, offset int) bool {
	if p.generation.Load() != uint64(page) {
		return false
	}
	p.reuse.RLock()
	defer p.reuse.RUnlock()
	if p.generation.Load() != uint64(page) || offset < p.resumed {
		return false
	}
	copy(dst, p.data[offset:])
	return true
}

// summaryStart returns the first sector of the summary once it has grown by
// entryBytes. Records stay out of that sector, so sealing rewrites none.
func (p *pageBuffer) summaryStart(entryBytes int) int {
	return blockdev.AlignDown(len(p.data) - layout.FooterBytes - len(p.summary) - entryBytes)
}

// room returns how long a record can be whose entry takes entryBytes.
func (p *pageBuffer) room(entryBytes int) int {
	if p.closed {
		return 0
	}
	return p.summaryStart(entryBytes) - p.filled
}

func (p *pageBuffer) put(super *layout.Superblock, record *layout.Record) layout.Position {
	at := super.Start(p.footer.Page) + layout.Position(p.filled)
	super.EncodeRecord(p.data[p.filled:], at, record)
	p.filled += record.Bytes()
	return at
}

func (p *pageBuffer) list(super *layout.Superblock, e *layout.Entry) {
	p.summary = super.AppendEntry(p.summary, e)
	p.footer.Entries++
	p.footer.RecordBytes += e.RecordBytes()
}

// pad gives up the rest of the last sector, which is about to be written.
func (p *pageBuffer) pad() {
	end := blockdev.AlignUp(p.filled)
	clear(p.data[p.filled:end])
	p.filled = end
}
