package origin

import (
	"cmp"
	"time"

	"rackcache/origin/internal/bucket"
)

// Tuning is a client's say in each request to S3. A zero value means the default.
type Tuning struct {
	// Connect bounds a new connection; FirstByte and Attempt, one attempt up to its
	// headers; Operation, all attempts up to theirs.
	Connect, FirstByte, Attempt, Operation time.Duration
	Attempts                               int
	Backoff, MaxBackoff                    *time.Duration
	PathStyle                              *bool
}

const (
	pageStall       = 30 * time.Second
	pageAttempts    = 3
	maxPageAttempts = 20
	maxPageWait     = 10 * time.Minute
)

// limits retries by default only where there is no bucket to fall back to.
func (t Tuning) limits(last bool, configuredAttempts int) bucket.Limits {
	attempts := 1
	if last {
		attempts = cmp.Or(configuredAttempts, pageAttempts)
	}
	answer := cmp.Or(t.FirstByte, t.Attempt, t.Operation, pageStall)
	return bucket.Limits{
		Connect: t.Connect, Answer: min(answer, cmp.Or(t.Attempt, answer)),
		Total: min(cmp.Or(t.Operation, maxPageWait), maxPageWait), Stall: pageStall,
		Attempts: min(cmp.Or(t.Attempts, attempts), maxPageAttempts),
		Backoff:  *cmp.Or(t.Backoff, new(50*time.Millisecond)), MaxBackoff: min(*cmp.Or(t.MaxBackoff, new(20*time.Second)), maxPageWait),
		PathStyle: t.PathStyle,
	}
}
