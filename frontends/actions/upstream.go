package actions

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
)

const (
	upstreamTimeout       = time.Minute
	maxUpstreamReplyBytes = 16 << 20
)

var (
	twirpRoute = regexp.MustCompile(`^\w[\w.]*/\w+$`)
	// ownHeaders describe one connection, or are set anew for the next.
	ownHeaders = []string{
		"Connection", "Keep-Alive", "Proxy-Authorization", "Proxy-Authenticate", "Te", "Trailer",
		"Transfer-Encoding", "Upgrade", "Host", "Content-Length", "Expect",
	}
)

func newUpstreamTransport() http.RoundTripper {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.DisableCompression = true
	return transport
}

// mayForward takes what admit returned. A job fails without its artifacts, and the upstream
// checks tokens by itself. So only a client that is plainly no job of theirs is kept from it.
func (f *service) mayForward(r *server.Request, refusal error) bool {
	if failure.ClassOf(refusal) != failure.Unauthenticated {
		return true
	}
	if f.options.Jobs != nil {
		return false
	}
	// The box's own tokens name no issuer, so a revoked one never leaves.
	var claims jwt.RegisteredClaims
	_, _, err := jwt.NewParser().ParseUnverified(string(bearerToken(r)), &claims)
	return err == nil && claims.Issuer != ""
}

// forward passes on a call, which is short: artifacts go straight to their own URLs.
func (f *service) forward(r *server.Request, route string) error {
	if !twirpRoute.MatchString(route) || !r.HTTP.IsPost() {
		return failure.NoRoute.Errorf("no such method")
	}
	var body []byte
	err := r.Body().Receive(maxRequestBytes, func(message []byte) error {
		body = bytes.Clone(message)
		return r.Memory.Acquire(r.Context(), int64(len(body)))
	})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.Context(), upstreamTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, f.options.Upstream.JoinPath(twirpPrefix, route).String(), bytes.NewReader(body))
	if err != nil {
		return err
	}
	for name, value := range r.HTTP.Request.Header.All() {
		if !slices.Contains(ownHeaders, string(name)) {
			request.Header.Add(string(name), string(value))
		}
	}
	if r.Name != "" { // A login of ours is no business of theirs.
		request.Header.Del("Authorization")
	}

	reply, err := f.upstream.RoundTrip(request)
	if err != nil {
		return fmt.Errorf("the upstream cannot be reached: %w", err)
	}
	defer reply.Body.Close()
	if body, err = io.ReadAll(http.MaxBytesReader(nil, reply.Body, maxUpstreamReplyBytes)); err != nil {
		return fmt.Errorf("the upstream's reply cannot be read: %w", err)
	}
	for name, values := range reply.Header {
		for _, value := range values {
			if !slices.Contains(ownHeaders, name) {
				r.HTTP.Response.Header.Add(name, value)
			}
		}
	}
	r.HTTP.SetStatusCode(reply.StatusCode)
	r.SendBytes(reply.Header.Get("Content-Type"), body)
	return nil
}
