package hedge_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"rackcache/origin/internal/hedge"
)

// All times here are synctest's, so nothing depends on the machine's speed.

const usual = 20 * time.Millisecond

var errBroken = errors.New("broken")

// A behaviour is how a bucket answers one request.
type behaviour struct {
	headers, body time.Duration
	size          int64
	err           error
}

type rig struct {
	racer    *hedge.Racer
	healths  []*hedge.Health
	requests atomic.Int64
}

func newRig(quantile float64, buckets int) *rig {
	r := &rig{racer: hedge.NewRacer(quantile)}
	for range buckets {
		r.healths = append(r.healths, new(hedge.Health))
	}
	return r
}

func sleep(ctx context.Context, length time.Duration) error {
	select {
	case <-time.After(length):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// read returns the bucket that won, or -1.
func (r *rig) read(behave func(bucket int, hedge bool) behaviour) (winner int, took time.Duration, err error) {
	order, began := hedge.Rank(r.healths, func(h *hedge.Health) *hedge.Health { return h }), time.Now()
	won, err := r.racer.Race(context.Background(), order, func(ctx context.Context, a *hedge.Attempt) error {
		r.requests.Add(1)
		b := behave(slices.Index(r.healths, order[a.Bucket]), a.Hedge)
		if err := errors.Join(sleep(ctx, b.headers), b.err); err != nil {
			return err
		}
		a.Answered(b.size)
		return sleep(ctx, b.body)
	})
	if winner = -1; err == nil {
		winner = slices.Index(r.healths, order[won.Bucket])
	}
	return winner, time.Since(began), err
}

func always(behaviours ...behaviour) func(int, bool) behaviour {
	return func(bucket int, _ bool) behaviour { return behaviours[bucket] }
}

func (r *rig) train(b behaviour) {
	for range 200 {
		_, _, _ = r.read(always(b, b))
	}
	r.requests.Store(0)
}

func TestHedgingCutsTheTailWithinItsBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const reads = 20_000
		for quantile, wantTail := range map[float64]time.Duration{0: time.Second, 0.99: 4 * usual, 0.5: 8 * usual} {
			r, random := newRig(quantile, 2), rand.New(rand.NewPCG(1, 2))
			var times []time.Duration
			for range reads {
				var delays [2]behaviour
				for i := range delays {
					if delays[i].headers = usual + time.Duration(random.Int64N(1e7)); random.IntN(200) == 0 {
						delays[i].headers = time.Second
					}
				}
				_, took, _ := r.read(always(delays[:]...))
				times = append(times, took)
			}
			slices.Sort(times)
			tail, extra := times[reads*999/1000], r.requests.Load()-reads
			if tail < wantTail/2 || tail > wantTail || extra > reads*5/100 || (extra == 0) != (quantile == 0) {
				t.Errorf("at %v: p99.9 is %v, for %d more requests", quantile, tail, extra)
			}
		}
	})
}

func TestABodyIsJudgedByItsSize(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, large := newRig(0.99, 1), behaviour{headers: usual, body: 10 * usual, size: 16 << 20}
		r.train(large)
		r.train(behaviour{headers: usual, size: 100})
		large.headers /= 2
		if _, _, err := r.read(always(large)); err != nil || r.requests.Load() != 1 {
			t.Fatalf("a usual large read took %d requests: %v", r.requests.Load(), err)
		}
		_, took, _ := r.read(func(_ int, hedge bool) behaviour {
			if hedge {
				return large
			}
			return behaviour{headers: usual / 2, body: time.Hour, size: large.size}
		})
		if took > 24*usual {
			t.Fatalf("a stalled body took %v", took)
		}
	})
}

func TestFallbacksAreImmediate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, c := range []struct {
			first, second, want error
			requests            int64
			failures            int
		}{
			{errBroken, nil, nil, 2, 1},
			{hedge.ErrAbsent, nil, nil, 2, 0},
			{errBroken, hedge.ErrAbsent, hedge.ErrAbsent, 2, 1},
			{hedge.ErrAbsent, errBroken, errBroken, 2, 0},
			{hedge.ErrFinal, nil, hedge.ErrFinal, 1, 0},
		} {
			r := newRig(0.99, 2)
			_, took, err := r.read(always(behaviour{err: c.first}, behaviour{err: c.second}))
			if !errors.Is(err, c.want) || took != 0 || r.requests.Load() != c.requests || r.healths[0].Report().ConsecutiveFailures != c.failures {
				t.Errorf("%+v: got %v after %v and %d requests", c, err, took, r.requests.Load())
			}
		}
	})
}

func TestABadBucketIsLeftAndLaterTriedAgain(t *testing.T) {
	for name, bad := range map[string]behaviour{"fails": {err: errBroken}, "hangs": {headers: time.Hour}, "is slow": {headers: 400 * time.Millisecond}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r, good := newRig(0.99, 2), behaviour{headers: usual}
				r.train(good)
				for range 100 {
					if winner, took, _ := r.read(always(bad, good)); winner != 1 || took > 3*usual {
						t.Fatalf("bucket %d won after %v", winner, took)
					}
				}
				if requests := r.requests.Load(); requests > 110 {
					t.Fatalf("100 reads took %d requests", requests)
				}
				time.Sleep(5 * time.Minute)
				if winner, _, _ := r.read(always(good, good)); winner != 0 {
					t.Fatal("the first choice is still shunned")
				}
			})
		})
	}
}
