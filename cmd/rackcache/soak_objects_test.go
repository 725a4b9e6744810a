//go:build soak

package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"rackcache/blockdev/testbed"
)

// A contentPool hands out pieces of two long strings, so content costs no time to make and no
// memory to remember. No two pieces start at the same byte, so all of their bytes tell them apart.
type contentPool struct {
	random, compressible []byte
	taken                atomic.Int64
}

const poolStarts, largestPiece = 64 * testbed.MiB, 24 * testbed.MiB

func newContentPool(seed int) *contentPool {
	return &contentPool{random: testbed.Content(seed, poolStarts+largestPiece), compressible: testbed.Compressible(seed+1, poolStarts+largestPiece)}
}

func (p *contentPool) take(size int, compressible bool) []byte {
	const oddStride = 41_475_559 // It visits every start before it repeats one.
	from := p.random
	if compressible && size >= testbed.KiB { // Shorter pieces of it may be equal.
		from = p.compressible
	}
	return from[p.taken.Add(1)*oddStride%poolStarts:][:size:size]
}

// anySize is as likely to be in one octave as in another, from 64 bytes to 4 MiB. A few are
// larger than a page of the log.
func anySize(random *rand.Rand) int {
	if random.IntN(300) == 0 {
		return 4*testbed.MiB + random.IntN(largestPiece-4*testbed.MiB)
	}
	octave := 64 << random.IntN(16)
	return octave + random.IntN(octave)
}

var soakProtocols = append(slices.Clone(everyProtocol), protocol{"Bazel results", link.putResult, link.getResult})

func (p protocol) takes(size int) bool {
	return size < 2*testbed.MiB || !strings.Contains(p.name, "batches")
}

// An object is an upload that will be looked for again.
type object struct {
	protocol
	content []byte
	// acknowledged is zero if the upload was cut off, or a crash may have lost it.
	acknowledged time.Time
	// These are on the soak's clock. The first two are from before the request, so they are never late.
	storedAt, usedAt, dueAt int64
	// renewals is how many more times it will be used just before promise 5 runs out.
	renewals int
	// uploadedIn is the stage of the upload, until the object has been read back.
	uploadedIn *stage
}

// An uploader stores objects by every protocol, and reads each one back once it has left the
// box's memory. It keeps an eighth in use for a lap and a half, which only promise 5 lets them last.
type uploader struct {
	random   *rand.Rand
	confined bool
	byDue    []object
}

func (u *uploader) step(st *stage, l link) {
	switch {
	case st.signalled.Load() && st.box.exited():
		st.pause(time.Second)
	case len(u.byDue) > 0 && u.byDue[0].dueAt <= st.stored.Load():
		o := u.byDue[0]
		u.byDue = u.byDue[1:]
		u.revisit(st, l, o)
	case st.isAhead():
		st.pause(10 * time.Millisecond)
	default:
		u.upload(st, l)
	}
}

func (u *uploader) schedule(o object, dueAt int64) {
	o.dueAt = dueAt
	at, _ := slices.BinarySearchFunc(u.byDue, dueAt, func(o object, due int64) int { return cmp.Compare(o.dueAt, due) })
	u.byDue = slices.Insert(u.byDue, at, o)
}

func (u *uploader) upload(st *stage, l link) {
	now := st.stored.Load()
	o := object{protocol: soakProtocols[u.random.IntN(len(soakProtocols))], storedAt: now, usedAt: now, uploadedIn: st}
	if o.content = st.contents.take(anySize(u.random), u.random.IntN(4) == 0); !o.takes(len(o.content)) {
		return
	}
	if u.random.IntN(8) == 0 {
		o.renewals = 5
	}
	st.unscraped.Add(int64(len(o.content)))
	if st.succeeded("an upload by "+o.name, o.put(l, o.content)) {
		o.acknowledged = time.Now()
		st.counts.uploads.Add(1)
	}
	u.schedule(o, now+st.capacity/32)
}

func (u *uploader) revisit(st *stage, l link, o object) {
	now, what := st.stored.Load(), fmt.Sprintf("%d bytes by %s, stored at lap %.2f", len(o.content), o.name, float64(o.storedAt)/float64(st.capacity))
	var err error
	if o.uploadedIn == nil && o.renewals%2 == 1 && strings.HasPrefix(o.name, "Bazel over") {
		var present bool
		if present, err = l.isPresent(o.content); err == nil && !present {
			err = errMiss
		}
	} else {
		var got []byte
		if got, err = o.get(l, o.content); err == nil {
			st.verify(what, got, o.content)
		}
	}
	if err != nil {
		u.judgeFailure(st, o, what, err)
		return
	}

	switch {
	case o.acknowledged.IsZero():
		return
	case o.uploadedIn != nil && o.uploadedIn != st:
		st.counts.survivors.Add(1)
	case now-o.storedAt > st.capacity && now-o.usedAt < st.capacity/3:
		st.counts.keptByUse.Add(1)
	}
	firstRead := o.uploadedIn != nil
	o.usedAt, o.uploadedIn = now, nil
	if o.renewals > 0 {
		o.renewals--
		u.schedule(o, now+st.capacity*29/100)
	} else if firstRead && u.random.IntN(16) == 0 { // This read comes about when reclaim does.
		u.schedule(o, o.storedAt+st.capacity*int64(80+u.random.IntN(40))/100)
	}
}

