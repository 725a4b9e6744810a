package pagelog

import (
	"errors"
	"fmt"
	"time"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
)

const (
	// retryPause spaces the attempts on a failing device.
	retryPause = 250 * time.Millisecond
	// Each eagerShare of a page is written without waiting for a flush. So the
	// device works while the page fills, and its reads queue behind short writes.
	eagerShare = 8
)

// wakeFlusher needs mu. Unless a flush is wanted, the flusher only writes.
func (l *Log) wakeFlusher(flush bool) {
	l.flushWanted = l.flushWanted || flush
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// flushLoop is the only writer of the device.
func (l *Log) flushLoop(period time.Duration) {
	defer close(l.stopped)
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		var err error
		select {
		case <-l.stop:
			return
		case <-l.wake:
			err = l.work()
		case <-ticker.C:
			err = l.flush()
		}
		if err != nil {
			select {
			case <-l.stop:
			case <-time.After(retryPause):
				l.mu.Lock()
				l.wakeFlusher(true)
				l.mu.Unlock()
			}
		}
	}
}

// flush makes durable all that was appended before it, which lies in at most
// two pages.
func (l *Log) flush() error {
	l.mu.Lock()
	behind := l.unsealed < l.open
	l.mu.Unlock()
	if behind {
		if err := l.flushOldest(); err != nil {
			return err
		}
	}
	return l.flushOldest()
}

// work flushes the oldest unsealed page if that is wanted, and otherwise only writes
// the whole sectors that are new in it.
func (l *Log) work() error {
	l.mu.Lock()
	p, flush := l.buffer(l.unsealed), l.flushWanted || l.failure != nil
	l.flushWanted = false
	start, end := p.written, blockdev.AlignDown(p.filled)
	l.mu.Unlock()
	// After a failed write, flushOldest tries again and reports the failure.
	if flush || l.write(p.slot, p.data, start, end) != nil {
		return l.flushOldest()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	p.written = end
	return nil
}

// flushOldest writes what is new in the oldest unsealed page, and seals it if
// it is full. A failed attempt changes nothing, so the next writes it all again.
func (l *Log) flushOldest() error {
	l.mu.Lock()
	page, full, checkpoint := l.unsealed, l.unsealed < l.open, l.checkpoint
	p := l.buffer(page)
	p.pad()
	end, listed, anchors := p.filled, len(p.summary), l.anchorsWanted
	commit, covered := anchors > l.anchorsDone && !full, time.Now()
	if full {
		covered = l.turned
	}
	l.mu.Unlock()

	err := l.persist(p, end, full)
	if err != nil {
		err = l.persist(p, end, full) // One error alone refuses no upload.
	}
	if errors.Is(err, errSlotWrite) {
		if err = l.relocate(p, end, err); err == nil {
			err = l.persist(p, end, full)
		}
	}
	if err == nil && commit {
		next := l.anchor
		next.Checkpoint = next.Latest(checkpoint)
		err = l.commitAnchor(next)
	}

	l.mu.Lock()
	changed := l.setFailure(err)
	switch {
	case err != nil:
	case full:
		l.unsealed, l.durable = page+1, l.Start(page+1)
	default:
		p.written, p.flushed, l.durable = end, end, l.Start(page)+layout.Position(end)
		if commit {
			l.anchorsDone = anchors
		}
		if page == l.open {
			l.addReceipt(p, checkpoint, listed)
		}
	}
	if l.durable >= l.appended {
		l.dirtySince.Store(nil)
	} else if err == nil {
		l.dirtySince.Store(new(covered))
	}
	l.progress.Broadcast()
	changed = changed || l.needsSlot
	l.mu.Unlock()
	if changed {
		go l.options.OnFailure() // It takes a lock whose holder may be waiting for us.
	}
	return err
}

// persist makes a page's records durable up to end, and then its summary if it is full.
func (l *Log) persist(p *pageBuffer, end int, full bool) (err error) {
	l.mu.Lock()
	start, dirty := p.written, p.flushed < end
	p.written = p.flushed // A failed flush may drop earlier writes too.
	sealed := l.anchor
	sealed.Open, sealed.PreviousSlot = l.queue.open().Page, p.slot
	sealed.Checkpoint, sealed.UsedSlots = sealed.Latest(p.footer.Checkpoint), l.free.used
	l.mu.Unlock()

	if l.anchor.Open.Slot != p.slot { // The page was relocated.
		moved := l.anchor
		moved.Open.Slot = p.slot
		if err := l.commitAnchor(moved); err != nil {
			return err
		}
	}
	if dirty {
		if err = l.write(p.slot, p.data, start, end); err == nil {
			err = l.flushDevice()
		}
	}
	if err != nil || !full {
		return err
	}
	l.mu.Lock()
	p.written, p.flushed = end, end
	l.mu.Unlock()
	summaryStart := p.summaryStart(0)
	clear(p.data[summaryStart:])
	l.Seal(p.data, p.footer, p.summary)
	if err := l.write(p.slot, p.data, summaryStart, l.PageBytes); err != nil {
		return err
	}
	return l.commitAnchor(sealed)
}

// write writes part of a page's image to the same place in a slot.
func (l *Log) write(slot layout.Slot, image []byte, start, end int) error {
	if start == end {
		return nil
	}
	l.bytesWritten.Add(int64(end - start))
	if err := l.device.Write(image[start:end], l.SlotOffset(slot)+int64(start)); err != nil {
		return fmt.Errorf("%w: %w", errSlotWrite, err)
	}
	return nil
}

func (l *Log) flushDevice() error {
	l.flushes.Add(1)
	return l.device.Flush()
}

// commitAnchor writes an anchor, and flushes it with all that was written before.
func (l *Log) commitAnchor(next layout.Anchor) error {
	next.Sequence = l.anchor.Sequence
	l.options.Annotate(&next)
	tolerated, err := writeAnchor(l.device, l.Superblock, &next)
	l.anchor.Sequence = next.Sequence // Even a failed write may have landed.
	l.bytesWritten.Add(int64(len(layout.AnchorOffsets)) * blockdev.Alignment)
	if err == nil {
		err = l.flushDevice()
	}
	if err != nil {
		return err
	}
	if tolerated != nil && !l.anchorDegraded {
		l.options.Logger.Warn("a copy of the log's anchor refuses writes; the other two are enough", "error", tolerated)
	}
	l.anchor, l.anchorDegraded = next, tolerated != nil
	return nil
}

// addReceipt appends a receipt for a flush that covered the checkpoint and the
// first listed bytes of the summary. It reaches the device with the next flush.
func (l *Log) addReceipt(p *pageBuffer, checkpoint layout.Checkpoint, listed int) {
	if listed == p.receipted && checkpoint == l.recorded {
		return
	}
	if l.free.count() == 0 {
		return // Reclaim needs every byte; a later receipt will cover this flush too.
	}
	receipt := layout.NewReceipt(checkpoint, p.summary[p.receipted:listed])
	if p.room(0) < receipt.Bytes() {
		l.turnPage() // The summary says the same.
		return
	}
	p.put(l.Superblock, &receipt)
	p.receipted, l.recorded = listed, checkpoint
}

func (l *Log) setFailure(err error) (changed bool) {
	changed = (err == nil) != (l.failure == nil)
	if err == nil {
		if changed {
			l.options.Logger.Info("the device takes writes again")
		}
		l.failure, l.needsSlot = nil, false
		return changed
	}
	if changed {
		l.options.Logger.Error("the device fails writes, and takes no uploads until it recovers", "error", err)
	}
	l.failure = fmt.Errorf("the device fails writes: %w", err)
	return changed
}
