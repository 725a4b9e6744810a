package origin

import (
	"context"
	"sync"
	"sync/atomic"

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
}

func (s source) healthOf() *hedge.Health { return s.health }

// A plan says how to bring one object or page to the device.
type plan struct {
	key  pagecache.Key
	path string
	part bucket.Range
	// again names the one bucket to read from although the device has the key.
	again string
	slots chan struct{}

	// sources returns the buckets, best first. It is called only once the flight
	// can be outdated, so that no change slips in between.
	sources func() []source
	// limits is told whether there is no other bucket left to fall back to.
	limits func(last bool) bucket.Limits
	// accept returns the metadata to store, and a check of the content or nil.
	accept func(source, *bucket.Reply) (meta []byte, check Verifier)
	// onDone, if set, is told of a download that has succeeded.
	onDone func(Download)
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

	mu       sync.Mutex // guards inFlight
	inFlight map[flightID]*flight
}

func newFlights(s *shared) *flights {
	return &flights{
		shared: s, inFlight: map[flightID]*flight{},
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
	select {
	case p.slots <- struct{}{}:
	case <-ctx.Done():
		return nil, false, ctx.Err()
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	if f := t.inFlight[id]; f != nil {
		<-p.slots
		return f, false, nil
	}
	f = &flight{plan: p, flights: t, done: make(chan struct{})}
	if _, doneMeanwhile := t.local.PeekSize(p.key); doneMeanwhile && p.again == "" {
		<-p.slots
		close(f.done)
		return f, false, nil
	}
	t.inFlight[id] = f
	go func() {
		f.err = f.run()
		t.mu.Lock()
		delete(t.inFlight, id)
		t.mu.Unlock()
		<-p.slots
		close(f.done)
	}()
	return f, true, nil
}

// outdate keeps a download under way from being stored.
func (t *flights) outdate(key pagecache.Key) {
	if f := t.find(flightID{namespace: key.Namespace, name: string(key.Name)}); f != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.outdated = true
	}
}
