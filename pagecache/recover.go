package pagecache

import (
	"cmp"
	"context"
	"time"

	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
)

// backgroundSync paces what no writer waits for when each waits for its own
// flush: extents, copies and receipts.
const backgroundSync = 100 * time.Millisecond

// recover rebuilds the index, in the same way after a crash as after a stop.
func (s *Store) recover(ring *pagelog.Ring) (*pagelog.Log, error) {
	survey, err := ring.Survey()
	if err != nil {
		return nil, err
	}
	s.index.Reserve(min(survey.Entries, int(s.options.IndexBytes/index.EntryBytes)))
	if err := ring.Replay(survey, &replayer{Store: s, ring: ring, survey: survey}); err != nil {
		return nil, err
	}
	s.index.Trim()
	s.lastStamp.Store(uint64(survey.Stamp))
	return ring.Resume(survey, cmp.Or(s.options.SyncInterval, backgroundSync), s.options.Patience, s.options.Logger)
}

type replayer struct {
	*Store
	ring   *pagelog.Ring
	survey *pagelog.Survey
}

// BeginPage dates a page's records by its end, which errs on the side of keeping them.
func (r *replayer) BeginPage(listing *pagelog.Listing) {
	r.options.Progress.reach(listing.Page, r.survey)
	r.clock.Set(listing.Checkpoint.Clock, listing.Checkpoint.Stamp.Time())
	if listing.Damage != nil {
		r.reportScan(r.ring, listing)
	}
}

func (s *Store) reportScan(ring *pagelog.Ring, listing *pagelog.Listing) {
	s.options.Logger.Warn("a page's summary is damaged; its records were found by a scan",
		"device_offset", ring.DeviceOffset(listing.Page), "error", listing.Damage)
}

func (r *replayer) Apply(e *layout.Entry) {
	r.apply(e, layout.StoredAt(r.clock.Now()))
	if e.Kind == layout.KindMarks {
		r.restoreMarks(e)
	}
}

func (r *replayer) HasExtents(head *layout.Entry) bool { return r.headIsWhole(head) }

func (s *Store) headIsWhole(head *layout.Entry) bool {
	spans, _, err := layout.DecodeSpans(head.Spans)
	return err == nil && s.hasExtents(spans, asGlance)
}

func (r *replayer) restoreMarks(e *layout.Entry) {
	buffer := r.buffers.Get(pagelog.BufferBytes(e.RecordBytes()))
	defer buffer.Release()
	raw, err := r.ring.Read(buffer.Bytes, e.Position, e.RecordBytes())
	if err != nil {
		return // Some objects then look older than they are.
	}
	if record, err := r.ring.DecodeRecord(raw, e.Position); err == nil {
		r.index.RestoreMarks(record.Data)
	}
}

// saveMarks writes down when objects were last used, which no other record says.
func (s *Store) saveMarks() error {
	recordBytes := s.log.ExtentBytes() / layout.MarkBytes * layout.MarkBytes
	var marks []byte
	for shard := range index.Shards {
		marks = s.index.AppendUnsavedMarks(marks, shard)
		for len(marks) >= recordBytes || len(marks) > 0 && shard == index.Shards-1 {
			n := min(len(marks), recordBytes)
			if err := s.upload(context.Background(), layout.Record{Kind: layout.KindMarks, Data: marks[:n]}, replace); err != nil {
				return err
			}
			marks = marks[n:]
		}
	}
	return nil
}
