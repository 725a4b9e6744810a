package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/klauspost/compress/zstd"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
	"rackcache/origin/origintest"
)

// Each folder under testdata/released was made by a release, and is never changed.
// A release that changes a format adds one:
//
//	go test ./cmd/rackcache -run TestMakeRelease -release testdata/released/<n>
var newRelease = flag.String("release", "", "a new folder to keep this build's formats in")

type bucketObject struct {
	Path    string
	Headers []string
	Body    []byte
}

// eachSample has a small and a large value for each protocol, which compress well.
func eachSample(visit func(protocol, []byte)) {
	for _, p := range protocols {
		for _, repeats := range []int{1, 20_000} {
			visit(p, bytes.Repeat([]byte(p.name), repeats))
		}
	}
}

func (b box) manifest(request string) servertest.Reply {
	return b.Do("POST", "/hybrid_thrift", []byte(thrift(request)), "X-Thrift-Protocol: simple_json").Is(200, `"wasSuccessful":true`)
}

func serveWithBucket(t *testing.T, s3 *origintest.S3, arguments ...string) box {
	return awaitReady(launch(t, command(origintest.Variables(s3.URL), append(arguments, "--listen", "127.0.0.1:0", "--memory", "64MiB", "--origin", "s3://cache/p")...)))
}

func TestMakeRelease(t *testing.T) {
	if *newRelease == "" {
		t.Skip("-release names no folder")
	}
	testbed.Must(t, os.Mkdir(*newRelease, 0o755))
	s3, disk, logins := origintest.New(t, "cache", "videos"), newDisk(t, "16MiB"), filepath.Join(*newRelease, "auth")
	token := succeeds(t, "token", "add", "guest", "--role=write", "--namespace=guests", "--auth-file", logins)
	var objects []bucketObject
	var mu sync.Mutex
	s3.SetFault("cache", func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
		o := bucketObject{Path: r.URL.EscapedPath()}
		if strings.HasSuffix(o.Path, "/pending") {
			origintest.Fail(w, r, nil)
			return
		}
		o.Body, _ = io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(o.Body))
		for name := range r.Header {
			if strings.HasPrefix(name, "X-Amz-Meta-") {
				o.Headers = append(o.Headers, name+": "+r.Header.Get(name))
			}
		}
		mu.Lock()
		defer mu.Unlock()
		if pass(w); r.Method == http.MethodPut && !strings.HasSuffix(o.Path, "/deleted") {
			objects = append(objects, o)
		}
	})
	s3.Put("videos", "v", []byte("video"))

	b := serveWithBucket(t, s3, append(disk, "--auth-file", logins)...)
	b.Put("/kv/own", []byte("theirs"), bearer(strings.TrimSpace(token))).Is(201)
	b.stop()
	b = serveWithBucket(t, s3, disk...)
	eachSample(func(p protocol, content []byte) { testbed.Must(t, p.put(b.link(), content)) })
	b.Put("/a/b"+someAction, []byte("opaque")).Is(200)
	b.Put("/v8/artifacts/signed?slug=team", nil, "x-artifact-tag: tag").Is(200)
	b.manifest(`{"type":111,"manifestSetRequest":{"manifest":{"key":"m","values":["dg=="]}}}`)
	b.Get("/fetch/videos/v", "Range: bytes=0-9").Is(206)
	b.Put("/kv/deleted", nil).Is(201)
	b.Do("DELETE", "/kv/deleted", nil).Is(204)
	b.awaitBuckets()
	b.Put("/kv/pending", []byte("late")).Is(201)
	b.stop()

	store, readError := os.ReadFile(disk[1])
	listing, listError := json.Marshal(objects)
	encoder, err := zstd.NewWriter(nil)
	testbed.Must(t, errors.Join(readError, listError, err))
	for name, content := range map[string][]byte{"store.zst": encoder.EncodeAll(store, nil), "bucket.json.zst": encoder.EncodeAll(listing, nil), "token": []byte(token)} {
		testbed.Must(t, os.WriteFile(filepath.Join(*newRelease, name), content, 0o644))
	}
}

func unpack(t *testing.T, path string) []byte {
	packed, readError := os.ReadFile(path)
	decoder, err := zstd.NewReader(nil)
	testbed.Must(t, errors.Join(readError, err))
	content, err := decoder.DecodeAll(packed, nil)
	testbed.Must(t, err)
	return content
}

func hasEverySample(t *testing.T, release string, s3 *origintest.S3, arguments ...string) {
	b := serveWithBucket(t, s3, append(arguments, "--auth-file", filepath.Join(release, "auth"))...)
	token, err := os.ReadFile(filepath.Join(release, "token"))
	testbed.Must(t, err)
	b.Get("/kv/own", bearer(strings.TrimSpace(string(token)))).Holds(200, []byte("theirs"))
	b.stop()

	b = serveWithBucket(t, s3, arguments...)
	eachSample(func(p protocol, content []byte) {
		if got, err := p.get(b.link(), content); !bytes.Equal(got, content) {
			t.Errorf("%s: got %d of %d bytes: %v", p.name, len(got), len(content), err)
		}
	})
	b.Get("/a/b"+someAction).Holds(200, []byte("opaque"))
	b.Get("/v8/artifacts/signed?slug=team").Is(200).Has("x-artifact-tag", "tag")
	b.manifest(`{"type":109,"manifestFetchRequest":{"manifestKey":"m"}}`).Is(200, `["dg=="]`)
	b.Get("/kv/deleted").Is(404)
	if len(arguments) > 0 { // Pages are only ever on the device.
		b.Get("/fetch/videos/v", "Range: bytes=0-9").Holds(206, []byte("video"))
	}
	b.stop()
}

func TestWhatReleasesStoredOpensWhole(t *testing.T) {
	releases, _ := filepath.Glob("testdata/released/*")
	if len(releases) == 0 {
		t.Fatal("there is no release to open")
	}
	for _, release := range releases {
		s3, store := origintest.New(t, "cache"), filepath.Join(t.TempDir(), "store")
		testbed.Must(t, os.WriteFile(store, unpack(t, filepath.Join(release, "store.zst")), 0o600))
		succeeds(t, "check", store)
		hasEverySample(t, release, s3, "--disk-path", store)
		if late, _ := s3.Get("cache", "p/kv/pending"); string(late) != "late" {
			t.Errorf("%s: the backlog was not taken up", release)
		}

		var objects []bucketObject
		testbed.Must(t, json.Unmarshal(unpack(t, filepath.Join(release, "bucket.json.zst")), &objects))
		for _, o := range objects {
			servertest.NewClient(t, "").Put(s3.URL+o.Path, o.Body, o.Headers...).Is(200)
		}
		hasEverySample(t, release, s3)
	}
}
