package origin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/origin/internal/hedge"
	"rackcache/pagecache"
)

const (
	// An object of up to maxBufferedBytes is verified before its first byte is sent, so a
	// damaged one is a plain miss. In a small store the limit is a bufferedShare of the
	// largest object, as nothing reserves room for these.
	maxBufferedBytes, bufferedShare = 8 << 20, 32

	// Get tries so often for room on the device, after a pause that doubles: 6 seconds in all.
	roomAttempts, firstRoomPause = 8, 50 * time.Millisecond
)

// ErrUnavailable reports an object that a client was told is present, and that no bucket
// can serve at the moment. It is no miss: the client should ask again.
var ErrUnavailable = errors.New("a bucket or an upstream cannot be read at present")

// Get opens an object, once it is on the device. Its errors are pagecache.ErrUnavailable
// and then ErrNotFound: a bucket that fails makes a miss. But an object that Sizes, SizeLocal
// or Describe has promised is tried for longer, and then the error says why it cannot be had.
func (s *BoundStore) Get(ctx context.Context, key Key) (*pagecache.Object, error) {
	object, err := s.GetLocal(key)
	if err == nil || !s.replicates(key) {
		return object, err
	}
	r := s.newRead(key, err)
	for attempt := range roomAttempts {
		var found Found
		if found, err = r.download(ctx, false); !errors.Is(err, errNotStored) || errors.Is(err, pagecache.ErrTooLarge) {
			return found.Local, r.explain(err)
		}
		if s.Health() != nil || attempt == roomAttempts-1 || !pause(ctx, firstRoomPause<<attempt) {
			break
		}
	}
	return nil, r.explain(err)
}

// Open is Get for a caller that passes the bytes on. A large object from a bucket is
// readable as it arrives, and one that the device cannot take is passed through.
func (s *BoundStore) Open(ctx context.Context, key Key) (Found, error) {
	found, err := s.open(ctx, key)
	if found.Local == nil || key.Space.Verify == nil || !s.replicates(key) || found.Size() <= s.MaxObjectBytes()/2 {
		return found, err
	}
	// Reclaim cannot keep several blobs of over a quarter of the device for their readers.
	// As a stream, one that is evicted meanwhile goes on from a bucket.
	t := s.flights.finishedTransfer(found.Local)
	return Found{remote: &stream{read: s.newRead(key, pagecache.ErrNotFound), ctx: ctx, info: t.info, transfer: t}}, nil
}

func (s *BoundStore) open(ctx context.Context, key Key) (Found, error) {
	object, err := s.GetLocal(key)
	if err == nil || !s.replicates(key) {
		return Found{Local: object}, err
	}
	r, found := s.newRead(key, err), Found{}
	if size, known := s.presence.recall(r.path); known && size > s.MaxObjectBytes() {
		err = errNotStored
	} else {
		found, err = r.download(ctx, true)
	}
	if errors.Is(err, errNotStored) {
		var body *remoteBody
		if body, err = r.passThrough(ctx); err == nil {
			found = Found{remote: &stream{read: r, ctx: ctx, info: body.info, meta: body.meta, body: body}}
		}
	}
	return found, r.explain(err)
}

// Describe is Open for a caller that needs no bytes, and downloads none. What it finds is promised.
func (s *BoundStore) Describe(ctx context.Context, key Key) (Found, error) {
	object, err := s.GetLocal(key)
	if err == nil {
		s.promiseValue(key)
		return Found{Local: object}, nil
	} else if !s.replicates(key) {
		return Found{}, err
	}
	r := s.newRead(key, err)
	held := s.askAll(ctx, r.key)
	if held == nil {
		return Found{}, err
	}
	s.promises.add(r.local)
	return Found{remote: &stream{read: r, ctx: ctx, info: *held, meta: r.metaOf(*held)}}, nil
}

// A read is one caller's wish for an object that the device lacks.
type read struct {
	store *BoundStore
	key   Key
	target
	promised bool
	// miss is the device's error.
	miss error
}

func (s *BoundStore) newRead(key Key, miss error) *read {
	key = key.clone()
	t := s.target(key)
	return &read{s, key, t, s.quiet || s.isPromised(t), miss}
}

// explain turns what became of a download into what its caller is told.
func (r *read) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case !r.promised, errors.Is(err, hedge.ErrAbsent):
		return r.miss
	case errors.Is(err, pagecache.ErrTooLarge):
		return fmt.Errorf("%w: the object is in a bucket, and this box can only pass it through", pagecache.ErrTooLarge)
	}
	return ErrUnavailable // The cause is in the log, and is not for clients.
}

