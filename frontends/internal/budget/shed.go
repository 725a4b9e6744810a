package budget

import (
	"cmp"
	"slices"
	"time"
)

const (
	// A waiter's delay is a period or two of the watcher, and the time for which a
	// connection is observed before it can be called slow. Both are well under the
	// second that a healthy client may be delayed by.
	watchPeriod     = 25 * time.Millisecond
	observationTime = 200 * time.Millisecond
	sweepPeriod     = time.Second

	// A connection is slow unless, each second, it moves twice what it holds, within
	// these bounds. Above them it is the box that sets the pace, as when its cores are busy.
	slowBytesPerSecond, fastBytesPerSecond = 1 << 20, 4 << 20
	// heavyPatience is how long a connection that holds much waits before others are closed for it.
	heavyPatience = 2 * time.Second
)

// progress measures a connection's speed over the last one to two observationTimes.
type progress struct {
	older, newer sample
	starts       int64
}

type sample struct {
	at          time.Time
	moved, ends int64
}

func (p *progress) begin() {
	p.older.at = time.Now()
	p.newer = p.older
}

// speed is not known for a connection that is new, or has just begun a request.
func (p *progress) speed(now sample, starts int64) (bytesPerSecond float64, known bool) {
	if starts != p.starts {
		*p = progress{now, now, starts}
	} else if now.at.Sub(p.newer.at) >= observationTime {
		p.older, p.newer = p.newer, now
	}
	period := now.at.Sub(p.older.at)
	return float64(now.moved-p.older.moved) / period.Seconds(), period >= observationTime
}

// watchLocked starts the goroutine that runs while there are accounts or waiters.
func (b *Budget) watchLocked() {
	if b.watching {
		return
	}
	b.watching = true
	go func() {
		for swept := time.Now(); b.keepWatching(); {
			began := time.Now()
			if b.hasWaiters() || b.free() < b.reserve {
				b.relieve()
			} else if began.Sub(swept) > sweepPeriod {
				swept = began
				b.sweep()
			}
			// A survey is two system calls for each connection, so a long one is followed by a long pause.
			time.Sleep(min(max(watchPeriod, 2*time.Since(began)), observationTime))
		}
	}()
}

func (b *Budget) keepWatching() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.watching = b.hasWaiters()
	for range b.accounts.Range {
		b.watching = true
		break
	}
	return b.watching
}

// sweep closes the accounts of closed sockets, and returns the others.
func (b *Budget) sweep() (open []*Account) {
	for _, value := range b.accounts.Range {
		if a := value.(*Account); a.control(func(uintptr) {}) {
			open = append(open, a)
		} else {
			a.Close()
		}
	}
	return open
}

// Shed frees an eighth of the budget, if slow connections hold that much, and returns
// how many it closed. It is for when the heap is fuller than the accounts say.
func (b *Budget) Shed() int {
	slow, _ := b.survey()
	return shedSlowest(slow, b.reserve)
}

// A candidate is a slow connection.
type candidate struct {
	account *Account
	held    int64
	// turnover is the seconds that it would take to move as much as it holds.
	turnover float64
}

// relieve closes the slowest connections, as many as the waiters need. While half the budget
// is with requests that are moving, the waiters wait for those instead. Nothing is closed until
// that is urgent: Bazel spreads an action's outputs over many connections, each of which pauses
// at times, and they would close each other.
func (b *Budget) relieve() {
	slow, stuck := b.survey()
	wanted, largest, urgent := b.demand()
	if !urgent {
		slow = nil
	}
	if shedSlowest(slow, min(wanted, stuck-min(b.limit/2, b.limit-largest))) == 0 {
		b.allowOverdraft(slow)
	}
}

func shedSlowest(slow []candidate, wanted int64) (count int) {
	slices.SortFunc(slow, func(x, y candidate) int { return cmp.Compare(y.turnover, x.turnover) })
	for ; count < len(slow) && wanted > 0; count++ {
		slow[count].account.shed()
		wanted -= slow[count].held
	}
	return count
}

// survey returns the slow connections, and the bytes that will not come back by
// themselves: theirs, and those of connections that have yet to be given anything.
func (b *Budget) survey() (slow []candidate, stuck int64) {
	for _, a := range b.sweep() {
		now := sample{time.Now(), a.MovedBytes(), a.ends.Load()}
		a.mu.Lock()
		speed, known := a.progress.speed(now, a.starts.Load())
		held, working, ending := a.held, a.claimed > 0, now.ends > a.progress.older.ends
		a.mu.Unlock()
		// Among a busy client's many requests, a few always wait for it. If most wait for the
		// box, and they keep ending, then the box is what is slow.
		requests, waits := a.requests.Load(), a.clientWaits.Load()
		switch heldUp := requests > 0 && (waits == 0 || ending && 2*waits < requests); {
		case heldUp && !working:
			stuck += held
		case !heldUp && known && speed < float64(min(max(2*held, slowBytesPerSecond), fastBytesPerSecond)):
			// The constant ranks those that move next to nothing by their size.
			slow, stuck = append(slow, candidate{a, held, float64(held) / (speed + 4096)}), stuck+held
		}
	}
	return slow, stuck
}

// demand returns how much has to be freed for the waiters that are within their
// connections' shares, and the largest of their claims. It is urgent if one of them holds
// little or has waited long, or if charges have taken the budget far past its limit.
func (b *Budget) demand() (wanted, largest int64, urgent bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.grantLocked()
	spare, counted := b.reserve/2, map[*Account]bool{}
	urgent = b.connections.Len() > 0 || b.free() < -b.reserve
	if newest := b.connections.Front(); newest != nil {
		spare, wanted = b.reserve, int64(b.connections.Len())*newest.Value.(*waiter).bytes
	}
	for place := b.requests.Front(); place != nil; place = place.Next() {
		if w := place.Value.(*waiter); !counted[w.account] && w.lease.isExempt() {
			counted[w.account] = true
			wanted, largest = wanted+w.bytes, max(largest, w.bytes)
			urgent = urgent || w.account.heldBytes() < b.reserve/4 || time.Since(w.since) > heavyPatience
		}
	}
	return wanted + spare - b.free(), largest, urgent
}

// An overdraft names the account too, since a lease's memory is reused for other requests.
type overdraft struct {
	lease   *Lease
	account *Account
}

func (b *Budget) mayOverdraw(l *Lease) bool {
	owner := b.overdraft.Load()
	return owner != nil && owner.lease == l
}

// allowOverdraft lets the request that has waited longest pass the limit, when no
// connection can be shed for it. That also admits one that is larger than the budget.
func (b *Budget) allowOverdraft(slow []candidate) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for place := b.requests.Back(); place != nil; place = place.Prev() {
		if w := place.Value.(*waiter); w.lease.isExempt() && time.Since(w.since) > 2*observationTime {
			switch owner := b.overdraft.Load(); {
			case owner == nil || owner.account.ctx.Err() != nil:
				b.overdraft.Store(&overdraft{w.lease, w.account})
				b.tryLocked(w)
			case slices.ContainsFunc(slow, func(c candidate) bool { return c.account == owner.account }):
				go owner.account.shed() // That takes the lock.
			}
			return
		}
	}
}
