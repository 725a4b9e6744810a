package origin

import (
	"cmp"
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
	// streaming is closed once there is a transfer, whose start callers may read.
	streaming chan struct{}
	transfer  *transfer

	mu       sync.Mutex // guards the fields below, and the copies' writers
	copies   []*attemptBody
	waiters  []waiter
	outdated bool
	// failed are the sources that could not say whether they have the object.
	failed []source
}

// An attemptBody is one attempt's body: on its way into the log, or, if it is large, not
// read yet.
type attemptBody struct {
	attempt *hedge.Attempt
	from    source
	info    bucket.Info
	meta    []byte
	length  int64
	writer  *pagecache.Writer
	unread  *remoteBody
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
	began := time.Now()
	won, first, err := f.race()
	if err != nil {
		return err
	}
	if won.unread != nil {
		err = f.receive(won)
	} else {
		err = f.commit(won.writer, won)
	}
	if err == nil && f.onDone != nil {
		f.onDone(Download{won.from.bucket.Name, first.bucket.Name, won.attempt.Hedge, won.length, time.Since(began)}, won.info)
	}
	if errors.Is(err, errOutdated) {
		return nil
	}
	return err
}

// race returns the body that has won, and the source that was asked first.
func (f *flight) race() (won *attemptBody, first source, err error) {
	sources := f.sources()
	if len(sources) == 0 {
		return nil, first, errNoSource
	}
	f.flights.downloads.Add(1)
	won, err = f.round(sources, false)
	if first = sources[0]; won != nil || first.backing == nil || errors.Is(err, hedge.ErrFinal) {
		return won, first, err
	}
	// A bucket with others after it had only one attempt. None of those had the object,
	// so it gets the rest.
	failed, last := f.failed, sources[len(sources)-1].backing
	lastFailed := slices.ContainsFunc(failed, func(s source) bool { return s.backing == last })
	if f.failed = nil; len(sources) > 1 {
		again := slices.DeleteFunc(failed, func(s source) bool { return s.backing == last })
		if len(again) > 0 {
			won, err = f.round(again, true)
		}
		lastFailed = lastFailed || len(f.failed) > 0
	} else if errors.Is(err, hedge.ErrAbsent) { // A hedge's failure beside it means nothing.
		lastFailed = false
	}
	if won == nil && lastFailed && errors.Is(err, hedge.ErrAbsent) {
		err = errNoSource
	}
	return won, first, err
}

func (f *flight) round(sources []source, persist bool) (won *attemptBody, err error) {
	healths := make([]*hedge.Health, len(sources))
	for i, s := range sources {
		healths[i] = s.health
	}
	winner, err := f.flights.racer.Race(f.flights.lifetime, healths, func(ctx context.Context, a *hedge.Attempt) error {
		from := sources[a.Bucket]
		err := f.read(ctx, a, from, f.limits(persist || a.Bucket == len(sources)-1))
		f.mu.Lock()
		defer f.mu.Unlock()
		if err != nil && !errors.Is(err, hedge.ErrAbsent) && !slices.Contains(f.failed, from) {
			f.failed = append(f.failed, from)
		}
		return err
	})

	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range f.copies {
		switch {
		case c.attempt == winner && err == nil:
			won = c
		case c.unread != nil:
			c.unread.close()
		default:
			c.writer.Close()
		}
	}
	f.copies = nil
	return won, err
}

var errOutdated = errors.New("the key was changed during its download")

// errNotStored is in the error of a download that the device could not take.
var errNotStored = errors.New("the download cannot be stored")

func notStored(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", errNotStored, err)
}

// newWriter begins the device's copy of a body.
func (f *flight) newWriter(body *attemptBody, size int64) *pagecache.Writer {
	w := f.flights.local.NewWriter(size)
	w.SetOwner(new(f.owner(body.info)))
	return w
}

// commit closes the writer.
func (f *flight) commit(w *pagecache.Writer, body *attemptBody) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	defer w.Close()
	switch {
	case f.outdated:
		return errOutdated
	case f.replace:
		return w.Commit(f.key, body.meta)
	}
	err := w.CommitIfAbsent(f.key, body.meta)
	if errors.Is(err, pagecache.ErrExists) {
		return nil
	}
	// A purge that began during the download may have gone through the device already.
	if err == nil && f.flights.purges.hideCopy(new(f.owner(body.info))) {
		return cmp.Or(f.flights.local.Delete(f.key), errOutdated)
	}
	return notStored(err)
}

func (f *flight) read(race context.Context, a *hedge.Attempt, from source, limits bucket.Limits) error {
	// A large body outlasts its race.
	ctx, cancel := context.WithCancel(bucket.WithVia(f.flights.lifetime, f.route))
	leaveRace := context.AfterFunc(race, cancel)
	reply, err := from.get(ctx, f.path, f.part, limits)
	if from.backing != nil {
		from.backing.noteRead(f.path, err)
	}
	if _, refused := errors.AsType[*bucket.RangeError](err); refused {
		return fmt.Errorf("%w: %w", hedge.ErrFinal, err)
	} else if errors.Is(err, bucket.ErrNoKey) {
		return hedge.ErrAbsent
	} else if err != nil {
		return err
	}
	c := &attemptBody{attempt: a, from: from, info: reply.Info, length: reply.Length}
	var check Verifier
	if c.meta, check, err = f.accept(from, reply); err != nil {
		_ = reply.Close()
		return err
	}
	if f.passThrough || f.streamAbove > 0 && reply.Length > f.streamAbove {
		if !leaveRace() {
			_ = reply.Close()
			return race.Err()
		}
		a.Answered(0) // Only its headers are raced.
		c.unread = newRemoteBody(ctx, cancel, f.flights, c, f.path, reply, check)
		f.mu.Lock()
		defer f.mu.Unlock()
		f.copies = append(f.copies, c)
		return nil
	}
	defer reply.Close()
	a.Answered(reply.Length)
	c.writer = f.newWriter(c, reply.Length)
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
	if check == nil {
		return nil
	} else if !check.Verified() {
		from.backing.markDamaged(f.path, reply.Info)
		return hedge.ErrAbsent
	}
	from.backing.markSound(f.path, reply.Info)
	return nil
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
		return n, fmt.Errorf("%w: %w", hedge.ErrFinal, notStored(err))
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
