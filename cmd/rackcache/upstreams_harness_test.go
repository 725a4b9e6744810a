package main

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

// A plainCache answers as bazel-remote does, with no ETag, no time and no ranges. Its test
// fails if anything is sent to it but a read.
type plainCache struct {
	*httptest.Server
	t *testing.T

	mu      sync.Mutex // guards the fields below
	objects map[string][]byte
	fault   origintest.Fault
	asked   []string
}

func newPlainCache(t *testing.T) *plainCache {
	c := &plainCache{t: t, objects: map[string][]byte{}}
	c.Server = httptest.NewUnstartedServer(c)
	c.Config.ErrorLog = log.New(io.Discard, "", 0)
	t.Cleanup(func() {
		c.CloseClientConnections()
		c.Close()
	})
	return c
}

func startPlainCache(t *testing.T) *plainCache {
	c := newPlainCache(t)
	c.Start()
	return c
}

func (c *plainCache) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if isWrite(r) {
		c.t.Errorf("the upstream was sent %s %s", r.Method, r.URL)
	}
	c.mu.Lock()
	c.asked = append(c.asked, r.Method+" "+r.URL.Path)
	content, found := c.objects[r.URL.Path]
	fault := c.fault
	c.mu.Unlock()
	pass := func(w http.ResponseWriter) {
		if !found {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("Content-Length", fmt.Sprint(len(content)))
		_, _ = w.Write(content)
	}
	if fault == nil {
		pass(w)
	} else {
		fault(w, r, pass)
	}
}

func (c *plainCache) put(path string, content []byte) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.objects[path] = content
	return content
}

func (c *plainCache) plant(content []byte) []byte { return c.put(cas(content), content) }

func (c *plainCache) fail(applies func(*http.Request) bool, fault origintest.Fault) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fault = origintest.When(applies, fault)
}

func (c *plainCache) heal() { c.fail(func(*http.Request) bool { return false }, nil) }

// wasAsked looks at each request's method and path.
func (c *plainCache) wasAsked(words string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.ContainsFunc(c.asked, func(request string) bool { return strings.Contains(request, words) })
}

func (c *plainCache) box(arguments ...string) box {
	c.t.Helper()
	return serve(c.t, append([]string{"--origin", c.URL}, arguments...)...)
}

// evictAll is for a store of 16 MiB.
func (b box) evictAll() {
	b.t.Helper()
	for i := range 64 {
		b.Put(fmt.Sprint("/kv/filler", i), testbed.Content(i, testbed.MiB)).Is(201)
	}
}

// hitsIn asks over gRPC for the result of actionPath(number).
func (b box) hitsIn(instance string, number int) bool {
	l := b.link()
	_, err := repb.NewActionCacheClient(l.rpc).GetActionResult(l.context(), &repb.GetActionResultRequest{
		InstanceName: instance, ActionDigest: &repb.Digest{Hash: fmt.Sprintf("%064x", number), SizeBytes: 1},
	})
	return err == nil
}

// mangledPath is actionPath in a bazel-remote that mangles keys.
func mangledPath(instance string, number int) string {
	return strings.Replace(cas(fmt.Appendf(nil, "%064x%s", number, instance)), "/cas/", "/ac/", 1)
}
