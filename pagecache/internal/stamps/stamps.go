// Package stamps owns the store's sequence numbers, and the times that they stand for.
//
// Stamps must only rise: they order the listed keys and name the streams. The machine's
// clock may fall, by a year if it was once set wrong. So after a fall the stamps go on
// from where they were, and the skew between them and the clock is recorded.
package stamps

import (
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/pagecache/internal/layout"
)

// tolerance is how far the stamps may run ahead unrecorded, as they do when a time
// daemon makes a small correction.
const tolerance = uint64(time.Second)

// A Source is safe for concurrent use.
type Source struct {
	logger *slog.Logger
	last   atomic.Uint64
	steps  atomic.Pointer[[]layout.ClockStep]
	mu     sync.Mutex // held to change steps
}

// NewSource returns a source that knows the steps which a store has recorded.
func NewSource(steps []layout.ClockStep, logger *slog.Logger) *Source {
	s := &Source{logger: logger}
	s.steps.Store(&steps)
	return s
}

// Raise makes every later stamp higher than the given one.
func (s *Source) Raise(stamp layout.Stamp) {
	for last := s.last.Load(); last < uint64(stamp) && !s.last.CompareAndSwap(last, uint64(stamp)); {
		last = s.last.Load()
	}
}

// Next returns a stamp above all before it.
func (s *Source) Next() layout.Stamp {
	now, steps := s.observe()
	for {
		last := s.last.Load()
		if next := max(last+1, now+skew(steps)); s.last.CompareAndSwap(last, next) {
			return layout.Stamp(next)
		}
	}
}

// Steps returns what a store must record for Time to be right after a restart.
func (s *Source) Steps() []layout.ClockStep {
	_, steps := s.observe()
	return steps
}

// Time returns when a stamp was made. If the clock of that time said what is still the
// future, it was wrong, and the stamp is dated back from the moment of the correction.
func (s *Source) Time(stamp layout.Stamp) time.Time {
	now, steps := s.observe()
	at := uint64(stamp)
	for _, step := range steps {
		if stamp > step.After || at > now+tolerance {
			at = uint64(stamp) - min(step.Skew, uint64(stamp))
		}
	}
	return time.Unix(0, int64(at))
}

func skew(steps []layout.ClockStep) uint64 {
	if len(steps) == 0 {
		return 0
	}
	return steps[len(steps)-1].Skew
}

// observe reads the clock, and records a step if the skew no longer fits it.
func (s *Source) observe() (now uint64, steps []layout.ClockStep) {
	if _, now, steps, fits := s.read(); fits {
		return now, steps
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	last, now, steps, fits := s.read()
	if fits {
		return now, steps
	}
	step := layout.ClockStep{After: layout.Stamp(last), Skew: last - min(now, last)}
	if step.Skew > 0 {
		s.logger.Warn("the clock is behind times that the store has seen; ages are counted on from now",
			"behind_by", time.Duration(step.Skew).Round(time.Second))
	}
	kept := append(slices.Clone(steps[max(len(steps)+1-layout.MaxClockSteps, 0):]), step)
	s.steps.Store(&kept)
	return now, kept
}

// read takes the last stamp before the time, so that a pause between them is harmless.
// A clock that has passed the stamps needs no skew, which keeps skews from adding up.
func (s *Source) read() (last, now uint64, steps []layout.ClockStep, fits bool) {
	last, steps = s.last.Load(), *s.steps.Load()
	now = uint64(max(time.Now().UnixNano(), 0))
	return last, now, steps, last <= now+skew(steps)+tolerance && (skew(steps) == 0 || now <= last)
}
