//go:build soak

package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

// largestKey names an object that is too large for a bucket in RAM.
const largestKey = "kv/largest"

// A faultyBucket has the faults of a storm on an eighth of its requests, and outages when it is told to.
// It keeps only the latest uploads, so it cannot hide that the device has lost an older one.
type faultyBucket struct {
	*origintest.S3
	lifecycle         *origintest.Lifecycle
	storm             *storm
	down, calm        atomic.Bool
	requests, refused atomic.Int64
}

func newFaultyBucket(t *testing.T, seed uint64) *faultyBucket {
	b := &faultyBucket{S3: origintest.Start(t, "cache", "videos")}
	b.lifecycle = b.NewLifecycle("cache", func(key string) bool { return strings.HasPrefix(key, editedPrefix) })
	b.storm = &storm{site: site{b.S3, t}}
	b.Put("videos", "v", testbed.Content(1, 2*testbed.MiB)) // Stalled clients ask for it.
	weather := origintest.When(func(*http.Request) bool { return b.requests.Add(1)%8 == 0 && !b.calm.Load() }, b.storm.weather(seed))
	b.SetFault("videos", weather)
	b.SetFault("cache", func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
		switch {
		case b.down.Load():
			b.refused.Add(1)
			origintest.Fail(w, r, pass)
		case r.URL.Path == "/cache/"+largestKey && r.URL.Query().Has("uploadId"):
			discardPart(w, r)
		default:
			weather(w, r, func(w http.ResponseWriter) {
				defer b.lifecycle.Note(r) // A fault may cut the reply by panicking.
				pass(w)
			})
		}
	})
	return b
}

// expireUploads keeps the bucket from supplying what a restart has lost. The journal is as old as
// the objects, so it goes too, as it would under a real rule.
func (b *faultyBucket) expireUploads() {
	b.lifecycle.ShrinkTo(0)
	for _, key := range b.AllKeys("cache") {
		if strings.HasPrefix(key, "changes/") {
			b.Expire("cache", key)
		}
	}
}

func (b *faultyBucket) faults() int64 { return b.storm.faults.Load() + b.refused.Load() }

// discardPart accepts a step of a multipart upload, as a bucket would that expires the object at once.
func discardPart(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	if w.Header().Set("ETag", `"discarded"`); r.Method == "POST" {
		fmt.Fprint(w, `<CompleteMultipartUploadResult><ETag>"discarded"</ETag></CompleteMultipartUploadResult>`)
	}
}

// isUnavailable reports whether an error is the box's way of saying that a bucket has failed it.
func isUnavailable(err error) bool {
	return err != nil && (strings.Contains(err.Error(), "503 Service Unavailable") || strings.Contains(err.Error(), "code = Unavailable"))
}

// startBucketReaders reads what only a bucket has: blobs that another box stored, and objects by /fetch.
func (st *stage) startBucketReaders() {
	l, random := st.dial(st.box.Address).as(st.logins.reader), st.newRandom()
	st.repeat(250*time.Millisecond, func() {
		content := st.contents.take(anySize(random), random.IntN(4) == 0)
		key := cas(content)[1:]
		st.bucket.PutAt("cache", key, content, time.Now())
		defer st.bucket.Expire("cache", key)
		if present, err := l.isPresent(content); !st.succeeded("a presence check", err) || !present {
			return
		}
		// A transfer is cut if the bucket fails in its middle.
		if got, err := protocols[random.IntN(2)].get(l, content); err == nil {
			st.verify("a blob from the bucket", got, content)
			st.counts.bucketReads.Add(1)
		} else if !isUnavailable(err) && !errors.Is(err, io.ErrUnexpectedEOF) {
			st.succeeded("a blob that the bucket has, and that was reported present", err)
		}
	})

	cachey := st.dial(listening.FindAllStringSubmatch(st.box.log.String(), 2)[1][1]).as(st.logins.reader)
	cachey.http.Transport.(*http.Transport).ForceAttemptHTTP2 = true
	fetching := st.newRandom()
	st.repeat(250*time.Millisecond, func() {
		content := st.contents.take(anySize(fetching), false)
		key := nameOf(content)
		st.bucket.Put("videos", key, content)
		defer st.bucket.Expire("videos", key)
		for _, port := range []link{l, cachey} {
			first := fetching.IntN(len(content))
			got, err := port.do("GET", "/fetch/videos/"+key, nil, "Range", fmt.Sprintf("bytes=%d-%d", first, len(content)-1))
			if err == nil {
				st.verify("a range by /fetch", got, content[first:])
				st.counts.fetches.Add(1)
			} else if errors.Is(err, errMiss) { // Other errors are how /fetch passes on a bucket's.
				st.succeeded("a range by /fetch", err)
			}
		}
	})
}