func (r *read) metaOf(info bucket.Info) []byte {
	if r.mutable {
		return info.Meta
	}
	return nil
}

func (r *read) plan() *plan {
	s := r.store
	p := &plan{
		key: r.local, path: r.path, slots: s.flights.objectSlots, promised: r.promised, route: s.route(),
		streamAbove: min(maxBufferedBytes, s.MaxObjectBytes()/bufferedShare),
	}
	p.owner = func(info bucket.Info) pagecache.Owner { return ownerOfCopy(s.caller.Tenant, !r.mutable, info) }
	p.sources = func() (sources []source) {
		backings := s.upToDate(r.target)
		if !p.promised {
			backings = slices.DeleteFunc(backings, (*backing).down)
		}
		for _, b := range backings {
			sources = append(sources, b.source)
		}
		return hedge.Rank(sources, source.healthOf)
	}
	p.stopsWaiting = func(waited time.Duration) bool {
		return len(s.usable(r.target)) == 0 && (!p.promised || waited > promiseLimits.Total)
	}
	p.limits = func(last bool) bucket.Limits {
		limits := lookupLimits
		if last && p.promised {
			limits = promiseLimits
		} else if !last {
			limits.Attempts = 1
		}
		return limits
	}
	p.accept = func(from source, reply *bucket.Reply) (meta []byte, check Verifier, err error) {
		// A small version that was damaged is read again, as the damage may have been on the way.
		if b := from.backing; b.isStale(r.target, reply.Info) || reply.Length > p.streamAbove && b.isDamaged(r.path, reply.Info) {
			return nil, nil, hedge.ErrAbsent
		} else if !r.mutable {
			return nil, r.key.Space.Verify(r.key.Name), nil
		}
		return reply.Meta, newChecksum(reply.Labels), nil
	}
	p.onDone = func(_ Download, info bucket.Info) {
		s.due.expire(r.local) // A look-up's audit could not send it to a bucket that lacks it.
		s.noteCopy(r.key, info)
	}
	return p
}

// download joins the key's flight. If early is set, it returns as soon as that has become a transfer.
func (r *read) download(ctx context.Context, early bool) (Found, error) {
	s := r.store
	// A proxy's own 404, or damage on the way, looks like an object that is gone.
	secondLook := r.promised && !s.quiet
	for tries := 1; ; tries++ {
		asked := s.presence.version(r.path)
		f, _, err := s.flights.join(ctx, r.plan())
		if err != nil {
			return Found{}, err
		}
		if early {
			select {
			case <-f.streaming:
				if t := f.transfer; t.join() {
					return Found{remote: &stream{read: r, ctx: ctx, info: t.info, meta: t.meta, transfer: t}}, nil
				}
			case <-f.done:
			case <-ctx.Done():
			}
		}
		_, err = f.await(ctx, wholeBody)
		if object, err := s.GetLocal(r.key); err == nil {
			return Found{Local: object}, nil
		}
		switch {
		case err != nil && ctx.Err() == nil && f.transfer != nil && !errors.Is(err, errNotStored) && tries < len(s.origins):
			continue // A transfer has left its race, so it has tried no other bucket.
		case errors.Is(err, hedge.ErrAbsent) && secondLook:
			secondLook = false
			continue
		case errors.Is(err, hedge.ErrAbsent):
			s.presence.rememberIfStill(asked, r.path, pagecache.Absent, absentTime)
		case len(s.upToDate(r.target)) == 0:
			err = hedge.ErrAbsent
		case err == nil: // It was evicted at once, or outdated.
			err = errNotStored
		case r.promised && !f.promised && ctx.Err() == nil && !errors.Is(err, errNotStored):
			continue // Another caller's flight has given up sooner than ours would.
		}
		return Found{}, err
	}
}

// passThrough opens a body that is not shared, and does not go to the device.
func (r *read) passThrough(ctx context.Context) (*remoteBody, error) {
	p := r.plan()
	p.passThrough = true
	won, _, err := r.store.flights.newFlight(p).race()
	if errors.Is(err, errNoSource) && len(r.store.upToDate(r.target)) == 0 {
		err = hedge.ErrAbsent
	}
	if err != nil {
		return nil, err
	}
	if won.length == 0 && !won.unread.check.Verified() { // No read would find out.
		won.unread.close()
		return nil, errDamaged
	}
	won.unread.endWith(ctx)
	r.store.noteCopy(r.key, won.info)
	return won.unread, nil
}
