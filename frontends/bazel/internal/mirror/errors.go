package mirror

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
)

// A Cause is why a mirror gave nothing.
type Cause int

// The causes. Of several mirrors' causes, the last in this list speaks for them all: a
// client should ask again if any mirror may yet answer.
const (
	// Refused is by the box's own rules.
	Refused Cause = iota
	Missing
	// Denied is by the mirror.
	Denied
	TooLarge
	Mismatch
	TimedOut
	Unreachable
)

func (c Cause) String() string {
	return [...]string{"refused", "missing", "denied", "too_large", "mismatch", "timed_out", "unreachable"}[c]
}

// An Error is the failure of one mirror. It has no header, and no login or query of a URL.
type Error struct {
	Cause Cause
	Text  string
}

func (e *Error) Error() string { return e.Text }

func errorf(cause Cause, format string, values ...any) *Error {
	return &Error{cause, clip(fmt.Sprintf(format, values...))}
}

// clip keeps the errors of all of a request's mirrors within what a gRPC trailer may hold.
func clip(text string) string {
	const maxBytes = 300
	if len(text) > maxBytes {
		text = text[:maxBytes] + "..."
	}
	return strings.Map(func(c rune) rune {
		if c < ' ' || c > '~' {
			return '?'
		}
		return c
	}, text)
}

// Redact returns a URL as it may be logged: without its login and its query.
func Redact(raw string) string {
	u, err := url.Parse(raw)
	if err != nil {
		return "(a malformed URL)"
	} else if u.Opaque != "" {
		return clip(u.Scheme + ":...")
	}
	return clip((&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path, RawPath: u.RawPath}).String())
}

func errorOfStatus(status int) *Error {
	cause := Missing
	switch {
	case status == http.StatusUnauthorized, status == http.StatusForbidden, status == http.StatusProxyAuthRequired:
		cause = Denied
	case status >= 500, status == http.StatusRequestTimeout, status == http.StatusTooManyRequests:
		cause = Unreachable
	}
	return errorf(cause, "%s", strings.TrimSpace(fmt.Sprintf("the server answered %d %s", status, http.StatusText(status))))
}

// errorOfTransfer explains a request or a read that has failed under a context.
func errorOfTransfer(ctx context.Context, err error) *Error {
	if own, ok := errors.AsType[*Error](errors.Join(err, context.Cause(ctx))); ok {
		return own
	}
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return errorf(TimedOut, "%v", err)
	}
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		return errorf(Unreachable, "the server closed the connection before the end of its answer")
	}
	return errorf(Unreachable, "%v", err)
}
