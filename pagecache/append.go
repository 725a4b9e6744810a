package pagecache

import (
	"context"

	"rackcache/pagecache/internal/catalogue"
	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
	"rackcache/pagecache/internal/retention"
)

// upload appends a record on behalf of a client, once there is room for it.
func (d *drive) upload(ctx context.Context, record layout.Record, when condition) error {
	if d.excluded.Load() {
		return errExcluded
	}
	return d.uploadEvenIfExcluded(ctx, record, when)
}

func (d *drive) uploadEvenIfExcluded(ctx context.Context, record layout.Record, when condition) error {
	var sums [128]byte
	record.Sums = layout.AppendSums(sums[:0], record.Data)
	entry := layout.Describe(&record, d.Fingerprint(record.Key))
	usage := index.UsageOf(&entry)
	if entry.OrderedKey != nil {
		usage.Weight += catalogue.KeyBytes(entry.OrderedKey) / index.EntryBytes
	}
	// Counted before the append, this sends a writer who comes meanwhile to another drive's lock.
	s := d.store
	if len(s.drives) > 1 {
		d.load.share.Add(d.shareOf(usage))
	}
	if err := d.appendUpload(ctx, &record, &entry, when); err != nil {
		if len(s.drives) > 1 {
			d.load.share.Add(-d.shareOf(usage))
		}
		return err
	}
	s.counters.uploadedBytes.Add(int64(record.Bytes()))
	if s.clock.Count(usage) {
		s.refreshLoads()
	}
	// A head's size is not at hand, and is not worth a look beside the cost of its extents.
	if entry.Kind == layout.KindHead || entry.Kind == layout.KindValue && s.sizing.Samples(entry.Fingerprint, int64(entry.Size())) {
		d.sampleUse(entry.Fingerprint, false)
	}
	return nil
}

func (d *drive) appendUpload(ctx context.Context, record *layout.Record, entry *layout.Entry, when condition) error {
	d.index.BeginWrite(entry.Fingerprint)
	defer d.index.EndWrite(entry.Fingerprint)
	d.writeMu.Lock()
	defer d.writeMu.Unlock()
	if err := d.awaitRoom(ctx, d.admitsUpload); err != nil {
		return err
	}
	if when == ifAbsent {
		var spans []layout.Span
		if _, present := d.resolve(entry.Fingerprint, asUse, &spans); present {
			return ErrExists
		}
	}
	d.reserve.Uploaded(int64(record.Bytes()))
	return d.appendNew(record, entry)
}

// shortage says whether reclaim should run. It needs writeMu. The index can always be
// brought under its limit, except for what an empty log itself takes.
func (d *drive) shortage(state *pagelog.State) retention.Shortage {
	nearlyFull := d.index.Weight() > 0 && d.indexBytes(state) >= d.maxIndexBytes()-d.maxIndexBytes()/64
	return retention.Shortage{Device: d.reserve.Low(state.RoomBytes), Index: nearlyFull, Urgent: d.waiters.Load() > 0}
}

func (d *drive) admitsUpload(state *pagelog.State) bool {
	return d.reserve.Admits(state.RoomBytes) && (d.indexBytes(state) < d.maxIndexBytes() || d.index.Weight() == 0)
}

// awaitRoom needs writeMu, and gives it up while it waits.
func (d *drive) awaitRoom(ctx context.Context, admits func(*pagelog.State) bool) error {
	for waited := false; ; waited = true {
		if d.closed {
			return ErrClosed
		}
		state := d.log.State()
		if state.Failure != nil {
			return state.Failure
		}
		admitted := admits(&state)
		if shortage := d.shortage(&state); !admitted || (shortage.Device || shortage.Index) && d.reserve.MayCopy() {
			d.reclaimer.wake()
		}
		if admitted {
			return nil
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if !waited {
			d.store.counters.writerWaits.Add(1)
			d.waiters.Add(1)
			defer d.waiters.Add(-1)
			defer context.AfterFunc(ctx, d.wakeWriters)()
		}
		d.roomFreed.Wait()
	}
}

// appendNew stamps a record, appends it and makes it visible. It needs writeMu.
func (d *drive) appendNew(record *layout.Record, entry *layout.Entry) error {
	if record.Stamp = d.store.stamps.Next(); entry.OrderedKey != nil {
		entry.Stamp = record.Stamp
	}
	now := d.advanceClock()
	if err := d.log.Append(record, entry); err != nil {
		return err
	}
	d.store.owners.name(d.store.owners.idOf(entry.Owner), record.Owner)
	d.apply(entry, layout.StoredAt(now))
	return nil
}

// advanceClock tells the log of the store's clock, before an append. It needs writeMu.
func (d *drive) advanceClock() uint64 {
	if now := d.store.clock.Now(); now != d.clock {
		d.clock = now
		d.log.SetClock(now)
	}
	return d.clock
}

// apply is the one place where a record changes what is visible, whether it was
// just appended or is being replayed.
func (d *drive) apply(e *layout.Entry, mark layout.Mark) {
	located := index.Locate(e)
	located.Owner = d.store.owners.idOf(e.Owner)
	var spans []layout.Span
	var err error
	if e.Kind == layout.KindHead {
		spans, located.Size, err = layout.DecodeSpans(e.Data)
	}
	var old layout.Position
	var replaced bool
	switch {
	case e.Kind == layout.KindMarks || e.Kind == layout.KindRetain:
	case e.Kind == layout.KindTombstone || err != nil:
		old, replaced = d.index.Remove(e.Fingerprint)
		if e.OrderedKey != nil {
			d.catalogue.Remove(string(e.OrderedKey))
		}
	default:
		old, replaced = d.index.Put(e.Fingerprint, located, spans, mark)
		if e.OrderedKey != nil {
			d.catalogue.Put(string(e.OrderedKey), e.Stamp)
		}
	}
	if page, _ := d.Locate(old); replaced && d.judging != nil && page == *d.judging {
		d.superseded = append(d.superseded, old)
	}
}
