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
)

// Routes returns the routes to mount.
func Routes(service *bazel.Service) []server.Route { return []server.Route{route(service)} }

func route(service *bazel.Service) server.Route {
	return server.Route{
		Frontend:     "bazel",
		Match:        func(path []byte) bool { _, ok := parsePath(path); return ok },
		Rule:         server.ByMethod,
		MaxBodyBytes: server.AnyObject,
		Handle:       func(r *server.Request) { frontend{service.Cache(&r.Store, &r.Memory)}.handle(r) },
		Purge:        func(r *server.Request) error { return purge(service.Cache(&r.Store, &r.Memory), r.Path) },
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
	} else if err := f.serve(r); err != nil {
		r.Refuse(err)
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
