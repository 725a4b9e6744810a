package pagelog

import (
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
	page, flush := l.unsealed, l.flushWanted
	l.flushWanted = false
	p := l.buffer(page)
	start, end := p.written, blockdev.AlignDown(p.filled)
	l.mu.Unlock()
	// After a failed write, flushOldest tries again and reports the failure.
	if flush || l.write(p, page, start, end) != nil {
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
	start, end, listed, dirty := p.written, p.filled, len(p.summary), p.flushed < p.filled
	l.mu.Unlock()

	var err error
	if dirty {
		err = l.writeDurably(p, page, start, end)
	}
	if err == nil && full {
		summaryStart := p.summaryStart(0)
		clear(p.data[summaryStart:])
		l.Seal(p.data, p.footer, p.summary)
		err = l.writeDurably(p, page, summaryStart, l.PageBytes)
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	defer l.progress.Broadcast()
	l.setFailure(err)
	switch {
	case err != nil:
		p.written = p.flushed // A failed flush may have dropped earlier writes.
	case full:
		l.unsealed, l.durable = page+1, l.Start(page+1)
	default:
		p.written, p.flushed, l.durable = end, end, l.Start(page)+layout.Position(end)
		if page == l.open {
			l.addReceipt(p, checkpoint, listed)
		}
	}
	return err
}

func (l *Log) write(p *pageBuffer, page layout.Generation, start, end int) error {
	if start == end {
		return nil
	}
	l.bytesWritten.Add(int64(end - start))
	return l.writes.around(func() error { return l.device.Write(p.data[start:end], l.DeviceOffset(page)+int64(start)) })
}

func (l *Log) writeDurably(p *pageBuffer, page layout.Generation, start, end int) error {
	if err := l.write(p, page, start, end); err != nil {
		return err
	}
	l.flushes.Add(1)
	return l.writes.around(l.device.Flush)
}

// addReceipt appends a receipt for a flush that covered the checkpoint and the
// first listed bytes of the summary. It reaches the device with the next flush.
func (l *Log) addReceipt(p *pageBuffer, checkpoint layout.Checkpoint, listed int) {
	if listed == p.receipted && checkpoint == l.recorded {
		return
	}
	if l.freePages() == 0 {
		return // Reclaim needs every byte; a later receipt will cover this flush too.
	}
	data := layout.EncodeReceipt(checkpoint, p.summary[p.receipted:listed])
	receipt := layout.Record{Kind: layout.KindReceipt, Sums: layout.AppendSums(nil, data), Data: data}
	if p.room(0) < receipt.Bytes() {
		l.turnPage() // The summary says the same.
		return
	}
	p.put(l.Superblock, &receipt)
	p.receipted, l.recorded = listed, checkpoint
}

func (l *Log) setFailure(err error) {
	if err == nil {
		if l.failure != nil {
			l.logger.Info("the device takes writes again")
		}
		l.failure = nil
		return
	}
	if l.failure == nil {
		l.logger.Error("the device fails writes; uploads are refused until it recovers", "error", err)
	}
	l.failure = fmt.Errorf("the device fails writes: %w", err)
}
