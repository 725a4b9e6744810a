package origin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"sync"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/origin/internal/hedge"
	"rackcache/pagecache"
)

const (
	readBytes = 64 << 10
	// wholeBody is the need of a caller that can use only a verified object.
	wholeBody = math.MaxInt64
)

var readBuffers = sync.Pool{New: func() any { return new([readBytes]byte) }}

// A flight is one download, which may be several attempts.
type flight struct {
	*plan
	flights *flights
	done    chan struct{}
	err     error // set before done

	mu       sync.Mutex // guards the fields below, and the copies' writers
	copies   []*attemptBody
	waiters  []waiter
	outdated bool
	damaged  bool
}

// An attemptBody is one attempt's body, on its way into the log.
type attemptBody struct {
	attempt *hedge.Attempt
	writer  *pagecache.Writer
	meta    []byte
	length  int64
}

// A waiter is woken once an attempt has that many bytes.
type waiter struct {
	need  int64
	woken chan struct{}
}

// A Download describes one that has succeeded.
type Download struct {
	Bucket string
	// FirstChoice is the bucket that was asked first.
	FirstChoice string
	ByHedge     bool
	Bytes       int64
	Took        time.Duration
}

var errNoSource = errors.New("no bucket can be asked")

func (f *flight) run() error {
	sources, began := f.sources(), time.Now()
	if len(sources) == 0 {
		return errNoSource
	}
	healths := make([]*hedge.Health, len(sources))
	for i, s := range sources {
		healths[i] = s.health
	}
	f.flights.downloads.Add(1)
	winner, err := f.flights.racer.Race(f.flights.lifetime, healths, func(ctx context.Context, a *hedge.Attempt) error {
		return f.read(ctx, a, sources[a.Bucket], a.Bucket == len(sources)-1)
	})

	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range f.copies {
		if c.attempt == winner && err == nil && !f.outdated {
			if err = f.commit(c); err == nil && f.onDone != nil {
				f.onDone(Download{sources[winner.Bucket].bucket.Name, sources[0].bucket.Name, winner.Hedge, c.length, time.Since(began)})
			}
		}
		c.writer.Close()
	}
	f.copies = nil
	return err
}

func (f *flight) commit(c *attemptBody) error {
	if f.again != "" {
		return c.writer.Commit(f.key, c.meta)
	}
	if err := c.writer.CommitIfAbsent(f.key, c.meta); !errors.Is(err, pagecache.ErrExists) {
		return err
	}
	return nil
}

func (f *flight) read(ctx context.Context, a *hedge.Attempt, from source, last bool) error {
	reply, err := from.bucket.Get(ctx, from.prefix+f.path, f.part, f.limits(last))
	if _, refused := errors.AsType[*bucket.RangeError](err); refused {
		return fmt.Errorf("%w: %w", hedge.ErrFinal, err)
	} else if errors.Is(err, bucket.ErrNoKey) {
		return hedge.ErrAbsent
	} else if err != nil {
		return err
	}
	defer reply.Close()
	a.Answered(reply.Length)
	meta, check := f.accept(from, reply)
	c := &attemptBody{attempt: a, writer: f.flights.local.NewWriter(reply.Length), meta: meta, length: reply.Length}
	if f.part.Length > 0 { // Pages are read in small ranges.
		c.writer.SetCompression(pagecache.CompressNever)
	}
	f.mu.Lock()
	f.copies = append(f.copies, c)
	f.mu.Unlock()

	buffer := readBuffers.Get().(*[readBytes]byte)
	defer readBuffers.Put(buffer)
	var sink io.Writer = attemptWriter{f, c}
	if check != nil {
		sink = io.MultiWriter(check, sink)
	}
	if _, err := io.CopyBuffer(sink, reply, buffer[:]); err != nil {
		return err
	}
	if check != nil && !check.Verified() {
		f.flights.logger.Error("a bucket holds a damaged object; it is a miss", "bucket", from.bucket.Name, "key", from.prefix+f.path)
		f.mu.Lock()
		defer f.mu.Unlock()
		f.damaged = true
		return hedge.ErrAbsent
	}
	return nil
}

func (f *flight) sawDamage() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.damaged
}

type attemptWriter struct {
	*flight
	body *attemptBody
}

func (w attemptWriter) Write(p []byte) (int, error) {
	w.flights.bytes.Add(int64(len(p)))
	w.mu.Lock()
	defer w.mu.Unlock()
	n, err := w.body.writer.Write(p)
	if err != nil {
		return n, fmt.Errorf("%w: %w", hedge.ErrFinal, err)
	}
	w.waiters = slices.DeleteFunc(w.waiters, func(waiting waiter) bool {
		served := w.body.serves(waiting.need)
		if served {
			close(waiting.woken)
		}
		return served
	})
	return n, nil
}

// serves is false for a body that is complete, as that is about to be stored.
func (c *attemptBody) serves(need int64) bool {
	return need <= c.writer.Size() && c.writer.Size() < c.length
}

// A partialBody is the start of a body that is still arriving.
type partialBody struct {
	object *pagecache.Object
	meta   []byte
}

// await returns the first need bytes as soon as any attempt has them. If the
// flight ends first it returns nil, and the object is to be found by its key.
func (f *flight) await(ctx context.Context, need int64) (*partialBody, error) {
	for {
		start, woken := f.peek(need)
		if start != nil {
			return start, nil
		}
		select {
		case <-woken:
		case <-f.done:
			return nil, f.err
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (f *flight) peek(need int64) (start *partialBody, woken chan struct{}) {
	if need == wholeBody {
		return nil, nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range f.copies {
		if c.serves(need) {
			if object, err := c.writer.Snapshot(need); err == nil {
				return &partialBody{object, c.meta}, nil
			}
		}
	}
	woken = make(chan struct{})
	f.waiters = append(f.waiters, waiter{need, woken})
	return nil, woken
}
