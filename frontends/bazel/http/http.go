// Package http owns Bazel's HTTP cache protocol: GET, HEAD and PUT of
// [/instance]/ac/<hash> and [/instance]/cas/<hash>, with the additions that
// bazel-remote's clients use: zstd, and action results as JSON.
package http

import (
	"bytes"
	"fmt"
	"net/url"

	"rackcache/frontends/bazel"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

// Routes returns the routes to mount.
func Routes(service *bazel.Service) []server.Route { return []server.Route{route(service)} }

func route(service *bazel.Service) server.Route {
	cacheOf := func(r *server.Request) *bazel.Cache { return service.Cache(&r.Store, &r.Memory, &r.Trace) }
	return server.Route{
		Frontend:     "bazel",
		Match:        func(path []byte) bool { _, ok := parsePath(path); return ok },
		Rule:         server.ByMethod,
		MaxBodyBytes: server.AnyObject,
		Handle:       func(r *server.Request) { frontend{cacheOf(r)}.handle(r) },
		Purge:        func(r *server.Request) error { return purge(cacheOf(r), r.Path) },
		Inspect:      func(r *server.Request) (server.Entry, error) { return inspect(r, cacheOf(r)) },
	}
}

// A frontend serves one request.
type frontend struct{ cache *bazel.Cache }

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

// entryAt returns a blob's digest, or else an action.
func entryAt(path []byte) (blob *bazel.Digest, action bazel.Action, err error) {
	t, _ := parsePath(path)
	digest, err := bazel.ParseHash(bazel.Guessed, t.hash)
	if err == nil && t.isBlob {
		return &digest, action, nil
	} else if err == nil {
		action, err = t.action(digest)
	}
	if err != nil {
		return nil, action, fmt.Errorf("%w: %s", server.ErrNoEntry, err.Error())
	}
	return nil, action, nil
}

func purge(cache *bazel.Cache, path []byte) error {
	switch blob, action, err := entryAt(path); {
	case err != nil:
		return err
	case blob != nil:
		return cache.PurgeBlob(*blob)
	default:
		return cache.PurgeAction(action)
	}
}

func inspect(r *server.Request, cache *bazel.Cache) (server.Entry, error) {
	switch blob, action, err := entryAt(r.Path); {
	case err != nil:
		return server.Entry{}, err
	case blob != nil:
		return cache.InspectBlob(r.Context(), *blob), nil
	default:
		return cache.InspectResult(r.Context(), action)
	}
}

func (f frontend) handle(r *server.Request) {
	if !r.IsRead() && !r.HTTP.IsPut() {
		r.FailMethod("GET, HEAD, PUT")
	} else if err := f.serve(r); err != nil {
		r.Refuse(err)
	}
}

func (f frontend) serve(r *server.Request) error {
	if via := r.Header(origin.ViaHeader); via != nil && r.IsRead() {
		var ok bool
		if r.Store, ok = r.Store.Via(string(via)); !ok {
			return pagecache.ErrNotFound
		}
	}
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
