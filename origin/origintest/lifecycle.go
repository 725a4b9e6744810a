package origintest

import (
	"net/http"
	"strings"
	"sync"
)

// A Lifecycle expires a bucket's oldest uploads, so that a long test can write far
// more to the bucket than fits in RAM.
type Lifecycle struct {
	s3     *S3
	bucket string
	spares func(key string) bool

	mu          sync.Mutex // guards the fields below
	oldestFirst []upload
	bytes       int64
}

type upload struct {
	key   string
	bytes int64
}

// NewLifecycle returns a rule for a bucket. It never expires housekeeping, nor the keys that spares accepts.
func (s *S3) NewLifecycle(bucket string, spares func(key string) bool) *Lifecycle {
	return &Lifecycle{s3: s, bucket: bucket, spares: spares}
}

// Note takes account of a request once it has been served.
func (l *Lifecycle) Note(r *http.Request) {
	key := strings.TrimPrefix(r.URL.Path, "/"+l.bucket+"/")
	if r.Method != http.MethodPut && r.Method != http.MethodPost || IsHousekeeping(r) || l.spares(key) {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	size := max(r.ContentLength, 1)
	l.oldestFirst, l.bytes = append(l.oldestFirst, upload{key, size}), l.bytes+size
}

// ShrinkTo expires uploads until those that are left take at most that many bytes.
// It also forgets the server's requests so far, whose list would grow without end.
func (l *Lifecycle) ShrinkTo(bytes int64) {
	l.s3.mu.Lock()
	l.s3.requests = nil
	l.s3.mu.Unlock()

	l.mu.Lock()
	defer l.mu.Unlock()
	for l.bytes > bytes {
		l.s3.Expire(l.bucket, l.oldestFirst[0].key)
		l.oldestFirst, l.bytes = l.oldestFirst[1:], l.bytes-l.oldestFirst[0].bytes
	}
}
