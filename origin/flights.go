package origin

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/origin/internal/hedge"
	"rackcache/pagecache"
)

// maxDownloads of each kind run at once. One holds a writer's buffer, which is
// part of the store's fixed memory, and readBytes.
const maxDownloads = 128

// A source is a bucket to read from.
type source struct {
	bucket bucket.Bucket
	prefix string
	health *hedge.Health
	// backing is nil for a bucket that a client has named.
	backing *backing
}

func (s source) healthOf() *hedge.Health { return s.health }

// get begins to read a path. Only pages are read in parts, and those come from no upstream.
func (s source) get(ctx context.Context, path string, part bucket.Range, limits bucket.Limits) (*bucket.Reply, error) {
	if s.backing != nil && s.backing.readOnly() {
		return s.backing.upstream.get(ctx, path, limits)
	}
	return s.bucket.Get(ctx, s.prefix+path, part, limits)
}

// A plan says how to bring one object or page to the device.
type plan struct {
	key  pagecache.Key
	path string
	part bucket.Range
	// again names the one bucket to read from although the device has the key.
	again string
	// replace has the download take the place of what the device has under the key.
	replace bool
	// buckets are those that a client has named, for a page.
	buckets []string
	slots   chan struct{}

	// sources returns the buckets, best first. It is called only once the flight
	// can be outdated, so that no change slips in between.
	sources func() []source
	// limits is told whether there is no other bucket left to fall back to.
	limits func(last bool) bucket.Limits
	// accept returns the metadata to store, and a check of the content or nil. It may
	// refuse the version with hedge.ErrAbsent.
	accept func(source, *bucket.Reply) (meta []byte, check Verifier, err error)
	// owner returns that of the device's copy.
	owner func(bucket.Info) pagecache.Owner
	// onDone, if set, is told of a download that has succeeded.
	onDone func(Download, bucket.Info)

	// The rest is for objects of the backing buckets.

	// streamAbove is the size from which a body becomes a transfer; 0 for never.
	streamAbove int64
	// passThrough makes a transfer of any body, and leaves it to the caller.
	passThrough bool
	promised    bool
	// route is the ViaHeader of its requests.
	route string
	// stopsWaiting says whether to give up the wait for a slot, after some time.
	stopsWaiting func(waited time.Duration) bool
}

// takeSlot waits its turn. The downloads ahead may all hang on a bucket that is down.
func (p *plan) takeSlot(ctx context.Context) error {
	select {
	case p.slots <- struct{}{}:
		return nil
	default:
	}
	waiting, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	if p.stopsWaiting != nil {
		go func() { // Polling in the select below would lose the place in the queue.
			defer stop(errNoSource)
			for began := time.Now(); !p.stopsWaiting(time.Since(began)); {
				if !pause(waiting, healthPause) {
					return
				}
			}
		}()
	}
	select {
	case p.slots <- struct{}{}:
		return nil
	case <-waiting.Done():
		return context.Cause(waiting)
	}
}

type flightID struct {
	namespace   pagecache.Namespace
	name, again string
}

// flights lets all who miss one key share one download.
type flights struct {
	*shared
	objectSlots, pageSlots chan struct{}
	downloads, bytes       atomic.Int64
	readAhead              *partPool
	chunks                 *chunkPool

	mu       sync.Mutex // guards the fields below
	inFlight map[flightID]*flight
	// transferBytes is the size of the objects that transfers are pinning in the log.
	transferBytes int64
}

func newFlights(s *shared, readAheadBytes int64) *flights {
	return &flights{
		shared: s, readAhead: newPartPool(readAheadBytes), chunks: newChunkPool(readAheadBytes), inFlight: map[flightID]*flight{},
		objectSlots: make(chan struct{}, maxDownloads), pageSlots: make(chan struct{}, maxDownloads),
	}
}

func (t *flights) find(id flightID) *flight {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.inFlight[id]
}

// join returns the key's flight, and starts it if need be. The flight does not
// depend on ctx, which only bounds the wait for a slot.
func (t *flights) join(ctx context.Context, p *plan) (f *flight, started bool, err error) {
	id := flightID{p.key.Namespace, string(p.key.Name), p.again}
	if f := t.find(id); f != nil {
		return f, false, nil
	}
	if err := p.takeSlot(ctx); err != nil {
		return nil, false, err
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	if f := t.inFlight[id]; f != nil {
		<-p.slots
		return f, false, nil
	}
	f = t.newFlight(p)
	if _, doneMeanwhile := t.local.PeekSize(p.key); doneMeanwhile && !p.replace {
		<-p.slots
		close(f.done)
		return f, false, nil
	}
	t.inFlight[id] = f
	go func() {
		f.err = f.run()
		t.mu.Lock()
		if t.inFlight[id] == f {
			delete(t.inFlight, id)
		}
		t.mu.Unlock()
		<-p.slots
		close(f.done)
	}()
	return f, true, nil
}

func (t *flights) newFlight(p *plan) *flight {
	return &flight{plan: p, flights: t, done: make(chan struct{}), streaming: make(chan struct{})}
}

// reserve takes room in the log for a transfer. Together they get half of the device, so
// that reclaim never has to evict what one of their readers is about to need.
func (t *flights) reserve(bytes int64) bool {
	limit := t.local.MaxObjectBytes()
	t.mu.Lock()
	defer t.mu.Unlock()
	if bytes > 0 && t.transferBytes+bytes > limit {
		return false
	}
	t.transferBytes += bytes
	return true
}

// outdate keeps a download under way from being stored, and later callers from joining it.
func (t *flights) outdate(key pagecache.Key) {
	id := flightID{namespace: key.Namespace, name: string(key.Name)}
	t.mu.Lock()
	f := t.inFlight[id]
	delete(t.inFlight, id)
	t.mu.Unlock()
	if f != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.outdated = true
	}
}
