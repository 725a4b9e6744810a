package hedge

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A hedge costs hedgePrice, and each read earns 1: at most 4% more requests.
	hedgePrice = 25
	maxSavings = 20 * hedgePrice

	// A read that has stalled, at so many times its limit, may spend twice as much.
	// So reads that are merely slow cannot use up what it needs.
	stalledFactor = 3

	minDelay = 2 * time.Millisecond
	// coldDelay stands in for a quantile that is not known yet, but only where
	// there is another bucket to turn to.
	coldDelay = 500 * time.Millisecond
	// askAgain spaces the attempts to pay for a hedge.
	askAgain = 50 * time.Millisecond
)

var (
	// ErrAbsent is in the error of an attempt whose bucket lacks the object. That
	// is no failure, and the next bucket is tried.
	ErrAbsent = errors.New("no such key")
	// ErrFinal is in the error of an attempt that would end alike in any bucket.
	ErrFinal = errors.New("no bucket can help")
)

// A Racer runs reads under one budget for hedges. It is safe for concurrent use.
type Racer struct {
	quantile float64
	spent    atomic.Int64 // how far the savings are below maxSavings
	hedges   atomic.Int64
}

// NewRacer returns a racer that hedges reads slower than a quantile; none if it is 0.
func NewRacer(quantile float64) *Racer { return &Racer{quantile: quantile} }

// Hedges returns how many were sent.
func (r *Racer) Hedges() int64 { return r.hedges.Load() }

// Delay returns how long a bucket's headers may take before a hedge, or 0 if unknown.
func (r *Racer) Delay(h *Health) time.Duration {
	limit, _ := h.usual(unanswered, r.quantile)
	return limit
}

func (r *Racer) spend(amount, savings int64) bool {
	for {
		spent := r.spent.Load()
		if amount > 0 && spent+amount > savings {
			return false
		}
		if r.spent.CompareAndSwap(spent, max(spent+amount, 0)) {
			return true
		}
	}
}

// An Attempt is one read from one bucket.
type Attempt struct {
	// Number counts the race's attempts, and Bucket is an index of its buckets.
	Number, Bucket int
	Hedge          bool

	race    *race
	began   time.Time
	size    atomic.Int64
	running bool
	err     error
}

// Answered says that the headers are in, and how long the body will be.
func (a *Attempt) Answered(size int64) {
	a.race.buckets[a.Bucket].time(unanswered, time.Since(a.began))
	a.size.Store(size)
	select {
	case a.race.answered <- struct{}{}:
	default:
	}
}

type race struct {
	*Racer
	ctx      context.Context
	buckets  []*Health
	read     func(context.Context, *Attempt) error
	attempts []*Attempt
	untried  int // the first bucket that is
	hedged   bool
	limit    time.Duration // of the leader, before it is hedged
	notUntil time.Time

	answered chan struct{}
	ended    chan *Attempt
	readers  sync.WaitGroup
}

// Race reads from the first of the buckets, which are best first. It falls back
// to the next on an error, and hedges once on a delay. It returns the first
// attempt to succeed, or else the last bucket's error, after all have ended.
func (r *Racer) Race(ctx context.Context, buckets []*Health, read func(context.Context, *Attempt) error) (*Attempt, error) {
	r.spend(-1, maxSavings)
	ctx, cancel := context.WithCancel(ctx)
	c := &race{
		Racer: r, ctx: ctx, buckets: buckets, read: read, hedged: r.quantile == 0,
		answered: make(chan struct{}, 1), ended: make(chan *Attempt, len(buckets)+1),
	}
	defer c.readers.Wait()
	defer cancel()

	for c.start(false); ; {
		select {
		case <-c.answered:
		case <-c.hedgeTime():
			c.hedge()
		case a := <-c.ended:
			if ctx.Err() != nil {
				return nil, ctx.Err()
			}
			c.record(a)
			switch {
			case a.err == nil, errors.Is(a.err, ErrFinal):
				return a, a.err
			case c.untried < len(buckets):
				c.start(false)
			case c.leader() == nil || len(buckets) == 1 && errors.Is(a.err, ErrAbsent):
				return nil, c.lastError()
			}
		}
	}
}

func (c *race) start(hedge bool) {
	a := &Attempt{Number: len(c.attempts), Bucket: c.untried, Hedge: hedge, race: c, began: time.Now(), running: true}
	if c.untried < len(c.buckets) {
		c.untried++
	} else {
		a.Bucket = c.leader().Bucket
	}
	a.size.Store(unanswered)
	c.attempts = append(c.attempts, a)
	c.readers.Go(func() {
		a.err = c.read(c.ctx, a)
		c.ended <- a
	})
}

// leader returns the oldest attempt that is still running, or nil.
func (c *race) leader() *Attempt {
	for _, a := range c.attempts {
		if a.running {
			return a
		}
	}
	return nil
}

func (c *race) lastError() (err error) {
	for _, a := range c.attempts {
		if !a.running && (len(c.buckets) > 1 || !errors.Is(err, ErrAbsent)) {
			err = a.err
		}
	}
	return err
}

// hedgeTime judges a read by its headers until those are in, and then by whole
// reads of its size. One limit for all would hedge every large read.
func (c *race) hedgeTime() <-chan time.Time {
	if c.hedged {
		return nil
	}
	a := c.leader()
	size := a.size.Load()
	limit, known := c.buckets[a.Bucket].usual(size, c.quantile)
	if !known {
		if c.untried == len(c.buckets) {
			return nil
		}
		limit = coldDelay * time.Duration(1+size/usualBytes)
	}
	// Where latencies hardly differ, passing the quantile by a hair means nothing.
	c.limit = max(limit+limit/8, minDelay)
	return time.After(max(time.Until(a.began.Add(c.limit)), time.Until(c.notUntil)))
}

func (c *race) hedge() {
	// Leaving a bucket that has fallen behind meanwhile is free, like a fallback.
	overtaken := c.untried < len(c.buckets) &&
		c.buckets[c.untried].Report().cost+placeCost < c.buckets[c.leader().Bucket].Report().cost
	savings := int64(maxSavings)
	if time.Since(c.leader().began) > stalledFactor*c.limit {
		savings *= 2
	}
	if !overtaken && !c.spend(hedgePrice, savings) {
		c.notUntil = time.Now().Add(askAgain)
		return
	}
	c.hedged = true
	c.hedges.Add(1)
	c.start(true)
}

func (c *race) record(a *Attempt) {
	a.running = false
	health := c.buckets[a.Bucket]
	health.Count(a.err == nil || errors.Is(a.err, ErrAbsent) || errors.Is(a.err, ErrFinal))
	if a.err != nil {
		return
	}
	health.time(a.size.Load(), time.Since(a.began))
	// A loser's time so far counts too, or the quantile would see only fast reads.
	for _, loser := range c.attempts[:a.Number] {
		if loser.running {
			c.buckets[loser.Bucket].time(loser.size.Load(), time.Since(loser.began))
			c.buckets[loser.Bucket].countLoss()
		}
	}
}
