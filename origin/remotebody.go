package origin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"rackcache/origin/internal/bucket"
	"rackcache/origin/internal/hedge"
	"rackcache/pagecache"
)

const (
	// partBytes take long enough at S3's 50 to 100 MB/s a connection to be worth a request.
	partBytes = 4 << 20
	// maxPartsAhead of one body are read at once.
	maxPartsAhead         = 8
	defaultReadAheadBytes = 16 << 20
)

// A partPool bounds the RAM that all bodies together read ahead into.
type partPool struct {
	taken   chan struct{}
	buffers sync.Pool
}

func newPartPool(bytes int64) *partPool {
	return &partPool{make(chan struct{}, bytes/partBytes), sync.Pool{New: func() any { return new([partBytes]byte) }}}
}

// take returns nil if all are in use.
func (p *partPool) take() *[partBytes]byte {
	select {
	case p.taken <- struct{}{}:
		return p.buffers.Get().(*[partBytes]byte)
	default:
		return nil
	}
}

func (p *partPool) put(buffer *[partBytes]byte) {
	p.buffers.Put(buffer)
	<-p.taken
}

// A part is a range that is read ahead.
type part struct {
	bucket.Range
	buffer *[partBytes]byte
	done   chan struct{}
	err    error // set before done
}

// errDamaged is a miss, so that a client makes the object anew instead of asking again.
var errDamaged = fmt.Errorf("%w: %w: the bucket's copy is damaged", pagecache.ErrNotFound, hedge.ErrAbsent)

// A remoteBody is one version of a large object, read in order. While there are buffers,
// the ranges ahead are read in parallel. The rest comes from the reply itself, so reading
// ahead only ever adds speed. The last byte is given out only once the whole is verified.
type remoteBody struct {
	flights *flights
	from    *backing
	path    string
	info    bucket.Info
	meta    []byte
	check   Verifier

	ctx    context.Context
	cancel context.CancelFunc
	detach func() bool

	reply  *bucket.Reply
	offset int64
	// ahead are in order, and none ends before offset. Once one has failed no more begin.
	ahead      []*part
	sequential bool
}

func newRemoteBody(ctx context.Context, cancel context.CancelFunc, f *flights, c *attemptBody, path string, reply *bucket.Reply, check Verifier) *remoteBody {
	reply.SetLimits(promiseLimits) // Its start is about to be sent.
	return &remoteBody{flights: f, from: c.from.backing, path: path, info: c.info, meta: c.meta, check: check, ctx: ctx, cancel: cancel, reply: reply, sequential: reply.Sequential}
}

// endWith makes reads fail once ctx has ended.
func (b *remoteBody) endWith(ctx context.Context) { b.detach = context.AfterFunc(ctx, b.cancel) }

// readAhead is called at the start of each part.
func (b *remoteBody) readAhead() {
	next := b.offset + partBytes
	if n := len(b.ahead); n > 0 {
		next = b.ahead[n-1].Offset + partBytes
	}
	for ; !b.sequential && len(b.ahead) < maxPartsAhead && next < b.info.Size; next += partBytes {
		buffer := b.flights.readAhead.take()
		if buffer == nil {
			return
		}
		p := &part{Range: bucket.Range{Offset: next, Length: min(partBytes, b.info.Size-next)}, buffer: buffer, done: make(chan struct{})}
		b.ahead = append(b.ahead, p)
		go func() {
			defer close(p.done)
			var reply *bucket.Reply
			if reply, p.err = b.reply.Part(b.ctx, p.Range); p.err == nil {
				defer reply.Close()
				_, p.err = io.ReadFull(reply, buffer[:p.Length])
			}
		}()
	}
}

func (b *remoteBody) dropFirstPart() {
	<-b.ahead[0].done
	b.flights.readAhead.put(b.ahead[0].buffer)
	b.ahead = b.ahead[1:]
}

// Read implements io.Reader.
func (b *remoteBody) Read(p []byte) (int, error) {
	if b.offset == b.info.Size {
		return 0, io.EOF
	}
	n, err := b.next(p)
	if err != nil {
		if b.ctx.Err() == nil {
			b.from.health.Count(errors.Is(err, bucket.ErrNoKey) || errors.Is(err, bucket.ErrChanged) || errors.Is(err, errDamaged))
		}
		return 0, err
	}
	b.flights.bytes.Add(int64(n))
	_, _ = b.check.Write(p[:n])
	if b.offset += int64(n); b.offset == b.info.Size && !b.check.Verified() {
		b.from.markDamaged(b.path, b.info)
		return 0, errDamaged
	}
	return n, nil
}

func (b *remoteBody) next(p []byte) (int, error) {
	if b.offset%partBytes == 0 {
		b.readAhead()
	}
	if len(b.ahead) > 0 && b.ahead[0].Offset <= b.offset {
		first := b.ahead[0]
		if <-first.done; first.err == nil {
			n := copy(p, first.buffer[b.offset-first.Offset:first.Length])
			if b.reply.Skip(int64(n)); b.offset+int64(n) == first.Offset+first.Length {
				b.dropFirstPart()
			}
			return n, nil
		}
		b.sequential = true
		b.dropFirstPart()
	}
	return b.reply.Read(p[:min(int64(len(p)), partBytes-b.offset%partBytes)])
}

func (b *remoteBody) close() {
	if b.cancel(); b.detach != nil {
		b.detach()
	}
	for len(b.ahead) > 0 {
		b.dropFirstPart()
	}
	_ = b.reply.Close()
}
