package main

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

// A storm is two boxes, and a bucket that is slow, fails, cuts bodies and expires objects.
type storm struct {
	site
	boxes [2]box
	links [2]link
	// expired has each key that was ever expired, from before it goes. outputs has, for
	// the key of each result, that of its blob.
	expired, outputs sync.Map
	blobs            atomic.Int64

	faults, promises, unavailable, changes atomic.Int64
}

// weather returns the faults of one box's endpoint, which has outages of its own.
func (s *storm) weather(seed uint64) origintest.Fault {
	var mu sync.Mutex
	var outageEnds time.Time
	random := rand.New(rand.NewPCG(seed, 0))
	return func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
		mu.Lock()
		roll, amount := random.IntN(1000), random.IntN(1000)
		if roll == 0 {
			outageEnds = time.Now().Add(time.Duration(amount) * time.Millisecond)
		}
		out := time.Now().Before(outageEnds)
		mu.Unlock()
		if blob, isResult := s.outputs.Load(r.URL.Path[len("/cache"):]); isResult && r.Method == "PUT" && r.Header.Get("X-Amz-Copy-Source") == "" {
			present := s.has(blob.(string))
			if _, expired := s.expired.Load(blob); !present && !expired {
				s.t.Errorf("%s is sent before its blob", r.URL.Path)
			}
		}
		if out || roll < 200 {
			s.faults.Add(1)
		}
		switch {
		case out, roll < 40:
			origintest.Fail(w, r, pass)
		case roll < 80:
			slowDown(w, r, pass)
		case roll < 140: // A write takes effect, and its reply is lost.
			origintest.Hold(amount*amount, nil)(unanswered{w, isWrite(r)}, r, pass)
		case roll < 200:
			delay(time.Duration(amount)*200*time.Microsecond)(w, r, pass)
		default:
			pass(w)
		}
	}
}

type unanswered struct {
	http.ResponseWriter
	silent bool
}

func (w unanswered) WriteHeader(status int) {
	if w.silent {
		panic(http.ErrAbortHandler)
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w unanswered) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// expire spares the contested values: a bucket that forgets a write within seconds
// cannot keep an older backlog from taking its place.
func (s *storm) expire(random *rand.Rand) {
	if keys := s.Keys("cache"); len(keys) > 0 {
		if key := keys[random.IntN(len(keys))]; !strings.HasPrefix(key, "kv/") {
			s.expired.Store("/"+key, true)
			s.Expire("cache", key)
		}
	}
	time.Sleep(50 * time.Millisecond)
}

func stormBlob(number int) []byte {
	size := 1 + number*7919%20_000
	if number%32 == 0 {
		size += 3 * testbed.MiB // It is sent as it arrives.
	}
	return testbed.Content(number, size)
}

// build uploads a result, or reads a blob that it was told is present.
func (s *storm) build(random *rand.Rand) {
	l := s.links[random.IntN(2)]
	if random.IntN(3) == 0 {
		number := int(s.blobs.Add(1))
		content := stormBlob(number)
		s.outputs.Store(actionPath(number), cas(content))
		if err := errors.Join(l.writeStream(content), failure(l.do("PUT", actionPath(number), resultOf(s.t, content)))); err != nil {
			s.t.Error(err)
		}
		time.Sleep(10 * time.Millisecond)
		return
	}
	number := max(int(s.blobs.Load())-random.IntN(200), 1)
	content := stormBlob(number)
	promised, err := l.isPresent(content)
	if random.IntN(2) == 0 {
		err = failure(l.do("GET", actionPath(number), nil))
		promised = err == nil
	}
	if err != nil && !errors.Is(err, errMiss) {
		s.t.Errorf("a look-up failed: %v", err)
	}
	if !promised {
		return
	}
	got, err := protocols[random.IntN(2)].get(l, content)
	_, expired := s.expired.Load(cas(content))
	switch s.promises.Add(1); {
	case err == nil && !bytes.Equal(got, content), errors.Is(err, errMiss) && !expired:
		s.t.Errorf("blob %d was promised: got %d bytes and %v", number, len(got), err)
	case err != nil && !expired:
		s.unavailable.Add(1)
	}
}

// A contested value is changed on both boxes. Its versions count up, and deletes take a number too.
type contested struct {
	path    string
	latest  int
	deleted bool
	// floor is, for each box, the last version that was written or deleted there.
	floor [2]int
}

func (c *contested) content(version int) []byte {
	return append(fmt.Appendf(nil, "%d ", version), testbed.Content(version, version*997%5000)...)
}

func (s *storm) contest(c *contested, random *rand.Rand) {
	side := random.IntN(2)
	var err error
	switch l, roll := s.links[side], random.IntN(8); {
	case roll < 3:
		c.latest, c.deleted = c.latest+1, roll == 0
		c.floor[side] = c.latest
		if s.changes.Add(1); c.deleted {
			_, err = l.do("DELETE", c.path, nil)
		} else {
			_, err = l.do("PUT", c.path, c.content(c.latest))
		}
	default:
		var got []byte
		if got, err = l.do("GET", c.path, nil); err == nil {
			version := 0
			if _, _ = fmt.Sscan(string(got), &version); version < c.floor[side] || !bytes.Equal(got, c.content(version)) {
				s.t.Errorf("%s on box %d: got version %d, and that box has seen %d", c.path, side, version, c.floor[side])
			}
		}
	}
	if err != nil && !errors.Is(err, errMiss) {
		s.t.Error(err)
	}
	time.Sleep(time.Duration(random.IntN(20)) * time.Millisecond)
}

func TestTortureABucketUnderTwoBoxes(t *testing.T) {
	s, seed := &storm{site: newSite(t)}, testbed.Seed(t)
	endpoints := [2]site{s.apart(), s.apart()}
	for i, endpoint := range endpoints {
		endpoint.SetFault("cache", s.weather(seed+uint64(i)))
		s.boxes[i] = endpoint.box(append(newDisk(t, "128MiB"), "--origin-refresh", "2s")...)
		s.links[i] = s.boxes[i].link()
	}
	values := make([]contested, 64)
	steps := []func(*rand.Rand){s.expire, s.build, s.build, s.build}
	for first := 0; first < len(values); first += 16 {
		steps = append(steps, func(random *rand.Rand) { s.contest(&values[first+random.IntN(16)], random) })
	}
	for i := range values {
		values[i] = contested{path: fmt.Sprint("/kv/", i), deleted: true}
	}
	ends := time.Now().Add(time.Duration(testbed.Effort(4, 120)) * time.Second)
	inParallel(len(steps), len(steps), func(i int) {
		for random := rand.New(rand.NewPCG(seed, uint64(i+1))); time.Now().Before(ends) && !t.Failed(); {
			steps[i](random)
		}
	})

	for _, endpoint := range endpoints {
		endpoint.heal()
	}
	for _, b := range s.boxes {
		b.awaitBuckets()
	}
	for _, b := range append(s.boxes[:], s.box()) {
		for _, c := range values {
			if c.deleted {
				b.comesTo(c.path, nil)
			} else {
				b.comesTo(c.path, c.content(c.latest))
			}
		}
	}
	t.Logf("%d faults; %d changes of contested values; %d promised blobs, of which %d had to be asked for again",
		s.faults.Load(), s.changes.Load(), s.promises.Load(), s.unavailable.Load())
	if s.faults.Load() == 0 || s.promises.Load() == 0 || s.changes.Load() == 0 {
		t.Fatal("nothing was tested")
	}
}
