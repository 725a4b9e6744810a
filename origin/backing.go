package origin

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/origin/internal/hedge"
	"rackcache/pagecache"
)

const maxBackings = 8

var (
	// lookupLimits are for a look-up that has promised nothing. Beyond two seconds,
	// building anew is likely to be quicker.
	lookupLimits = bucket.Limits{
		Answer: 2 * time.Second, Total: 2 * time.Second, Stall: 5 * time.Second,
		Attempts: 5, Backoff: 10 * time.Millisecond, MaxBackoff: 200 * time.Millisecond,
	}
	// promiseLimits are for what a client was told is there, and cannot make anew. They
	// end well before the 60 seconds that Bazel waits.
	promiseLimits = bucket.Limits{
		Answer: 8 * time.Second, Total: 20 * time.Second, Stall: 5 * time.Second,
		Attempts: 8, Backoff: 25 * time.Millisecond, MaxBackoff: time.Second,
	}
)

// A backing is a bucket that is written behind and read through, or an upstream, which is only read.
type backing struct {
	*shared
	source
	address Address
	// id starts the names of the bucket's records on the device.
	id bucketID
	// upstream is nil for a bucket that is written to.
	upstream *upstream

	senders  [queueLanes]*sender
	busy     keyLocks // held while a key is being changed in the bucket
	journal  *journal
	stale    staleSet
	releases releaseSet
	audits   auditQueue
	problems problems
	// rulesChanged wakes spreadRules.
	rulesChanged chan struct{}
	// rulesKnown is closed, by knowRules, once the bucket's purges have been read since the start.
	rulesKnown chan struct{}
	knowRules  func()
	// ignoresConditions is what the probe has found of the server.
	ignoresConditions atomic.Bool

	// largeUploads and referenceChecks are semaphores.
	largeUploads, referenceChecks chan struct{}

	// writes counts the changes that the bucket has taken, and writeFailures the tasks
	// that have failed since the last that did not.
	writes, writeFailures    atomic.Int64
	uploaded, lost, refusals atomic.Int64
}

type bucketID [8]byte

func idOf(text string) bucketID {
	sum := sha256.Sum256([]byte(text))
	return bucketID(sum[:])
}

// newBackings returns buckets that can be asked, but belong to no store yet.
func newBackings(addresses []Address) ([]*backing, error) {
	if len(addresses) > maxBackings {
		return nil, fmt.Errorf("there are %d backing buckets and upstreams; the limit is %d", len(addresses), maxBackings)
	}
	var backings []*backing
	for _, address := range addresses {
		client, err := address.newClient()
		if err != nil {
			return nil, fmt.Errorf("%v: %w", address, err)
		}
		b := &backing{address: address, id: address.id()}
		if address.ReadOnly() {
			b.upstream = &upstream{backing: b}
		}
		b.source = source{bucket.Bucket{Client: client, Name: address.name}, address.prefix, new(hedge.Health), b}
		if slices.ContainsFunc(backings, func(other *backing) bool { return other.id == b.id }) {
			return nil, fmt.Errorf("the bucket %v is named twice", address)
		}
		backings = append(backings, b)
	}
	return backings, nil
}

func (b *backing) attach(s *shared) {
	b.shared, b.journal = s, newJournal(b)
	b.largeUploads, b.referenceChecks = make(chan struct{}, maxLargeUploads), make(chan struct{}, maxReferenceChecks)
	b.audits.filled, b.rulesChanged = make(chan struct{}, 1), make(chan struct{}, 1)
	b.rulesKnown = make(chan struct{})
	b.knowRules = sync.OnceFunc(func() { close(b.rulesKnown) })
	for l := range queueLanes {
		b.senders[l] = newSender(b, l)
	}
}

func (b *backing) start(options Options, emptyStore bool) {
	if !b.readOnly() {
		b.journal.load(emptyStore)
	}
	for _, sender := range b.senders {
		b.background.Go(sender.run)
	}
	b.background.Go(b.watchHealth)
	if options.Probe {
		b.background.Go(b.probeUntilSound)
	}
	if b.readOnly() {
		return
	}
	b.background.Go(b.journal.publish)
	b.background.Go(func() { b.journal.follow(emptyStore) })
	b.background.Go(b.auditAll)
	b.background.Go(b.sweep)
	b.background.Go(b.spreadRules)
}

// usable returns the origins that work, may hold a key, and are not known to be behind on it.
func (s *shared) usable(t target) []*backing {
	return slices.DeleteFunc(s.upToDate(t), (*backing).down)
}

func (s *shared) upToDate(t target) []*backing {
	return slices.DeleteFunc(slices.Clone(s.origins), func(b *backing) bool {
		if b.readOnly() {
			return !b.mayHold(t.path) || b.upstream.withholds(t)
		}
		return b.isBehindOn(t.local)
	})
}

func (b *backing) down() bool { return b.health.Report().BreakerOpen }

// A target is an object's names: on the device, and below a bucket's prefix.
type target struct {
	local pagecache.Key
	path  string
	// mutable is false if the name fixes the content.
	mutable bool
}

// isStale reports whether a version in the bucket is known to be deleted, replaced or purged.
func (b *backing) isStale(t target, version bucket.Info) bool {
	if b.readOnly() {
		return b.upstream.withholds(t)
	}
	if e, err := b.readEntry(changeLane, t.local); err == nil && version.Written.Time.Before(e.written) {
		return true
	}
	return version.Written.Time.Before(b.stale.before(t)) || b.mayBePurged(t, &version)
}

// stat returns nil if the bucket lacks the path.
func (b *backing) stat(ctx context.Context, path string, limits bucket.Limits) (*bucket.Info, error) {
	var info bucket.Info
	var err error
	if b.readOnly() {
		info, err = b.upstream.stat(ctx, path, limits)
	} else {
		info, err = b.bucket.Stat(ctx, b.prefix+path, limits)
	}
	if errors.Is(err, bucket.ErrNoKey) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return &info, nil
}

// lookUp is stat for a client. It returns nil too for a version that could not be served.
func (b *backing) lookUp(ctx context.Context, t target) (*bucket.Info, error) {
	info, err := b.stat(ctx, t.path, lookupLimits)
	if ctx.Err() == nil {
		b.health.Count(err == nil)
	}
	if bucket.IsRefusal(err) {
		b.noteRead(t.path, err)
	}
	if info == nil || b.isStale(t, *info) || b.isDamaged(t.path, *info) {
		return nil, err
	}
	return info, nil
}

// pause reports false if ctx has ended.
func pause(ctx context.Context, length time.Duration) bool {
	select {
	case <-time.After(length):
		return true
	case <-ctx.Done():
		return false
	}
}

// await reports false if ctx ends before a channel is signalled.
func await(ctx context.Context, c chan struct{}) bool {
	select {
	case <-c:
		return true
	case <-ctx.Done():
		return false
	}
}

// signal fills a channel with room for one, unless it is full.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
