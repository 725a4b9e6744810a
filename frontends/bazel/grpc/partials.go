package grpc

import (
	"container/list"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/rpc"
)

const (
	maxWaitingUploads = 1024
	maxWait           = 10 * time.Minute
)

// A partialKey is the whole resource name, as one uuid may serve many blobs.
type partialKey struct {
	tenant, name string
}

// A partial is an upload that can be resumed. It belongs to one call at a time,
// and between calls it waits in the log and takes no buffer.
type partial struct {
	key    partialKey
	upload *bazel.Upload // nil until a call begins at offset 0
	size   atomic.Int64

	// partials.mu guards the rest. Either owner or waiting is set.
	owner    *rpc.Call
	released chan struct{}
	waiting  *list.Element
	expiry   *time.Timer
}

func (p *partial) restart(upload *bazel.Upload) {
	if p.upload != nil {
		p.upload.Close()
	}
	p.upload = upload
	p.size.Store(0)
}

// partials bounds the waiting uploads in number, age and bytes.
type partials struct {
	maxBytes int64

	mu           sync.Mutex // guards the fields below
	byKey        map[partialKey]*partial
	waiting      list.List // oldest first
	waitingBytes int64
}

func newPartials(maxBytes int64) *partials {
	return &partials{maxBytes: maxBytes, byKey: map[partialKey]*partial{}}
}

// claim takes an upload over from any earlier call, whose connection may be
// dead without our knowing.
func (t *partials) claim(key partialKey, by *rpc.Call) (*partial, error) {
	for {
		t.mu.Lock()
		p := t.byKey[key]
		if p == nil {
			p = &partial{key: key}
			t.byKey[key] = p
		}
		owner, released := p.owner, p.released
		if owner == nil {
			t.stopWaiting(p)
			p.owner, p.released = by, make(chan struct{})
			t.mu.Unlock()
			return p, nil
		}
		t.mu.Unlock()

		owner.Abort(codes.Aborted, "a later call took this upload over")
		select {
		case <-released:
		case <-by.Context().Done():
			return nil, by.Context().Err()
		}
	}
}

func (t *partials) release(p *partial, keep bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	close(p.released)
	p.owner = nil
	if !keep || p.size.Load() == 0 {
		t.drop(p)
		return
	}
	t.startWaiting(p)
	for t.waiting.Len() > maxWaitingUploads || t.waitingBytes > t.maxBytes {
		t.drop(t.waiting.Front().Value.(*partial))
	}
}

// size returns where an upload can resume, and renews its wait so that it still can.
func (t *partials) size(key partialKey) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.byKey[key]
	if p == nil {
		return 0
	}
	if p.waiting != nil {
		t.stopWaiting(p)
		t.startWaiting(p)
	}
	return p.size.Load()
}

func (t *partials) dropAll() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.waiting.Len() > 0 {
		t.drop(t.waiting.Front().Value.(*partial))
	}
}

func (t *partials) startWaiting(p *partial) {
	place := t.waiting.PushBack(p)
	t.waitingBytes += p.size.Load()
	p.waiting, p.expiry = place, time.AfterFunc(maxWait, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if p.waiting == place {
			t.drop(p)
		}
	})
}

func (t *partials) stopWaiting(p *partial) {
	if p.waiting != nil {
		p.expiry.Stop()
		t.waiting.Remove(p.waiting)
		t.waitingBytes -= p.size.Load()
		p.waiting = nil
	}
}

func (t *partials) drop(p *partial) {
	t.stopWaiting(p)
	p.restart(nil)
	delete(t.byKey, p.key)
}
