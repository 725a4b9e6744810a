package main

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/crypto/bcrypt"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
	"rackcache/origin/origintest"
)

var newRelease = flag.String("release", "", "a new folder to keep this build's formats in; see docs/format.md")

// TestMakeRelease has two boxes share a bucket. The first has one device. The second has a set
// that has gone round its devices, and it stops while the bucket takes none of its changes.
func TestMakeRelease(t *testing.T) {
	if *newRelease == "" {
		t.Skip("-release names no folder")
	}
	testbed.Must(t, os.Mkdir(*newRelease, 0o755))
	r := openRelease(t, *newRelease)
	r.makeLogins()
	s3 := origintest.New(t, "cache", "videos")
	s3.Put("videos", "v", []byte("video"))
	single := sampleStore{r, s3, newFiles(t, 16), t.TempDir()}
	set := sampleStore{r, s3.Endpoint(), newFiles(t, 16, 16, 16), t.TempDir()}

	b := single.serve()
	for _, name := range []string{"outdated", "withdrawn", "stale"} {
		b.Put("/kv/"+name, []byte("old")).Is(201)
	}
	b.awaitBuckets()
	b.stop()
	leftOut := set.leaveOutLastDevice()
	set.fallBehind()
	set.writeSamples("never")
	single.writeSamples("always")
	single.overtake()

	r.pack("store.zst", readFile(t, single.devices[0]))
	r.pack("upstream.zst", readFile(t, r.purgeBeforeUpstream()))
	r.pack("left-out.zst", readFile(t, leftOut))
	for i, device := range set.devices {
		r.pack(fmt.Sprintf("set-%d.zst", i), readFile(t, device))
	}
	r.pack("bucket.json.zst", asJSON(t, downloadBucket(t, s3)))
	r.write("counts.json", asJSON(t, countRecords(t, slices.Concat(single.devices, set.devices))))
	testbed.Must(t, os.CopyFS(r.path("state"), os.DirFS(single.state)))
	testbed.Must(t, os.CopyFS(r.path("state"), os.DirFS(set.state)))
}

func asJSON[T any](t *testing.T, value T) []byte {
	text, err := json.Marshal(value)
	testbed.Must(t, err)
	return append(text, '\n')
}

func (r release) write(name string, content []byte) {
	testbed.Must(r.t, os.WriteFile(r.path(name), content, 0o644))
}

func (r release) pack(name string, content []byte) {
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedBestCompression))
	testbed.Must(r.t, err)
	r.write(name, encoder.EncodeAll(content, nil))
}

func (r release) makeLogins() {
	token := func(arguments ...string) string {
		return strings.TrimSpace(succeeds(r.t, slices.Concat([]string{"token"}, arguments, []string{"--auth-file", r.path("auth")})...))
	}
	const century = "36500d"
	r.write("token", []byte(token("add", "guest", "--role=write", "--namespace=guests")+"\n"))
	r.write("tokens.json", asJSON(r.t, releaseTokens{
		Admin: token("add", "operator", "--role=admin"), Leaked: token("add", "leaked", "--role=write"), Expired: token("add", "job", "--role=read", "--expires=1s"),
		Replaced: token("add", "ci", "--role=write"), Writer: token("rotate", "ci", "--grace="+century, "--expires="+century),
	}))
	token("role", "alice", "--role=read", "--namespace=guests")
	hash, err := bcrypt.GenerateFromPassword([]byte(alicesPassword), bcrypt.MinCost)
	testbed.Must(r.t, err)
	// The token that has expired must be so by any machine's clock. The password is added as htpasswd would.
	logins := regexp.MustCompile(`(?m)^(job:.*::)\d{4}`).ReplaceAll(readFile(r.t, r.path("auth")), []byte("${1}2020"))
	r.write("auth", fmt.Appendf(logins, "alice:%s\n", hash))
}

func (s sampleStore) writeSamples(compress string) {
	for _, withLogins := range []bool{true, false} {
		b := s.serve(append(s.loginFlags(withLogins), "--compress", compress, "--asset-allow", "127.0.0.1")...)
		for _, sample := range storedSamples {
			if sample.withLogins == withLogins && sample.write != nil {
				sample.write(s.t, b, s.release)
			}
		}
		if withLogins {
			// These end within a day, so all that a later release can do is to load and verify their records.
			b.Do("POST", "/_internal/register", []byte(`{"token":"job","repo":"owner/a"}`), bearer(runnersSecret)).Is(200)
			upload, err := b.link().as(s.tokens().Writer).reserve("under way")
			testbed.Must(s.t, err)
			b.Do("PATCH", upload, []byte("part"), bearer(s.tokens().Writer), "Content-Range: bytes 0-3/*").Is(204)
		}
		b.stop()
	}
}

