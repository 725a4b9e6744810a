package main

import (
	"bytes"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/protobuf/proto"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

// A site is a bucket named "cache", for boxes to share. Its tests mostly wait, so they run in parallel.
type site struct {
	*origintest.S3
	t *testing.T
}

func newSite(t *testing.T) site {
	t.Parallel()
	return site{origintest.Start(t, "cache", "copy"), t}
}

// apart returns the same bucket behind an endpoint with faults of its own.
func (s site) apart() site { return site{s.Endpoint(), s.t} }

func (s site) box(arguments ...string) box {
	s.t.Helper()
	return serve(s.t, append([]string{"--origin", s.Address("cache").String()}, arguments...)...)
}

func (s site) fail(applies func(*http.Request) bool, fault origintest.Fault) {
	s.SetFault("cache", origintest.When(applies, fault))
}

func (s site) heal() { s.SetFault("cache", nil) }

// Put stores an object that is two days old, and so not yet due for renewal by default.
func (s site) Put(bucket, key string, content []byte) {
	s.PutAt(bucket, key, content, time.Now().Add(-2*day))
}

// plant puts a blob in the bucket, as another box would have.
func (s site) plant(content []byte) []byte {
	s.Put("cache", cas(content)[1:], content)
	return content
}

func (s site) has(path string) bool {
	_, found := s.Get("cache", path[1:])
	return found
}

func (s site) expireAll() {
	for _, key := range s.Keys("cache") {
		s.Expire("cache", key)
	}
}

func anyRequest(*http.Request) bool { return true }

func isWrite(r *http.Request) bool { return r.Method != "GET" && r.Method != "HEAD" }

// about matches a method's requests for the clients' objects that have some words in their paths.
func about(method, words string) func(*http.Request) bool {
	return func(r *http.Request) bool {
		return r.Method == method && strings.Contains(r.URL.Path, words) && !origintest.IsHousekeeping(r)
	}
}

// firstOf matches only so many of some requests.
func firstOf(count int, applies func(*http.Request) bool) func(*http.Request) bool {
	var mu sync.Mutex
	return func(r *http.Request) bool {
		mu.Lock()
		defer mu.Unlock()
		if !applies(r) {
			return false
		}
		count--
		return count >= 0
	}
}

var slowDown = origintest.Refuse(http.StatusServiceUnavailable, "SlowDown")

func delay(length time.Duration) origintest.Fault {
	return func(w http.ResponseWriter, _ *http.Request, pass func(http.ResponseWriter)) {
		time.Sleep(length)
		pass(w)
	}
}

func encoded(t *testing.T, message proto.Message) []byte {
	content, err := proto.Marshal(message)
	testbed.Must(t, err)
	return content
}

func resultOf(t *testing.T, outputs ...[]byte) []byte {
	result := &repb.ActionResult{}
	for i, output := range outputs {
		result.OutputFiles = append(result.OutputFiles, &repb.OutputFile{Path: fmt.Sprint(i), Digest: digestOf(output)})
	}
	return encoded(t, result)
}

func actionPath(number int) string { return fmt.Sprintf("/ac/%064x", number) }

func (l link) isPresent(content []byte) (bool, error) {
	reply, err := repb.NewContentAddressableStorageClient(l.rpc).FindMissingBlobs(l.context(), &repb.FindMissingBlobsRequest{BlobDigests: []*repb.Digest{digestOf(content)}})
	return len(reply.GetMissingBlobDigests()) == 0, err
}

func (b box) promises(content []byte) {
	b.t.Helper()
	if present, err := b.link().isPresent(content); !present || err != nil {
		b.t.Fatalf("a blob of %d bytes is reported missing: %v", len(content), err)
	}
}

// bucketMetric returns that of the first bucket.
func (b box) bucketMetric(name string) int {
	b.t.Helper()
	match := regexp.MustCompile(`(?m)^rackcache_bucket_` + name + `\{.*\} (\d+)$`).FindSubmatch(b.Get("/metrics").Is(200).Body)
	if match == nil {
		b.t.Fatalf("there is no metric %s", name)
	}
	value, _ := strconv.Atoi(string(match[1]))
	return value
}

// comesTo waits until a path holds some content, or is a miss if that is nil.
func (b box) comesTo(path string, want []byte) {
	b.t.Helper()
	testbed.Eventually(b.t, fmt.Sprintf("%s holds %.20q", path, want), func() bool {
		reply := b.Get(path)
		return want == nil && reply.Status == 404 || want != nil && reply.Status == 200 && bytes.Equal(reply.Body, want)
	})
}

// inParallel calls work for each number below count, on so many goroutines.
func inParallel(count, goroutines int, work func(i int)) {
	var workers sync.WaitGroup
	for first := range goroutines {
		workers.Go(func() {
			for i := first; i < count; i += goroutines {
				work(i)
			}
		})
	}
	workers.Wait()
}
