package origin

import (
	"time"

	"rackcache/origin/internal/hedge"
)

// A BucketReport is what is known of a bucket.
type BucketReport struct {
	Name                string
	ErrorRate           float64
	MeanLatency         time.Duration
	HedgeDelay          time.Duration
	ConsecutiveFailures int
	BreakerOpen         bool

	// The rest is for backing buckets alone.
	Backlog        int
	Uploaded, Lost int64
	Problem        error
}

func (s *shared) report(name string, health *hedge.Health) BucketReport {
	r := health.Report()
	return BucketReport{
		Name: name, ErrorRate: r.ErrorRate, MeanLatency: r.MeanLatency, HedgeDelay: s.racer.Delay(health),
		ConsecutiveFailures: r.ConsecutiveFailures, BreakerOpen: r.BreakerOpen,
	}
}

// Buckets reports on the backing buckets and the upstreams.
func (s *Store) Buckets() []BucketReport {
	reports := make([]BucketReport, len(s.origins))
	for i, b := range s.origins {
		r := s.report(b.address.String(), b.health)
		r.Backlog, r.Uploaded, r.Lost = b.backlog(), b.uploaded.Load(), b.lost.Load()
		if r.Problem = b.problems.first(); r.Problem == nil && b.readOnly() && b.stale.overflow() != 0 {
			r.Problem = errTooManySuperseded
		}
		reports[i] = r
	}
	return reports
}

// Traffic is the totals of all reads from buckets.
type Traffic struct{ Downloads, Hedges, Bytes int64 }

// Traffic returns the totals.
func (s *Store) Traffic() Traffic {
	return Traffic{s.flights.downloads.Load(), s.racer.Hedges(), s.flights.bytes.Load()}
}
