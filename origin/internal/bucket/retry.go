package bucket

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// Limits bound one step: a request and its retries. All are required, except Connect and PathStyle.
type Limits struct {
	Connect time.Duration
	// Answer bounds one attempt's wait for headers, and Total that of all.
	Answer, Total time.Duration
	// Stall bounds each wait for more of the body.
	Stall               time.Duration
	Attempts            int
	Backoff, MaxBackoff time.Duration
	PathStyle           *bool
}

// Background are the limits of work that no client waits for.
var Background = Limits{
	Answer: 30 * time.Second, Total: 10 * time.Minute, Stall: 30 * time.Second,
	Attempts: 3, Backoff: 25 * time.Millisecond, MaxBackoff: 5 * time.Second,
}

// A call is one attempt. Its watchdog runs until the attempt returns, or, if that sets
// keep, until whoever has the body stops it.
type call struct {
	*watchdog
	sdk  *s3.Client
	keep bool
}

// retry is the only place that sends requests. It repeats an attempt while its error is
// passing, after a pause that doubles, half of which is random. The permission is the one
// that the request needs, to explain a refusal.
func (b Bucket) retry(ctx context.Context, limits Limits, permission string, attempt func(*call) error) error {
	ctx = context.WithValue(ctx, connectTimeoutKey{}, limits.Connect)
	deadline, backoff, renewed := time.Now().Add(limits.Total), limits.Backoff, false
	for number := 1; ; number++ {
		c := &call{watchdog: watch(ctx, min(limits.Answer, time.Until(deadline))), sdk: b.current(ctx)}
		err := c.explain(attempt(c))
		// New credentials earn one more attempt, at once.
		again := !renewed && b.cache == nil && mayBeCredentials(err) && b.renewCredentials(c.ctx, c.sdk)
		if !c.keep {
			c.stop()
		}
		if again {
			renewed, number = true, number-1
			continue
		}
		backoff = min(backoff, limits.MaxBackoff)
		pause := backoff/2 + rand.N(backoff/2+1)
		if err == nil || ctx.Err() != nil || number >= limits.Attempts || !IsPassing(err) || time.Until(deadline) <= pause {
			return b.diagnose(err, permission)
		}
		select {
		case <-time.After(pause):
			backoff *= 2
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

var errStalled = errors.New("the server made no progress in time")

// A watchdog ends a request that makes no progress.
type watchdog struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	timer  *time.Timer
}

func watch(ctx context.Context, timeout time.Duration) *watchdog {
	w := &watchdog{}
	w.ctx, w.cancel = context.WithCancelCause(ctx)
	w.timer = time.AfterFunc(timeout, func() { w.cancel(errStalled) })
	return w
}

func (w *watchdog) stop() {
	w.timer.Stop()
	w.cancel(nil)
}

// explain replaces the "context canceled" that the watchdog has caused.
func (w *watchdog) explain(err error) error {
	if err != nil && errors.Is(context.Cause(w.ctx), errStalled) {
		return errStalled
	}
	return err
}
