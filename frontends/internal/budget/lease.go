package budget

import (
	"context"

	"rackcache/frontends/internal/failure"
)

// A Lease is the memory of one request. It is safe for concurrent use, must not be
// copied once it is used, and must be closed.
type Lease struct {
	account  *Account
	fixed    int64 // from Admit
	upload   int64 // the part of that from AdmitUpload
	claimed  int64
	optional int64 // the part of that from TryAcquire
	acquired bool
}

// NewLease returns a lease that holds nothing.
func (a *Account) NewLease() Lease { return Lease{account: a} }

var errOverloaded = failure.Overloaded.Errorf("this connection has too many requests open for the memory that is left; try again")

// Admit records the fixed cost of a request that shares its connection. HTTP/2 has
// let it in already, so waiting would save nothing. Instead, as memory runs out,
// connections that hold much are refused, and then those that hold less.
func (l *Lease) Admit(bytes int64) error {
	l.account.mu.Lock()
	defer l.account.mu.Unlock()
	return l.admitLocked(bytes)
}

func (l *Lease) admitLocked(bytes int64) error {
	a, b := l.account, l.account.budget
	switch free := b.free(); {
	case free < b.reserve && a.held > b.reserve,
		free < 0 && a.held > b.reserve/8,
		free < -b.reserve && a.held > b.reserve/32:
		return errOverloaded
	}
	l.fixed += bytes
	b.used.Add(a.addLocked(bytes))
	return nil
}

// TryAcquire takes memory if the connection's share has room for it now.
func (l *Lease) TryAcquire(bytes int64) bool { return l.try(bytes, false) == granted }

// Acquire waits for memory. It fails only if ctx or the connection ends.
func (l *Lease) Acquire(ctx context.Context, bytes int64) error {
	if l.try(bytes, true) == granted {
		return nil
	}
	done := make(chan struct{})
	w := &waiter{account: l.account, lease: l, bytes: bytes, granted: func() { close(done) }}
	l.account.budget.enqueue(w)
	select {
	case <-done:
		return nil
	case <-ctx.Done():
	case <-l.account.ctx.Done():
		ctx = l.account.ctx
	}
	l.account.budget.dequeue(w) // What was granted meanwhile goes back with Close.
	return ctx.Err()
}

func (l *Lease) try(bytes int64, needed bool) outcome {
	a, b := l.account, l.account.budget
	a.mu.Lock()
	defer a.mu.Unlock()
	exempt := needed && l.isExemptLocked()
	switch {
	case a.closed:
		return overShare
	// The claim counts once as held, once as no longer free, and once more so that large
	// claims leave room in the share for the connection's small ones.
	case !exempt && a.claimed+bytes > minShareBytes && a.claimed+3*bytes > b.free()-b.reserve:
		return overShare
	// A slow client keeps what it was given for speed, so that is a quarter of the budget at most.
	case !needed && a.claimed+bytes > minShareBytes && b.optional.Load()+bytes > b.limit/4:
		return overShare
	case needed && b.mayOverdraw(l):
		b.used.Add(bytes)
	case !b.take(bytes, b.spareAfter(needed)):
		return overLimit
	}
	if needed && !l.acquired {
		l.acquired = true
		a.acquirers++
	}
	if !needed {
		l.addOptionalLocked(bytes)
	}
	l.claimLocked(bytes)
	return granted
}

// spareAfter returns what a claim must leave free. One that only adds speed is renewed
// again and again, and could otherwise keep waiters from ever finding enough.
func (b *Budget) spareAfter(needed bool) int64 {
	switch {
	case needed:
		return 0
	case b.hasWaiters():
		return b.reserve
	}
	return b.reserve / 2
}

// isExemptLocked reports whether Acquire may pass the connection's share. One
// request of each connection always goes on, and so does any that has begun.
func (l *Lease) isExemptLocked() bool { return l.acquired || l.account.acquirers == 0 }

func (l *Lease) isExempt() bool {
	l.account.mu.Lock()
	defer l.account.mu.Unlock()
	return l.isExemptLocked()
}

func (l *Lease) claimLocked(bytes int64) int64 {
	l.claimed += bytes
	l.account.claimed += bytes
	l.addOptionalLocked(min(0, l.claimed-l.optional))
	return l.account.addLocked(bytes)
}

func (l *Lease) addOptionalLocked(bytes int64) {
	l.optional += bytes
	if bytes != 0 && !l.account.closed {
		l.account.optional += bytes
		l.account.budget.optional.Add(bytes)
	}
}

// Charge records memory that is in use already.
func (l *Lease) Charge(bytes int64) {
	l.account.mu.Lock()
	defer l.account.mu.Unlock()
	l.account.budget.used.Add(l.claimLocked(bytes))
}

// Release gives back memory from TryAcquire, Acquire or Charge.
func (l *Lease) Release(bytes int64) { l.release(bytes, false) }

// Close gives back all that is left.
func (l *Lease) Close() { l.release(0, true) }

func (l *Lease) release(bytes int64, all bool) {
	a, freed := l.account, int64(0)
	a.mu.Lock()
	if all {
		bytes, freed, l.fixed = l.claimed, -a.addLocked(-l.fixed), 0
		a.addUploadLocked(-l.upload)
		l.upload = 0
	}
	if freed -= l.claimLocked(-min(bytes, l.claimed)); l.claimed == 0 && l.acquired {
		l.acquired = false
		a.acquirers--
	}
	if l.claimed == 0 && a.budget.mayOverdraw(l) {
		a.budget.overdraft.Store(nil)
	}
	a.mu.Unlock()
	if freed > 0 {
		a.budget.give(freed)
	}
}

// BeginClientWait says that the request now waits for its client, to send or to
// read. Only then, or with no request at all, can a connection be found slow.
func (l *Lease) BeginClientWait() { l.account.clientWaits.Add(1) }

// EndClientWait follows BeginClientWait.
func (l *Lease) EndClientWait() { l.account.clientWaits.Add(-1) }