// leaveOutLastDevice returns a device that holds values, and that the set has gone on without.
func (s *sampleStore) leaveOutLastDevice() string {
	b := s.serveAlone()
	for i := range leftOutValues {
		b.Put(fmt.Sprint("/kv/left-out-", i), patterned("left out", i)).Is(201)
	}
	b.stop()
	last := s.devices[len(s.devices)-1]
	s.devices = s.devices[:len(s.devices)-1]
	s.serveAlone().stop()
	return last
}

// fallBehind leaves the set with copies from the bucket, a backlog, a stale set, and retained pages.
func (s sampleStore) fallBehind() {
	b := s.serve("--compress", "never")
	copies := []string{"/kv/outdated", "/kv/withdrawn"}
	for _, path := range copies {
		b.comesTo(path, []byte("old"))
	}
	s.s3.SetFault("cache", origintest.When(isWrite, origintest.Fail))
	b.Put("/kv/stale", []byte("replaced, and then evicted")).Is(201)
	for i := range retainedValues {
		b.Put(fmt.Sprint("/kv/retained-", i), patterned("retained", i)).Is(201)
	}
	b.Put("/kv/retained-0", []byte("replaced")).Is(201)
	b.Do("DELETE", "/kv/retained-1", nil).Is(204)
	for filler := range 150 { // That is over twice the capacity.
		content := bytes.Repeat(patterned("filler", filler), 8)
		if b.Put(cas(content), content).Is(200); filler%6 == 0 {
			hasRetainedValues(b)
			for _, path := range copies {
				b.Get(path).Holds(200, []byte("old"))
			}
		}
	}
	b.Get("/kv/stale").Is(404)
	if b.metric("rackcache_store_retained_pages_total") == 0 {
		s.t.Fatal("no page was retained")
	}
	b.Put("/kv/outranked-by-delete", []byte("earlier")).Is(201)
	b.Put("/kv/outranked-by-write", []byte("earlier")).Is(201)
	b.stop()
}

// overtake makes the changes that the set has not heard of, and leaves a purge and an upload unfinished.
func (s sampleStore) overtake() {
	b, admin := s.serve(s.loginFlags(true)...), bearer(s.tokens().Admin)
	b.Put("/kv/outdated", []byte("new"), admin).Is(201)
	b.Put("/kv/outranked-by-write", []byte("later"), admin).Is(201)
	b.Put("/kv/outranked-by-delete", []byte("later"), admin).Is(201)
	b.Do("DELETE", "/kv/outranked-by-delete", nil, admin).Is(204)
	b.Do("DELETE", "/kv/withdrawn", nil, admin).Is(204)
	b.Put("/kv/poisoned", []byte("poison"), bearer(s.tokens().Leaked)).Is(201)
	b.awaitBuckets(admin)

	s.s3.SetFault("cache", origintest.When(func(r *http.Request) bool {
		return about("DELETE", "/kv/poisoned")(r) || about("PUT", "/kv/pending")(r)
	}, origintest.Fail))
	says(s.t, b.run(s.tokens().Admin, "purge", "--writer", "leaked", "--yes"), "in the background")
	b.Put("/kv/pending", []byte("late"), admin).Is(201)
	b.stop()
	s.s3.SetFault("cache", nil)
}

// purgeBeforeUpstream returns a device that knows one of its upstream's results to be purged.
func (r release) purgeBeforeUpstream() string {
	s := sampleStore{r, origintest.Start(r.t, "copy"), newFiles(r.t, 16), r.t.TempDir()}
	b, admin := s.serveBeforeUpstream(), r.tokens().Admin
	b.Get(actionPath(0), bearer(admin)).Is(200)
	b.run(admin, "purge", actionPath(0))
	b.awaitBuckets(bearer(admin))
	b.stop()
	return s.devices[0]
}

func downloadBucket(t *testing.T, s3 *origintest.S3) (objects []bucketObject) {
	for _, key := range s3.AllKeys("cache") {
		if strings.Contains(key, "/probes/") {
			continue
		}
		o := bucketObject{Path: "/cache/" + key}
		reply := servertest.NewClient(t, "").Get(s3.URL + o.Path).Is(200)
		for name := range reply.Header {
			if strings.HasPrefix(name, "X-Amz-Meta-") {
				o.Headers = append(o.Headers, name+": "+reply.Header.Get(name))
			}
		}
		slices.Sort(o.Headers)
		o.Body = reply.Body
		objects = append(objects, o)
	}
	return objects
}
