package pagelog

import (
	"errors"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
)

// setAsideLaps is for how many laps of the log a slot that refused a write is left alone.
const setAsideLaps = 8

// errSlotWrite marks a failed write to a page's slot, which another slot might take.
var errSlotWrite = errors.New("write a page")

// relocate moves the unsealed page, whose records end at end, out of a slot that
// refuses a write. Positions stay as they are, so the index needs no change.
func (l *Log) relocate(p *pageBuffer, end int, cause error) error {
	// A device that takes no write at all must not cost a slot, nor a page to free one.
	if err := l.commitAnchor(l.anchor); err != nil {
		return cause
	}
	l.mu.Lock()
	if l.needsSlot = l.free.count() == 0; l.needsSlot {
		l.mu.Unlock()
		return cause
	}
	target := l.free.take()
	next, from := l.anchor, p.slot
	next.Checkpoint, next.UsedSlots = next.Latest(target.freedBy), l.free.used
	l.mu.Unlock()

	err := l.commitAnchor(next)
	if err == nil {
		err = l.copyTo(target.slot, p, end)
	}
	if err != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.free.released = append(l.free.released, target)
		return cause
	}

	// An anchor may land although its write fails, so from here on the page has moved.
	l.mu.Lock()
	page := layout.Page{Generation: p.footer.Page, Slot: target.slot}
	p.slot, p.written = page.Slot, end
	l.queue.fresh[page.Generation-l.queue.fresh[0].Generation].Slot = page.Slot
	l.queue.slots.set(page)
	l.free.setAside = append(l.free.setAside, asideSlot{from, l.open + setAsideLaps*layout.Generation(l.Slots())})
	l.mu.Unlock()
	l.options.Logger.Warn("a slot refuses writes and is set aside; its page was moved, and nothing is lost",
		"device_offset", l.SlotOffset(from), "error", cause)
	return nil
}

// copyTo writes a whole slot: the page's records, and then zeros, because an earlier
// attempt may have left records of the same generation there.
func (l *Log) copyTo(slot layout.Slot, p *pageBuffer, end int) error {
	image, err := blockdev.NewArena(l.PageBytes)
	if err != nil {
		return err
	}
	defer image.Free()
	if p.resumed > 0 {
		var bad BadSectors
		l.retry(func() bool {
			bad, err = l.Salvage(image, p.slot, 0, p.resumed)
			return bad.Cause == nil
		})
		if err != nil {
			return err
		}
	}
	copy(image[p.resumed:end], p.data[p.resumed:end])
	if err := l.write(slot, image, 0, l.PageBytes); err != nil {
		return err
	}
	return l.flushDevice()
}
