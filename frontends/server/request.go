package server

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"

	"github.com/valyala/fasthttp"

	"rackcache/frontends/auth"
	"rackcache/pagecache"
)

// A Request is one exchange. It and its slices are reused after the response.
type Request struct {
	// HTTP is no context.Context to hand on, although it looks like one.
	HTTP *fasthttp.RequestCtx
	// Path is raw: neither decoded nor cleaned.
	Path []byte
	// Identity is the client. Its Tenant goes to origin.Store.For.
	auth.Identity

	server   *Server
	route    *mountedRoute
	body     Body
	download download
	bridged  bool   // from HTTP/2
	logged   func() // nil without an access log
}

type requestKey struct{}

// requestCloser keeps Close out of Request's methods.
type requestCloser Request

func (r *requestCloser) Close() error {
	if r.route != nil {
		r.route.meter.CountBytes(r.body.received, r.download.sent)
	}
	if r.logged != nil {
		r.logged()
	}
	r.download.release()
	r.server.requests.Put((*Request)(r))
	return nil
}

// Context ends when the server gives up on its requests. A client that has left
// shows only as a failed read or write.
func (r *Request) Context() context.Context { return r.server.lifetime }

// BaseURL returns the scheme and host by which the client has reached us.
func (r *Request) BaseURL() string {
	host := string(r.HTTP.Host())
	if host == "" {
		host = r.HTTP.LocalAddr().String()
	}
	if r.server.tls != nil {
		return "https://" + host
	}
	return "http://" + host
}

// Header returns the first value of a request header.
func (r *Request) Header(name string) []byte { return r.HTTP.Request.Header.Peek(name) }

// Fail answers with a status and one line of plain text.
func (r *Request) Fail(status int, message string) {
	r.HTTP.SetStatusCode(status)
	r.setContentType("text/plain") // Nx shows a message only under exactly this type.
	r.HTTP.SetBodyString(message + "\n")
}

// FailWith answers with an error from the store or from the Body.
func (r *Request) FailWith(err error) { r.Fail(StatusOf(err), err.Error()) }

// StatusOf returns the HTTP status for an error from the store or from a Body.
func StatusOf(err error) int {
	switch {
	case errors.Is(err, pagecache.ErrNotFound):
		return fasthttp.StatusNotFound
	case errors.Is(err, ErrCutOff):
		return fasthttp.StatusBadRequest
	case errors.Is(err, pagecache.ErrTooLarge):
		return fasthttp.StatusRequestEntityTooLarge
	}
	return fasthttp.StatusServiceUnavailable // Clients retry it, and the cause may pass.
}

// FailMethod refuses the request's method, and lists those that are allowed.
func (r *Request) FailMethod(allowed string) {
	r.HTTP.Response.Header.Set("Allow", allowed)
	r.Fail(fasthttp.StatusMethodNotAllowed, "the method must be one of "+allowed)
}

// IsRead reports whether the method is GET or HEAD.
func (r *Request) IsRead() bool { return r.HTTP.IsGet() || r.HTTP.IsHead() }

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
	r.setContentType(contentType)
	r.HTTP.Response.SetBodyRaw(body)
	if !r.HTTP.IsHead() {
		r.download.sent = int64(len(body))
	}
}

// SendStream answers with what body writes after the handler has returned. A
// length of -1 means chunks. An error cuts the connection, so the client notices.
// The body is closed in any case.
func (r *Request) SendStream(contentType string, length int64, body Stream) {
	r.setContentType(contentType)
	r.download.stream = body
	// HTTP/1.1 has trailers only after chunks, which other clients are spared.
	if trailed, ok := body.(TrailedStream); ok && Accepts(r.Header("TE"), "trailers") && !r.bridged {
		r.download.trailed, r.download.header, length = trailed, &r.HTTP.Response.Header, pagecache.UnknownSize
	}
	r.HTTP.SetBodyStream(&r.download, int(length))
}

// maxGatheredBytes cost less to copy than a second system call does.
const maxGatheredBytes = 256 << 10

// SendGathered is SendStream for a body that is in several pieces. A short one is
// put together at once, and so its error is returned with nothing answered.
func (r *Request) SendGathered(contentType string, length int64, body Stream) error {
	if length > maxGatheredBytes {
		r.SendStream(contentType, length, body)
		return nil
	}
	defer body.Close()
	r.download.scratch = Scratch.Get(int(length))
	gathered := bytes.NewBuffer((*r.download.scratch)[:0])
	if _, err := body.WriteTo(gathered); err != nil {
		return err
	}
	r.SendBytes(contentType, gathered.Bytes())
	return nil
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

// Accepts reports whether a header such as Accept lists a value, other than with q=0.
func Accepts(header []byte, value string) bool {
	for item := range bytes.SplitSeq(header, []byte(",")) {
		name, parameter, _ := bytes.Cut(item, []byte(";"))
		if bytes.EqualFold(bytes.TrimSpace(name), []byte(value)) {
			quality, weighted := bytes.CutPrefix(bytes.TrimSpace(parameter), []byte("q="))
			return !weighted || len(bytes.Trim(quality, "0.")) > 0
		}
	}
	return false
}

// setContentType also stops browsers from taking clients' bytes for a page.
func (r *Request) setContentType(contentType string) {
	r.HTTP.SetContentType(contentType)
	r.HTTP.Response.Header.SetCanonical(noSniffHeader, noSniff)
}

var noSniffHeader, noSniff = []byte("X-Content-Type-Options"), []byte("nosniff")
