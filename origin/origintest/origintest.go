// Package origintest owns the S3 that tests and benchmarks talk to: an in-memory
// one on loopback, behind a front that counts, delays, cuts and fails replies.
package origintest

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"rackcache/blockdev/testbed"
	"rackcache/origin"
)

// A Request is one that has reached the front.
type Request struct {
	Method, Bucket, Key, Range, Query string
}

// A Fault takes a request over. It may call pass, with any writer.
type Fault func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter))

// S3 is a server with buckets.
type S3 struct {
	URL     string
	t       testing.TB
	backend *s3mem.Backend
	handler http.Handler
	server  *httptest.Server

	mu       sync.Mutex // guards the fields below
	faults   map[string]Fault
	requests []Request
}

// New starts a server that lasts as long as the test, and points the AWS SDK at it.
func New(t testing.TB, buckets ...string) *S3 {
	s := Start(t, buckets...)
	for _, variable := range Variables(s.URL) {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	return s
}

// Start is New that leaves the variables alone, so that tests of other processes can run in parallel.
func Start(t testing.TB, buckets ...string) *S3 {
	s := &S3{t: t, backend: s3mem.New(), faults: map[string]Fault{}}
	s.handler = gofakes3.New(s.backend).Server()
	for _, name := range buckets {
		testbed.Must(t, s.backend.CreateBucket(name))
	}
	s.listen()
	return s
}

func (s *S3) listen() {
	server := httptest.NewUnstartedServer(http.HandlerFunc(s.serve))
	server.Config.ErrorLog = log.New(io.Discard, "", 0) // It would tell of each client that leaves.
	server.Start()
	s.t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	s.URL, s.server = server.URL, server
}

// CutConnections closes all that clients have open, idle or not.
func (s *S3) CutConnections() { s.server.CloseClientConnections() }

// Variables keep the AWS SDK to one endpoint, and from the machine's own identity.
func Variables(endpoint string) []string {
	return []string{
		"AWS_ENDPOINT_URL=" + endpoint, "AWS_ENDPOINT_URL_S3=" + endpoint, "AWS_REGION=us-east-1", "AWS_PROFILE=",
		"AWS_ACCESS_KEY_ID=testkey", "AWS_SECRET_ACCESS_KEY=testsecret", "AWS_SESSION_TOKEN=",
		"AWS_EC2_METADATA_DISABLED=true", "AWS_CONFIG_FILE=/dev/null", "AWS_SHARED_CREDENTIALS_FILE=/dev/null",
	}
}

// Endpoint returns another server with the same objects, and faults and requests of its own.
func (s *S3) Endpoint() *S3 {
	other := &S3{t: s.t, backend: s.backend, handler: s.handler, faults: map[string]Fault{}}
	other.listen()
	return other
}

// Address returns the address of a bucket, which a prefix may follow.
func (s *S3) Address(bucket string) (address origin.Address) {
	testbed.Must(s.t, address.UnmarshalText(fmt.Appendf(nil, "s3://%s?endpoint=%s", bucket, s.URL)))
	return address
}

func (s *S3) serve(w http.ResponseWriter, r *http.Request) {
	bucket, key, _ := strings.Cut(r.URL.Path[1:], "/")
	s.mu.Lock()
	if !IsHousekeeping(r) {
		s.requests = append(s.requests, Request{r.Method, bucket, key, r.Header.Get("Range"), r.URL.RawQuery})
	}
	fault := s.faults[bucket]
	s.mu.Unlock()
	pass := func(w http.ResponseWriter) { s.handler.ServeHTTP(w, r) }
	if fault == nil {
		pass(w)
	} else {
		fault(w, r, pass)
	}
}

// SetFault applies a fault to a bucket's requests from now on, or none if it is nil.
func (s *S3) SetFault(bucket string, fault Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults[bucket] = fault
}

// isHousekeeping reports whether a key, or a listing's prefix, is one of those that
// boxes keep for themselves.
var isHousekeeping = regexp.MustCompile(`(^|/)(changes|tombstones|probes)/`).MatchString

// IsHousekeeping reports whether a request is about no client's object.
func IsHousekeeping(r *http.Request) bool {
	prefix := r.URL.Query().Get("prefix")
	return isHousekeeping(r.URL.Path) || isHousekeeping(prefix) || isLayoutCheck(prefix)
}

// isLayoutCheck matches the prefixes that a probe lists to recognise bazel-remote's bucket.
var isLayoutCheck = regexp.MustCompile(`(^|/)cas(\.v2)?/$`).MatchString

// Requests returns those of a method so far, but for housekeeping.
func (s *S3) Requests(method string) []Request {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.requests), func(r Request) bool { return r.Method != method })
}