// judgeFailure fails the test if an object that could not be read was owed.
func (u *uploader) judgeFailure(st *stage, o object, what string, err error) {
	if st.signalled.Load() {
		u.schedule(o, o.dueAt) // The next process answers for it.
		return
	}
	found, scrapeError := st.scrape()
	if !st.succeeded("the metrics", scrapeError) {
		u.schedule(o, o.dueAt)
		return
	}
	switch unused := st.storedBefore + int64(found[uploadedMetric]) - o.usedAt; {
	case !errors.Is(err, errMiss) && !isUnavailable(err):
		st.succeeded(what, err)
	case o.acknowledged.IsZero():
		st.counts.lostInDoubt.Add(1)
	case unused >= st.capacity/3:
		st.counts.evictedInTime.Add(1)
	default:
		st.t.Errorf("promise 3 or 5 is broken at lap %.2f: %s, acknowledged at %s, and last used %.3f laps ago: %v",
			st.lap(), what, o.acknowledged.Format(time.StampMilli), float64(unused)/float64(st.capacity), err)
	}
}

// crashed allows for what a crash loses: the latest uploads, and when objects were last read.
func (u *uploader) crashed(durableUntil time.Time) {
	for i := range u.byDue {
		o := &u.byDue[i]
		if o.usedAt = o.storedAt; o.acknowledged.After(durableUntil) {
			o.acknowledged = time.Time{}
		}
	}
}

// startDownloader has the box download archives, and then find them by their checksums alone.
func (st *stage) startDownloader() {
	l, mirror, random := st.dial(st.box.Address), newFileServer(st.t), st.newRandom()
	mirror.Config.SetKeepAlivesEnabled(false)
	st.repeat(500*time.Millisecond, func() {
		content := st.contents.take(anySize(random), false)
		checksum := integrity("sha384", content)
		for _, urls := range [][]string{{mirror.add("/archive", content)}, nil} {
			reply, err := l.fetchBlob(l.context(), assetAt(checksum, urls...))
			if !st.succeeded("FetchBlob", err) {
				return
			}
			got, err := l.read(fmt.Sprintf("blobs/%s/%d", reply.GetBlobDigest().GetHash(), reply.GetBlobDigest().GetSizeBytes()))
			if st.succeeded("a download's blob", err) {
				st.verify("a download", got, content)
				st.counts.downloads.Add(1)
			}
		}
	})
}

const probedBytes, probeBytes = 4 * testbed.MiB, 4 * testbed.KiB

// storeProbed stores the values that the probe reads from. On large devices they are twice the box's memory.
func (st *stage) storeProbed() {
	for i := len(st.probed); i < int(st.capacity/32/probedBytes); i++ {
		st.probed = append(st.probed, st.contents.take(probedBytes, false))
		testbed.Must(st.t, failure(st.monitor.do("PUT", fmt.Sprint("/kv/probed-", i), st.probed[i])))
	}
}

// startProbe times small reads. It asks the same of the box in every lap, and nothing of the bucket.
func (st *stage) startProbe() {
	l, random, turn := st.dial(st.box.Address).as(st.logins.reader), st.newRandom(), 0
	st.repeat(5*time.Millisecond, func() {
		turn = (turn + 1) % len(st.probed)
		first, asked := random.IntN(probedBytes-probeBytes), time.Now()
		got, err := l.do("GET", fmt.Sprint("/kv/probed-", turn), nil, "Range", fmt.Sprintf("bytes=%d-%d", first, first+probeBytes-1))
		if st.succeeded("a probe", err) {
			st.record.addLatency(st.lap(), time.Since(asked))
			st.verify("a probe", got, st.probed[turn][first:][:probeBytes])
		}
	})
}

// storesAnySize tests promise 7, on a full store and beside the load.
func (st *stage) storesAnySize() {
	l := st.dial(st.box.Address)
	roundTrip := func(p protocol, size int) {
		content := st.contents.take(size, false)
		testbed.Must(st.t, p.put(l, content))
		got, err := p.get(l, content)
		testbed.Must(st.t, err)
		st.verify(p.name, got, content)
		st.counts.edgeSizes.Add(1)
	}
	for _, p := range soakProtocols {
		// These are the largest value that is one record, and an extent.
		for _, size := range []int{64 * testbed.KiB, 64*testbed.KiB + 1, 496 * testbed.KiB, 496*testbed.KiB + 1} {
			roundTrip(p, size)
		}
		if p.name == "kv" || p.name == "Bazel over HTTP" {
			roundTrip(p, 0)
			roundTrip(p, 1)
		}
	}

	size := st.deviceBytes / 2
	content := func() io.Reader { return io.LimitReader(testbed.Stream(int(st.seed)+2), size) }
	send := func(method string, body io.Reader, length int64) *http.Response {
		request, err := http.NewRequest(method, l.url+"/"+largestKey, body)
		testbed.Must(st.t, err)
		request.ContentLength = length
		request.SetBasicAuth("", l.token)
		reply, err := l.http.Do(request)
		testbed.Must(st.t, err)
		if reply.StatusCode/100 != 2 {
			words, _ := io.ReadAll(reply.Body)
			st.t.Fatalf("promise 7 is broken: %s of %d bytes: %s %s", method, size, reply.Status, words)
		}
		return reply
	}
	testbed.Must(st.t, send("PUT", content(), size).Body.Close())
	reply := send("GET", nil, 0)
	defer reply.Body.Close()
	var got, want bytes.Buffer
	for wanted := content(); !st.t.Failed(); {
		got.Reset()
		want.Reset()
		_, _ = io.CopyN(&want, wanted, testbed.MiB)
		_, err := io.CopyN(&got, reply.Body, testbed.MiB)
		if st.verify(fmt.Sprint("the largest object, with error ", err), got.Bytes(), want.Bytes()); err != nil {
			break
		}
	}
	st.counts.edgeSizes.Add(1)
}
