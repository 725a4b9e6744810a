package main

import (
	"bytes"
	"context"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	assetpb "github.com/bazelbuild/remote-apis/build/bazel/remote/asset/v1"
	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"github.com/zeebo/blake3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"rackcache/blockdev/testbed"
)

// A fileServer is a mirror on loopback. It has nothing until it is given files.
type fileServer struct {
	*httptest.Server
	t *testing.T

	mu       sync.Mutex
	handlers map[string]http.HandlerFunc
	requests map[string]int
}

func newFileServer(t *testing.T) *fileServer { return startFileServer(t, httptest.NewServer) }

func startFileServer(t *testing.T, start func(http.Handler) *httptest.Server) *fileServer {
	s := &fileServer{t: t, handlers: map[string]http.HandlerFunc{}, requests: map[string]int{}}
	s.Server = start(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		handle := s.handlers[r.URL.Path]
		s.requests[r.URL.Path]++
		s.mu.Unlock()
		if handle == nil {
			handle = http.NotFound
		}
		handle(w, r)
	}))
	t.Cleanup(s.Close)
	return s
}

func (s *fileServer) host() string { return s.Listener.Addr().String() }

func (s *fileServer) allow() string { return "--asset-allow=" + s.host() }

// handle returns the URL.
func (s *fileServer) handle(path string, handler http.HandlerFunc) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handlers[path] = handler
	return s.URL + path
}

func (s *fileServer) add(path string, content []byte) string {
	return s.handle(path, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(content) })
}

// hold is add for a file whose second half waits for release.
func (s *fileServer) hold(path string, content []byte) (url string, release func()) {
	released, release := context.WithCancel(s.t.Context())
	return s.handle(path, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write(content[:len(content)/2])
		w.(http.Flusher).Flush()
		<-released.Done()
		_, _ = w.Write(content[len(content)/2:])
	}), release
}

func (s *fileServer) count(path string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.requests[path]
}

func (s *fileServer) wasAsked(path string, times int) {
	s.t.Helper()
	if got := s.count(path); got != times {
		s.t.Fatalf("%s was asked for %d times, want %d", path, got, times)
	}
}

var hashFunctions = map[string]func([]byte) []byte{
	"sha1":   func(content []byte) []byte { return new(sha1.Sum(content))[:] },
	"sha256": func(content []byte) []byte { return new(sha256.Sum256(content))[:] },
	"sha384": func(content []byte) []byte { return new(sha512.Sum384(content))[:] },
	"sha512": func(content []byte) []byte { return new(sha512.Sum512(content))[:] },
	"blake3": func(content []byte) []byte { return new(blake3.Sum256(content))[:] },
}

func integrity(function string, content []byte) string {
	return function + "-" + base64.StdEncoding.EncodeToString(hashFunctions[function](content))
}

// assetAt takes a checksum that may be empty.
func assetAt(checksum string, urls ...string) *assetpb.FetchBlobRequest {
	request := &assetpb.FetchBlobRequest{Uris: urls}
	if checksum != "" {
		request.Qualifiers = []*assetpb.Qualifier{{Name: "checksum.sri", Value: checksum}}
	}
	return request
}

// fetchBlob makes an error of the reply's status too.
func (l link) fetchBlob(ctx context.Context, request *assetpb.FetchBlobRequest) (*assetpb.FetchBlobResponse, error) {
	reply, err := assetpb.NewFetchClient(l.rpc).FetchBlob(ctx, request)
	if err == nil {
		err = status.ErrorProto(reply.GetStatus())
	}
	return reply, err
}

// fetches asks for an asset, and reads the blob as Bazel would.
func (l link) fetches(t *testing.T, request *assetpb.FetchBlobRequest, want []byte) *assetpb.FetchBlobResponse {
	t.Helper()
	reply, err := l.fetchBlob(l.context(), request)
	testbed.Must(t, err)
	function, prefix := max(request.GetDigestFunction(), repb.DigestFunction_SHA256), "blobs/"
	if function == repb.DigestFunction_BLAKE3 {
		prefix += "blake3/"
	}
	d := reply.GetBlobDigest()
	got, err := l.read(fmt.Sprintf("%s%s/%d", prefix, d.GetHash(), d.GetSizeBytes()))
	if err != nil || !bytes.Equal(got, want) || reply.GetDigestFunction() != function || d.GetHash() != fmt.Sprintf("%x", hashFunctions[strings.ToLower(function.String())](want)) {
		t.Fatalf("%v: got %v, and read %d of %d bytes: %v", request, reply, len(got), len(want), err)
	}
	return reply
}

// cannotFetch returns the message.
func (l link) cannotFetch(t *testing.T, request *assetpb.FetchBlobRequest, code codes.Code, words ...string) string {
	t.Helper()
	_, err := l.fetchBlob(l.context(), request)
	if status.Code(err) != code {
		t.Fatalf("%v: got %v, want %v", request, err, code)
	}
	says(t, err.Error(), words...)
	return err.Error()
}
