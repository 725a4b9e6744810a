package server

import (
	"fmt"
	"io"
	"net"
	"time"

	"github.com/valyala/fasthttp"

	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/internal/netpoll"
	"rackcache/pagecache"
)

const (
	// prefetchedBytes of a sized body are in memory before its handler starts.
	prefetchedBytes = 8 << 10
	// longBodyBytes take long enough to keep other requests waiting.
	longBodyBytes = 256 << 10
	// maxDrainBytes of a refused body are read before the answer, which keeps the
	// connection. A longer one is answered first; see linger.
	maxDrainBytes = 64 << 20
	// lingerTime is how long the client of a refused body may pause.
	lingerTime = 10 * time.Second
)

// ErrCutOff reports a request body that ended early, stalled or was malformed.
var ErrCutOff = failure.ErrCutOff

// A Body streams a request's body. It returns io.EOF only after all of it,
// which fasthttp's own stream does not ensure. Its errors are ErrCutOff and
// pagecache.ErrTooLarge.
type Body struct {
	request  *Request
	declared int64
	received int64
	limit    int64
	err      error
	// abandoned is the connection, if the client may still be sending on it.
	abandoned net.Conn
}

// Body returns the request's body, to be read before the handler returns.
func (r *Request) Body() *Body { return &r.body }

func declaredLength(ctx *fasthttp.RequestCtx) int64 {
	const chunked = -1
	length := ctx.Request.Header.ContentLength()
	if length == chunked {
		return pagecache.UnknownSize
	}
	return int64(max(length, 0))
}

// Length returns the declared length, or pagecache.UnknownSize.
func (b *Body) Length() int64 { return b.declared }

// Narrow lowers the route's limit for this body, and fails one that is known to pass it.
func (b *Body) Narrow(limit int64) error {
	if b.limit = min(b.limit, limit); b.declared > b.limit {
		return b.tooLarge()
	}
	return nil
}

func (b *Body) tooLarge() error {
	return fmt.Errorf("%w: the limit for this request's body is %d bytes", pagecache.ErrTooLarge, b.limit)
}

// Receive lends the whole body, of at most limit bytes, to use, which must not wait
// for the client.
func (b *Body) Receive(limit int64, use func(message []byte) error) error {
	return b.request.Memory.Receive(b.request.Context(), b, b.declared, min(limit, b.limit), use)
}

// Read implements io.Reader.
func (b *Body) Read(p []byte) (int, error) {
	n, err := b.read(p)
	if b.received > b.limit {
		return 0, b.tooLarge()
	}
	return n, err
}

func (b *Body) read(p []byte) (int, error) {
	if b.err == nil && b.received == b.declared {
		b.err = io.EOF
	}
	if b.err != nil {
		return 0, b.err
	}
	ctx := b.request.HTTP
	if b.declared < 0 || b.received >= prefetchedBytes {
		_ = ctx.Conn().SetReadDeadline(time.Now().Add(StallTimeout)) // If it fails, so does the read.
	}
	if b.received >= longBodyBytes {
		netpoll.Yield()
		p = p[:min(len(p), netpoll.CopyBytes)]
	}
	b.request.Memory.BeginClientWait()
	n, err := ctx.RequestBodyStream().Read(p)
	b.request.Memory.EndClientWait()
	b.received += int64(n)
	//nolint:errorlint // Only a bare io.EOF is a proper end.
	if ended := err == io.EOF && b.received >= b.declared; err != nil && !ended {
		err = fmt.Errorf("%w after %d bytes", ErrCutOff, b.received)
		b.abandon()
	}
	b.err = err
	return n, err
}

func (b *Body) drain() {
	if b.err != nil || b.received == b.declared {
		return
	}
	if b.declared-b.received <= maxDrainBytes {
		_, _ = io.CopyN(io.Discard, unlimitedBody{b}, maxDrainBytes+1)
	}
	if b.err == nil && b.received != b.declared {
		b.abandon()
	}
}

// abandon leaves the rest of the body unread until the answer has been sent.
func (b *Body) abandon() {
	b.request.HTTP.SetConnectionClose()
	b.abandoned = b.request.HTTP.Conn()
}

// linger discards what the client goes on sending, until it has seen the answer and
// closed. Closing on unread bytes would send a reset, which destroys the answer.
func linger(conn net.Conn) {
	if half, ok := conn.(interface{ CloseWrite() error }); !ok || half.CloseWrite() != nil {
		return
	}
	buffer := budget.Scratch.Get(budget.SmallBytes)
	defer budget.Scratch.Put(buffer)
	for err := error(nil); err == nil; _, err = conn.Read(*buffer) {
		_ = conn.SetReadDeadline(time.Now().Add(lingerTime)) // If it fails, so does the read.
	}
}

type unlimitedBody struct{ *Body }

func (b unlimitedBody) Read(p []byte) (int, error) { return b.read(p) }
