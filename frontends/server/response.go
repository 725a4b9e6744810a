package server

import (
	"cmp"
	"encoding/json"
	"io"
	"net"

	"github.com/valyala/fasthttp"

	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server/internal/splice"
	"rackcache/pagecache"
)

// Fail answers with a status and one line of plain text.
func (r *Request) Fail(status int, message string) {
	r.HTTP.SetStatusCode(status)
	r.setContentType("text/plain") // Nx shows a message only under exactly this type.
	r.HTTP.SetBodyString(message + "\n")
}

// FailWith answers with an error, as plain text.
func (r *Request) FailWith(err error) { r.Fail(StatusOf(err), err.Error()) }

// StatusOf returns the HTTP status for an error.
func StatusOf(err error) int { return cmp.Or(failure.ClassOf(err), failure.Unavailable).HTTP }

// FailMethod refuses the request's method, and lists those that are allowed.
func (r *Request) FailMethod(allowed string) {
	r.HTTP.Response.Header.Set("Allow", allowed)
	r.Fail(fasthttp.StatusMethodNotAllowed, "the method must be one of "+allowed)
}

// SendJSON answers with a value that encoding/json can always encode.
func SendJSON[T any](r *Request, status int, value T) {
	body, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	r.HTTP.SetStatusCode(status)
	r.SendBytes("application/json", append(body, '\n'))
}

// SendBytes answers with a body that is in memory, and does not copy it.
func (r *Request) SendBytes(contentType string, body []byte) {
	if len(body) > budget.SmallBytes {
		r.Memory.Charge(int64(len(body)))
	}
	r.sendRaw(contentType, body)
}

// sendRaw is SendBytes for memory that is accounted for.
func (r *Request) sendRaw(contentType string, body []byte) {
	r.setContentType(contentType)
	r.HTTP.Response.SetBodyRaw(body)
	if !r.HTTP.IsHead() {
		r.download.sent = int64(len(body))
	}
}

// SendStream answers with what body writes after the handler has returned. A
// length of -1 means chunks, and needs TakesChunks. An error cuts the connection, so
// the client notices. The body is closed in any case.
func (r *Request) SendStream(contentType string, length int64, body Stream) {
	r.Memory.Charge(transferBytes)
	r.download.stream = body
	// HTTP/1.1 has trailers only after chunks, which other clients are spared.
	if trailed, ok := body.(TrailedStream); ok && Accepts(r.Header("TE"), "trailers") && !r.bridged && r.TakesChunks() {
		r.download.trailed, r.download.header, length = trailed, &r.HTTP.Response.Header, pagecache.UnknownSize
	}
	r.sendDownload(contentType, length)
}

func (r *Request) sendDownload(contentType string, length int64) {
	r.setContentType(contentType)
	r.HTTP.SetBodyStream(&r.download, int(length))
}

// maySplice reports whether a body of that length could go straight to the socket.
func (r *Request) maySplice(length int64) bool {
	_, plain := r.HTTP.Conn().(*net.TCPConn)
	return plain && length >= splice.MinBytes && !r.bridged && !r.HTTP.IsHead() && splice.Works()
}

// chooseSender has a long download bypass fasthttp's buffer. It comes after the handler,
// which may have put another response in the place of the download.
func (r *Request) chooseSender() {
	response := &r.HTTP.Response
	length := int64(response.Header.ContentLength())
	if response.BodyStream() == &r.download && r.maySplice(length) {
		response.ImmediateHeaderFlush = true
		r.download.direct = splice.NewSender(r.HTTP.Conn().(*net.TCPConn), length)
	}
}

// maxGatheredBytes cost less to copy than a second system call does.
const maxGatheredBytes = 256 << 10

// SendGathered is SendStream for a body that is in several pieces. A short one is
// put together at once, and so its error is returned with nothing answered.
func (r *Request) SendGathered(contentType string, length int64, body Stream) error {
	if length > maxGatheredBytes || !r.Memory.TryAcquire(length) {
		r.SendStream(contentType, length, body)
		return nil
	}
	defer body.Close()
	r.download.scratch = budget.Scratch.Get(int(length))
	d := &r.download
	d.prefix = (*d.scratch)[:0]
	_, err := body.WriteTo(gatherer{d, r.maySplice(length)})
	switch {
	case err != nil:
		d.release()
	case len(d.first.Bytes) > 0:
		r.sendDownload(contentType, length)
	default:
		r.sendRaw(contentType, d.prefix)
	}
	return err
}

// A gatherer copies into a download's prefix, but for a last piece that can be spliced.
type gatherer struct {
	*download
	splices bool
}

func (g gatherer) Write(p []byte) (int, error) {
	g.prefix = append(append(g.prefix, g.first.Bytes...), p...)
	g.first.Release()
	return len(p), nil
}

func (g gatherer) WriteChunk(chunk *pagecache.Chunk) (int, error) {
	if !g.splices || len(chunk.Bytes) < splice.MinBytes || !chunk.MayShare() {
		return g.Write(chunk.Bytes)
	}
	_, _ = g.Write(nil)
	g.first, *chunk = *chunk, pagecache.Chunk{}
	return len(g.first.Bytes), nil
}

// A Stream is a response body that writes itself.
type Stream interface {
	io.WriterTo
	io.Closer
}

// A TrailedStream is a Stream that, once written, has a field for the trailers.
type TrailedStream interface {
	Stream
	Trailer() (name string, values []string)
}

// setContentType also stops browsers from taking clients' bytes for a page.
func (r *Request) setContentType(contentType string) {
	r.HTTP.SetContentType(contentType)
	r.HTTP.Response.Header.SetCanonical(noSniffHeader, noSniff)
}

var noSniffHeader, noSniff = []byte("X-Content-Type-Options"), []byte("nosniff")