// Put stores an object behind the front's back.
func (s *S3) Put(bucket, key string, content []byte) {
	s.PutAt(bucket, key, content, time.Date(2026, time.December, 21, 10, 0, 0, 0, time.UTC))
}

// PutAt is Put for an object that was last modified at some time.
func (s *S3) PutAt(bucket, key string, content []byte, modified time.Time) {
	_, err := s.backend.PutObject(bucket, key, map[string]string{"Last-Modified": modified.UTC().Format(http.TimeFormat)}, bytes.NewReader(content), int64(len(content)), nil)
	testbed.Must(s.t, err)
}

// Get returns an object, and whether there is one.
func (s *S3) Get(bucket, key string) (content []byte, found bool) {
	object, err := s.backend.GetObject(bucket, key, nil)
	if err != nil {
		return nil, false
	}
	content, err = io.ReadAll(object.Contents)
	testbed.Must(s.t, err)
	return content, true
}

// Expire removes an object behind the front's back, as a lifecycle rule would.
func (s *S3) Expire(bucket, key string) {
	_, err := s.backend.DeleteObject(bucket, key)
	testbed.Must(s.t, err)
}

// Keys returns those of a bucket, in order, but for housekeeping.
func (s *S3) Keys(bucket string) (keys []string) {
	return slices.DeleteFunc(s.AllKeys(bucket), isHousekeeping)
}

// AllKeys returns those of a bucket, in order.
func (s *S3) AllKeys(bucket string) (keys []string) {
	list, err := s.backend.ListBucket(bucket, nil, gofakes3.ListBucketPage{})
	testbed.Must(s.t, err)
	for _, object := range list.Contents {
		keys = append(keys, object.Key)
	}
	return keys
}

// Fail is the fault of a server that is broken.
func Fail(w http.ResponseWriter, _ *http.Request, _ func(http.ResponseWriter)) {
	http.Error(w, "<Error><Code>InternalError</Code></Error>", http.StatusInternalServerError)
}

// Refuse returns the fault of a server that answers with one of S3's errors.
func Refuse(status int, code string) Fault {
	return func(w http.ResponseWriter, r *http.Request, _ func(http.ResponseWriter)) {
		_, _ = io.Copy(io.Discard, r.Body)
		http.Error(w, "<Error><Code>"+code+"</Code></Error>", status)
	}
}

// When returns a fault that applies another to some requests, and passes the rest.
func When(applies func(*http.Request) bool, fault Fault) Fault {
	return func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
		if applies(r) {
			fault(w, r, pass)
		} else {
			pass(w)
		}
	}
}

// Hang is the fault of a server that never answers.
func Hang(_ http.ResponseWriter, r *http.Request, _ func(http.ResponseWriter)) {
	_, _ = io.Copy(io.Discard, r.Body) // Only then does net/http notice the client leave.
	<-r.Context().Done()
}

// Together returns the fault of a server that answers no request until so many have arrived.
func Together(count int) Fault {
	var arrived atomic.Int64
	all := make(chan struct{})
	return func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
		if arrived.Add(1) == int64(count) {
			close(all)
		}
		select {
		case <-all:
			pass(w)
		case <-r.Context().Done():
		}
	}
}

// Hold returns the fault of a server that sends so many bytes of a body, and the
// rest once release is closed. If release is nil it cuts the connection instead.
func Hold(sentBytes int, release <-chan struct{}) Fault {
	return func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
		whole := httptest.NewRecorder()
		pass(whole)
		for name, values := range whole.Header() {
			w.Header()[name] = values
		}
		w.WriteHeader(whole.Code)
		_, _ = w.Write(whole.Body.Next(sentBytes))
		_ = http.NewResponseController(w).Flush()
		if release == nil {
			panic(http.ErrAbortHandler)
		}
		select {
		case <-release:
			_, _ = whole.Body.WriteTo(w)
		case <-r.Context().Done():
		}
	}
}
