package origin

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"rackcache/pagecache"
)

const (
	// tasksPerLane run at once. Entries that have failed before get only some of those
	// places, so a new one never waits behind them, even if they hang.
	tasksPerLane, retriesPerLane = 64, 16
	// entriesPerPass are taken newest first, as those are the likeliest to be wanted.
	entriesPerPass = 256
	// listCost is about what listing one entry takes. Resting for as long between passes
	// keeps a long list from taking a core.
	listCost = 4 * time.Microsecond

	// An entry that fails waits for a pause that doubles between these two.
	firstRetryPause, lastRetryPause = 100 * time.Millisecond, 8 * time.Second
	maxDeferred                     = 4096
	// An upload is given up once it has failed this often while others succeeded.
	maxStrikes = 40

	// After outageFailures in a row the bucket is taken to be out, and one entry in each
	// outagePause finds out when it is back.
	outageFailures = 3
	outagePause    = 50 * time.Millisecond
)

// A sender works off one lane of one bucket's queue.
type sender struct {
	*backing
	lane  lane
	wake  chan struct{}
	slots chan struct{}

	mu       sync.Mutex // guards the fields below; the maps' keys are the entries' names
	running  map[string]bool
	deferred map[string]*deferral
	retrying int
}

// A deferral is what is known of an entry that has failed.
type deferral struct {
	version   time.Time
	notBefore time.Time
	pause     time.Duration
	// writes is the bucket's count at the last failure. If it has grown by the next, the
	// bucket works and the fault is the entry's, which is a strike.
	writes  int64
	strikes int
}

func newSender(b *backing, l lane) *sender {
	return &sender{
		backing: b, lane: l, wake: make(chan struct{}, 1), slots: make(chan struct{}, tasksPerLane),
		running: map[string]bool{}, deferred: map[string]*deferral{},
	}
}

func (b *backing) failing() bool { return b.writeFailures.Load() >= outageFailures }

func (s *sender) run() {
	var workers sync.WaitGroup
	defer workers.Wait()
	for {
		due, listed, waiting := s.due()
		rest := time.Duration(listed) * listCost
		for _, next := range due {
			select {
			case s.slots <- struct{}{}:
			case <-s.lifetime.Done():
				return
			}
			strikes, retry := s.begin(next.Name)
			workers.Go(func() { s.attempt(next, strikes, retry) })
			if s.failing() {
				rest, waiting = rest+outagePause, true
				break
			}
		}
		var later <-chan time.Time
		if waiting {
			later = time.After(firstRetryPause)
		}
		if !pause(s.lifetime, rest) {
			return
		}
		select {
		case <-s.wake:
		case <-later:
		case <-s.lifetime.Done():
		}
	}
}

// due returns the entries to try now: those that have never failed, and then some others.
func (s *sender) due() (due []pagecache.Listed, listed int, waiting bool) {
	s.mu.Lock()
	depth := entriesPerPass + len(s.running) + len(s.deferred)
	s.mu.Unlock()
	entries := s.local.List(s.id.record(s.lane, nil), depth)

	s.mu.Lock()
	defer s.mu.Unlock()
	var retries []pagecache.Listed
	deferred := map[string]*deferral{}
	for _, e := range entries {
		d := s.deferred[e.Name]
		if d != nil && d.version.Equal(e.Created) {
			deferred[e.Name] = d
		} else if delete(s.deferred, e.Name); !s.running[e.Name] {
			due = append(due, e)
		}
		if deferred[e.Name] != nil && !s.running[e.Name] && time.Now().After(d.notBefore) {
			retries = append(retries, e)
		}
	}
	if len(entries) < depth { // The others are gone.
		s.deferred = deferred
	}
	// In an outage only the first is tried, and each must have its turn.
	rand.Shuffle(len(retries), func(i, j int) { retries[i], retries[j] = retries[j], retries[i] })
	return append(due, retries[:min(len(retries), retriesPerLane-s.retrying)]...), len(entries), len(s.deferred) > 0
}

func (s *sender) begin(name string) (strikes int, retry bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.running[name] = true
	if d := s.deferred[name]; d != nil {
		s.retrying++
		return d.strikes, true
	}
	return 0, false
}

// attempt gives up its slot before it waits for the journal, so that one batch there
// can take the notices of many more entries than there are slots.
func (s *sender) attempt(listed pagecache.Listed, strikes int, retry bool) {
	release := sync.OnceFunc(func() { <-s.slots })
	defer signal(s.wake)
	defer release()
	_, _, rest := s.parseRecord([]byte(listed.Name))
	local, _ := pagecache.ParseKey(rest)
	unlock := s.busy.lock(local)
	err := s.work(local, attempt{retry: retry, last: strikes >= maxStrikes, done: release})
	unlock()

	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.running, listed.Name); retry {
		s.retrying--
	}
	if err == nil {
		delete(s.deferred, listed.Name)
		s.writeFailures.Store(0)
	} else if !errors.Is(err, errNoEntry) {
		s.postpone(listed, err)
	}
}

// postpone needs the lock.
func (s *sender) postpone(listed pagecache.Listed, err error) {
	d := s.deferred[listed.Name]
	if d == nil {
		for name := range s.deferred {
			if len(s.deferred) < maxDeferred {
				break
			}
			delete(s.deferred, name)
		}
		d = &deferral{version: listed.Created, writes: s.writes.Load()}
		s.deferred[listed.Name] = d
	}
	d.pause = min(max(2*d.pause, firstRetryPause), lastRetryPause)
	d.notBefore = time.Now().Add(d.pause/2 + rand.N(d.pause/2))
	if errors.Is(err, errIncomplete) {
		return
	}
	if writes := s.writes.Load(); writes != d.writes {
		if d.writes, d.strikes = writes, d.strikes+1; d.strikes == outageFailures {
			s.countRefusal(err)
		}
	}
	if d.strikes == 0 && s.writeFailures.Add(1) >= outageFailures {
		s.note(writesFail, err)
	}
}

func (b *backing) countRefusal(err error) {
	if count := b.refusals.Add(1); count&(count-1) == 0 {
		b.logger.Warn(b.about("a bucket keeps failing a key while it takes others"), "bucket", b.address, "error", err, "keys_so_far", count)
	}
}

// backlog counts all that the bucket is behind on. Work passes from an audit to the queue, and from
// there to the staleSet. Counting in that order never finds nothing while some is on its way.
func (b *backing) backlog() int {
	if b.readOnly() {
		return b.queued()
	}
	return b.audits.length() + b.queued() + b.stale.unswept()
}

func (s *shared) awaitBacklog(ctx context.Context) {
	for _, b := range s.origins {
		for b.backlog() > 0 && !b.problems.has(writesFail) && !b.problems.has(readsFail) {
			if !pause(ctx, 10*time.Millisecond) {
				return
			}
		}
	}
}
