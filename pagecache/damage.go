package pagecache

import (
	"bytes"
	"errors"

	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
)

// discard forgets a record that could not be read, unless it has moved meanwhile.
// It reports whether looking it up again makes progress.
func (s *Store) discard(key layout.Key, e index.Entry, cause error) (again bool) {
	if errors.Is(cause, pagelog.ErrUnresponsive) {
		return false
	}
	if !s.index.RemoveAt(s.log.Fingerprint(key), e.Position) || errors.Is(cause, pagelog.ErrReclaimed) {
		return true
	}
	s.reportDamage(e.Position, cause)
	if errors.Is(cause, layout.ErrCorrupt) {
		s.reclaimer.bury(bytes.Clone(key))
	}
	return true
}

func (s *Store) reportDamage(at layout.Position, cause error) {
	// A failing device must not flood the log: report the 1st, 2nd, 4th...
	if count := s.counters.damaged.Add(1); count&(count-1) == 0 {
		page, offset := s.log.Locate(at)
		s.options.Logger.Error("a record cannot be read; its object is now a miss",
			"device_offset", s.log.DeviceOffset(page)+int64(offset), "error", cause, "so_far", count)
	}
}
