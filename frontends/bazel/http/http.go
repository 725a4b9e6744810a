// Package http owns Bazel's HTTP cache protocol: GET, HEAD and PUT of
// [/instance]/ac/<hash> and [/instance]/cas/<hash>, with the additions that
// bazel-remote's clients use: zstd, and action results as JSON.
package http

import (
	"bytes"
	"errors"
	"fmt"
	"net/url"

	"github.com/valyala/fasthttp"

	"rackcache/frontends/bazel"
	"rackcache/frontends/server"
)

// A frontend is copied for each request, to hold its tenant's cache.
type frontend struct {
	cache *bazel.Cache
	// jsonSlots bounds the results that are in memory for conversion.
	jsonSlots chan struct{}
}

// Route returns the route to mount.
func Route(cache *bazel.Cache) server.Route {
	jsonSlots := make(chan struct{}, maxJSONConversions)
	return server.Route{
		Frontend:     "bazel",
		Match:        func(path []byte) bool { _, ok := parsePath(path); return ok },
		Rule:         server.ByMethod,
		MaxBodyBytes: cache.MaxBlobBytes(),
		Handle:       func(r *server.Request) { frontend{cache.For(r.Tenant), jsonSlots}.handle(r) },
		Purge:        func(r *server.Request) error { return purge(cache.For(r.Tenant), r.Path) },
	}
}

// A target is a path, split.
type target struct {
	prefix, hash []byte
	isBlob       bool
}

func parsePath(path []byte) (t target, ok bool) {
	slash := bytes.LastIndexByte(path, '/')
	if slash < 0 {
		return t, false
	}
	t.hash = path[slash+1:]
	if t.prefix, t.isBlob = bytes.CutSuffix(path[:slash], []byte("/cas")); t.isBlob {
		return t, true
	}
	t.prefix, ok = bytes.CutSuffix(path[:slash], []byte("/ac"))
	return t, ok
}

// action has the instance name that a gRPC client would use for the same cache.
func (t target) action(d bazel.Digest) (bazel.Action, error) {
	instance, err := url.PathUnescape(string(bytes.Trim(t.prefix, "/")))
	if err != nil {
		return bazel.Action{}, fmt.Errorf("%w instance name: %w", bazel.ErrInvalid, err)
	}
	return bazel.NewAction(instance, d)
}

func purge(cache *bazel.Cache, path []byte) error {
	t, _ := parsePath(path)
	digest, err := bazel.ParseHash(bazel.Guessed, t.hash)
	if err != nil {
		return server.ErrNoEntry
	}
	if t.isBlob {
		return cache.PurgeBlob(digest)
	}
	action, err := t.action(digest)
	if err != nil {
		return server.ErrNoEntry
	}
	return cache.PurgeResult(action)
}

func (f frontend) handle(r *server.Request) {
	if !r.IsRead() && !r.HTTP.IsPut() {
		r.FailMethod("GET, HEAD, PUT")
		return
	}
	switch err := f.serve(r); {
	case err == nil:
	case errors.Is(err, bazel.ErrInvalid):
		r.Fail(fasthttp.StatusBadRequest, err.Error())
	case errors.Is(err, errEncoding):
		r.Fail(fasthttp.StatusUnsupportedMediaType, err.Error())
	default:
		r.FailWith(err)
	}
}

func (f frontend) serve(r *server.Request) error {
	t, _ := parsePath(r.Path)
	digest, err := bazel.ParseHash(bazel.Guessed, t.hash)
	switch {
	case err != nil:
		return err
	case t.isBlob && r.IsRead():
		return f.getBlob(r, digest)
	case t.isBlob:
		return f.putBlob(r, digest)
	}

	action, err := t.action(digest)
	switch {
	case err != nil:
		return err
	case r.IsRead():
		return f.getResult(r, action)
	}
	return f.putResult(r, action)
}
