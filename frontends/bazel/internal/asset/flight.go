package asset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/mirror"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/pagecache"
)

// maxCallers are remembered for each flight. One that is in force is enough.
const maxCallers = 16

// A flight is the search for one asset, and its download.
type flight struct {
	*Fetcher
	request *Request
	lease   budget.Lease
	hasTurn bool
	// These say which URL is being tried, and how much it has sent.
	current, received atomic.Int64

	done   chan struct{} // closed once the two below are set
	answer Answer
	err    error

	callersMu sync.Mutex
	// callers have different logins, and are in the order in which they came.
	callers []Caller
}

func (fl *flight) addCaller(c Caller) {
	fl.callersMu.Lock()
	defer fl.callersMu.Unlock()
	fl.callers = slices.DeleteFunc(fl.callers, func(old Caller) bool { return old.Grant.Check() != nil })
	if len(fl.callers) < maxCallers && !slices.ContainsFunc(fl.callers, func(old Caller) bool { return old.Grant.Name == c.Grant.Name }) {
		fl.callers = append(fl.callers, Caller{c.Grant, c.Store.Detached()})
	}
}

// sponsor returns the first caller whose login is still in force. The flight stores as that
// one, and ends when there is none.
func (fl *flight) sponsor() (c Caller, err error) {
	fl.callersMu.Lock()
	defer fl.callersMu.Unlock()
	for _, c = range fl.callers {
		if err = c.Grant.Check(); err == nil {
			break
		}
	}
	return c, err
}

func (fl *flight) cache() (*bazel.Cache, error) {
	c, err := fl.sponsor()
	return fl.service.Cache(c.Store, &fl.lease, nil), err
}

func (fl *flight) currentURL() string {
	if len(fl.request.URLs) == 0 {
		return fl.request.String()
	}
	return mirror.Redact(fl.request.URLs[fl.current.Load()])
}

var errTooSlow = failure.Unavailable.Errorf("it was not finished after %v", maxFlightTime)

func (fl *flight) run() (answer Answer, err error) {
	defer func() {
		if fault := recover(); fault != nil {
			fl.logger.Error("a download panicked; this is a bug", "panic", fault, "stack", string(debug.Stack()))
			err = errors.New("internal error")
		}
	}()
	ctx, cancel := context.WithTimeoutCause(fl.lifetime, maxFlightTime, errTooSlow)
	defer cancel()
	cache, err := fl.cache()
	if err != nil {
		return answer, err
	}
	if answer.Digest, err = cache.FindAsset(ctx, fl.request.Asset); !failure.IsMiss(err) {
		return answer, err
	}

	fl.counters.active.Inc()
	defer fl.counters.active.Dec()
	defer fl.endTurn()
	var attempts failedAttempts
	for i, url := range fl.request.URLs {
		began := time.Now()
		d, err := fl.download(ctx, i)
		sponsor, _ := fl.sponsor()
		log := fl.logger.With("url", mirror.Redact(url), "login", sponsor.Grant.Name)
		if err == nil {
			fl.counters.stored.Inc()
			log.Info("downloaded", "bytes", d.Size, "took", time.Since(began))
			return Answer{d, url}, nil
		}
		err = cmp.Or(context.Cause(ctx), err)
		log.Warn("a download has failed", "error", err)
		attempt, isMirrorsFault := attemptOf(url, err)
		if !isMirrorsFault {
			fl.counters.abandoned.Inc()
			return answer, err
		}
		fl.counters.failedBy[attempt.Cause].Inc()
		attempts = append(attempts, attempt)
	}
	return answer, attempts
}

// attemptOf reports false for an error that the next mirror would meet too.
func attemptOf(url string, err error) (a failedAttempt, isMirrorsFault bool) {
	a.url = mirror.Redact(url)
	if mismatch, ok := errors.AsType[*bazel.MismatchError](err); ok {
		a.Error, a.actual = &mirror.Error{Cause: mirror.Mismatch, Text: mismatch.Error()}, mismatch.Actual
	} else if errors.Is(err, pagecache.ErrTooLarge) {
		a.Error = &mirror.Error{Cause: mirror.TooLarge, Text: err.Error()}
	} else {
		a.Error, _ = errors.AsType[*mirror.Error](err)
	}
	return a, a.Error != nil
}

func (fl *flight) awaitTurn(ctx context.Context) error {
	if fl.hasTurn {
		return nil
	}
	select {
	case fl.turns <- struct{}{}:
		fl.hasTurn = true
		return fl.lease.Acquire(ctx, downloadBytes)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (fl *flight) endTurn() {
	if fl.hasTurn {
		<-fl.turns
	}
}

// download streams one of the URLs into the store.
func (fl *flight) download(ctx context.Context, index int) (d bazel.Digest, err error) {
	url := fl.request.URLs[index]
	fl.current.Store(int64(index))
	fl.received.Store(0)
	if refusal := fl.client.Load().Check(url); refusal != nil { // That needs no turn.
		return d, refusal
	}
	if err := fl.awaitTurn(ctx); err != nil {
		return d, err
	}
	cache, err := fl.cache()
	if err != nil {
		return d, err
	}
	body, err := fl.client.Load().Open(ctx, url, fl.request.headerFor(index))
	if err != nil {
		return d, err
	}
	defer body.Close()
	upload := cache.NewAssetUpload(ctx, fl.request.Asset, body.Size)
	defer upload.Close()
	if err := upload.Receive(sponsoredReader{body, fl}); err != nil {
		return d, err
	}
	if cache, err = fl.cache(); err != nil {
		return d, err
	}
	if d, err = upload.Commit(ctx, cache); err != nil {
		return d, fmt.Errorf("storing it: %w", err)
	}
	return d, nil
}

// A sponsoredReader counts a download, and ends it once all its callers are revoked.
type sponsoredReader struct {
	body   io.Reader
	flight *flight
}

func (r sponsoredReader) Read(p []byte) (int, error) {
	if _, err := r.flight.sponsor(); err != nil {
		return 0, err
	}
	n, err := r.body.Read(p)
	r.flight.received.Add(int64(n))
	r.flight.counters.bytes.Add(n)
	return n, err
}
