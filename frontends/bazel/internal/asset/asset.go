// Package asset owns FetchBlob of the Remote Asset API, apart from its transport: the
// qualifiers, who may cause a download, and the downloads that callers share.
//
// A request that the device can answer at once is answered by its caller. Any other joins a
// flight, which searches the origins and then tries the mirrors in order. A flight belongs to
// no call: it goes on when its callers' deadlines pass, and their retries join it.
package asset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/frontends/auth"
	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/mirror"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
)

const (
	// maxDownloads run at once, and the rest of maxFlights wait for their turn.
	maxDownloads, maxFlights = 64, 2048
	// maxFlightTime ends a download that a server drags out.
	maxFlightTime = time.Hour
	// flightBytes are a goroutine's stack, the hashes and the callers. downloadBytes are a
	// connection with TLS and its headers, and the small buffer of an upload.
	flightBytes, downloadBytes = 32 << 10, 256 << 10
)

// A Fetcher is safe for concurrent use.
type Fetcher struct {
	service  *bazel.Service
	logger   *slog.Logger
	counters *counters
	client   atomic.Pointer[mirror.Client]
	// memory gives all flights together the share of one connection.
	memory *budget.Account
	turns  chan struct{}

	lifetime context.Context
	stop     context.CancelCauseFunc
	running  sync.WaitGroup

	mu      sync.Mutex // guards flights, and comes before a flight's
	flights map[flightKey]*flight
}

// NewFetcher returns a fetcher that downloads nothing until SetClient.
func NewFetcher(service *bazel.Service, options server.Options) *Fetcher {
	f := &Fetcher{
		service: service, logger: cmp.Or(options.Logger, slog.Default()), counters: newCounters(options.Metrics),
		memory: cmp.Or(options.Budget, budget.New(budget.DefaultBytes)).Account(nil),
		turns:  make(chan struct{}, maxDownloads), flights: map[flightKey]*flight{},
	}
	f.lifetime, f.stop = context.WithCancelCause(context.Background())
	f.client.Store(mirror.NewClient(nil, mirror.Credentials{}, mirror.Network{}))
	return f
}

// SetClient changes the rules for each mirror that is tried from now on.
func (f *Fetcher) SetClient(client *mirror.Client) { f.client.Swap(client).CloseIdleConnections() }

var errStopping = failure.Unavailable.Errorf("the box is stopping")

// Close abandons the downloads, and returns once they have let go of the store.
func (f *Fetcher) Close() {
	f.mu.Lock()
	f.stop(errStopping)
	f.mu.Unlock()
	f.running.Wait()
	f.client.Load().CloseIdleConnections()
	f.memory.Close()
}

// A Caller is the client of a request.
type Caller struct {
	Grant auth.Grant
	Store *origin.BoundStore
}

// An Answer is an asset that is stored.
type Answer struct {
	Digest bazel.Digest
	// URL is the mirror that it came from, or is empty if the store had it.
	URL string
}

// ErrUnfinished reports a caller whose context ended first.
var ErrUnfinished = errors.New("the cache goes on with it, so ask again")

// Fetch finds or downloads an asset. Its error is a *Failure, ErrUnfinished, or one that
// package failure classifies. Each names the request.
func (f *Fetcher) Fetch(ctx context.Context, caller Caller, r *Request) (Answer, error) {
	answer, err := f.fetch(ctx, caller, r)
	attempts, mirrorsFailed := errors.AsType[failedAttempts](err)
	switch {
	case err == nil && answer.URL == "":
		f.counters.hits.Inc()
	case err == nil:
		f.counters.downloaded.Inc()
	case errors.Is(err, ErrUnfinished):
		f.counters.unfinished.Inc()
	case mirrorsFailed && len(r.URLs) == 0:
		f.counters.misses.Inc()
		err = &Failure{mirror.Missing, fmt.Sprintf("the cache has no blob with the checksum %v, and the request has no URL", r.Asset)}
	case mirrorsFailed:
		f.counters.failed.Inc()
		err = attempts.explain(caller.Grant.Role >= auth.Write)
	default:
		f.counters.failed.Inc()
		err = fmt.Errorf("the cache could not download %v: %w", r, err)
	}
	return answer, err
}

func (f *Fetcher) fetch(ctx context.Context, caller Caller, r *Request) (Answer, error) {
	if err := caller.Grant.May(auth.Write); err != nil && !r.Asset.HasChecksum() {
		return Answer{}, fmt.Errorf("it has no checksum, so only a login that may write can ask for it: %w", err)
	}
	lease := f.memory.NewLease()
	defer lease.Close()
	if d, held := f.service.Cache(caller.Store, &lease, nil).HeldAsset(ctx, r.Asset); held {
		return Answer{Digest: d}, nil
	}
	for {
		fl, err := f.join(caller, r)
		if err != nil {
			return Answer{}, err
		}
		select {
		case <-fl.done:
		case <-ctx.Done():
			return Answer{}, fmt.Errorf("the download of %s is not finished, after %d bytes; %w", fl.currentURL(), fl.received.Load(), ErrUnfinished)
		}
		if err := caller.Grant.Check(); err != nil {
			return Answer{}, err
		}
		// Otherwise this caller came just as the flight was ending for the revocation of others.
		if !errors.Is(fl.err, auth.ErrUnknown) && !errors.Is(fl.err, auth.ErrDenied) {
			return fl.answer, fl.err
		}
	}
}

// join returns the request's flight, and starts it if there is none.
func (f *Fetcher) join(caller Caller, r *Request) (*flight, error) {
	key := r.keyIn(caller.Store.Tenant())
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl := f.flights[key]; fl != nil {
		fl.addCaller(caller)
		return fl, nil
	}
	if f.lifetime.Err() != nil {
		return nil, errStopping
	}
	fl := &flight{Fetcher: f, request: r, lease: f.memory.NewLease(), done: make(chan struct{})}
	if len(f.flights) == maxFlights || fl.lease.Admit(flightBytes+r.heldBytes) != nil {
		return nil, failure.Overloaded.Errorf("too many downloads are under way; try again")
	}
	fl.addCaller(caller)
	f.flights[key] = fl
	f.running.Go(func() {
		fl.answer, fl.err = fl.run()
		fl.lease.Close()
		// INVARIANT: a flight is gone before any caller has its answer, so content without
		// a checksum reaches only those who asked while it was under way.
		f.mu.Lock()
		delete(f.flights, key)
		f.mu.Unlock()
		close(fl.done)
	})
	return fl, nil
}
