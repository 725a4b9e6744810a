package pagecache

import (
	"context"

	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
)

// maxInlineBytes is the largest object that is one record. Such a record is
// read whole, so this bounds what a small range costs.
const maxInlineBytes = 64 << 10

func (s *Store) inlineBytes() int { return min(maxInlineBytes, s.log.ExtentBytes()) }

// Put stores an object that is in memory, and replaces any of that key.
func (s *Store) Put(key Key, meta, data []byte) error {
	if len(data) <= s.inlineBytes() {
		return s.publish(context.Background(), layout.KindValue, key, meta, data, replace)
	}
	w := s.NewWriter(int64(len(data)))
	defer w.Close()
	if _, err := w.Write(data); err != nil {
		return err
	}
	return w.Commit(key, meta)
}

// Delete removes an object, if there is one. Objects composed of it stay whole.
func (s *Store) Delete(key Key) error {
	// Even an absent key needs a tombstone: the log may still hold a record
	// that the index has dropped.
	return s.publish(context.Background(), layout.KindTombstone, key, nil, nil, replace)
}

// A condition says whether a record is appended when its key is present.
type condition bool

const (
	replace  condition = false
	ifAbsent condition = true
)

// publish appends the record that makes a change visible, and acknowledges it.
func (s *Store) publish(ctx context.Context, kind layout.Kind, key Key, meta, data []byte, when condition) error {
	if err := checkLimits(key, meta); err != nil {
		return err
	}
	var scratch [usualKeyBytes]byte
	err := s.upload(ctx, layout.Record{Kind: kind, Key: key.encode(scratch[:]), Meta: meta, Data: data}, when)
	if settleError := s.Settle(); settleError != nil {
		return settleError
	}
	return err
}

// upload appends a record on behalf of a client, once there is room for it.
func (s *Store) upload(ctx context.Context, record layout.Record, when condition) error {
	var sums [128]byte
	record.Sums = layout.AppendSums(sums[:0], record.Data)
	fingerprint := s.log.Fingerprint(record.Key)

	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if err := s.awaitRoom(ctx); err != nil {
		return err
	}
	if when == ifAbsent {
		var spans []layout.Span
		if _, present := s.resolve(fingerprint, asUse, &spans); present {
			return ErrExists
		}
	}
	if err := s.appendNew(&record, fingerprint); err != nil {
		return err
	}
	s.counters.uploadedBytes.Add(int64(record.Bytes()))
	if record.Kind != layout.KindMarks && s.clock.Count(record.Bytes()) {
		s.log.SetClock(s.clock.Now())
	}
	return nil
}

// awaitRoom needs writeMu, and gives it up while it waits.
func (s *Store) awaitRoom(ctx context.Context) error {
	for {
		if s.closed {
			return ErrClosed
		}
		state := s.log.State()
		if state.Failure != nil {
			return state.Failure
		}
		if s.reserve.Low(state.RoomBytes) || s.indexNearlyFull(state) {
			s.reclaimer.wake()
		}
		if s.reserve.Admits(state.RoomBytes) && !s.indexFull(state) {
			return nil
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		s.counters.writerWaits.Add(1)
		s.roomFreed.Wait()
	}
}

// appendNew needs writeMu.
func (s *Store) appendNew(record *layout.Record, fingerprint layout.Fingerprint) error {
	record.Stamp = s.newStamp()
	entry := layout.Describe(record, fingerprint)
	if err := s.log.Append(record, &entry); err != nil {
		return err
	}
	s.apply(&entry, layout.StoredAt(s.clock.Now()))
	return nil
}

// apply is the one place where a record changes what is visible, whether it was
// just appended or is being replayed.
func (s *Store) apply(e *layout.Entry, mark layout.Mark) {
	s.counters.recordBytes.Add(int64(e.RecordBytes()))
	located := index.Entry{Kind: e.Kind, Position: e.Position, HeaderBytes: e.HeaderBytes, Size: int64(e.DataBytes)}
	var spans []layout.Span
	var err error
	if e.Kind == layout.KindHead {
		spans, located.Size, err = layout.DecodeSpans(e.Spans)
	}
	switch {
	case e.Kind == layout.KindMarks:
	case e.Kind == layout.KindTombstone || err != nil:
		s.index.Remove(e.Fingerprint)
		if e.OrderedKey != nil {
			s.catalogue.Remove(string(e.OrderedKey))
		}
	default:
		s.index.Put(e.Fingerprint, located, spans, mark)
		if e.OrderedKey != nil {
			s.catalogue.Put(string(e.OrderedKey), e.Stamp)
		}
	}
}
