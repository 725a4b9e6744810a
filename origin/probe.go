package origin

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/origin/internal/bucket"
)

const (
	// healthPause spaces the requests to a bucket whose reads fail.
	healthPause = 250 * time.Millisecond
	// A probe that fails is repeated after a pause that doubles between these two.
	firstProbePause, lastProbePause = time.Second, 30 * time.Second
	// refusalTime is how long a refusal stays reported if nothing confirms or refutes it.
	refusalTime = 5 * time.Minute

	probeFolder = "probes/"
)

var probeLimits = bucket.Limits{
	Answer: 5 * time.Second, Total: 10 * time.Second, Stall: 5 * time.Second,
	Attempts: 4, Backoff: 50 * time.Millisecond, MaxBackoff: time.Second,
}

// A concern is one way in which a bucket can be out of order. The first is reported,
// so the ones that name the cause best come first.
type concern int

const (
	probeFails concern = iota
	readsRefused
	readsFail
	journalFails
	writesFail
	concerns
)

// A concernMessage is what is logged when a concern begins and ends.
type concernMessage struct{ begins, ends string }

var concernMessages = [concerns]concernMessage{
	probeFails:   {"a bucket cannot be used", "a bucket can be used again"},
	readsRefused: {"a bucket refuses reads", "a bucket allows reads again"},
	readsFail:    {"a bucket fails; it is not read until it answers again", "a bucket answers again"},
	journalFails: {"other boxes' deletes cannot be read from a bucket", "other boxes' deletes can be read again"},
	writesFail:   {"a bucket fails uploads; they wait on the device", "a bucket takes uploads again"},
}

// comparisonMessages are those of writesFail for an upstream, whose queue only asks questions.
var comparisonMessages = concernMessage{"an upstream cannot be asked about the results that are uploaded here; they are not read from it meanwhile", "an upstream can be asked about uploaded results again"}

// about makes a message about a bucket fit an upstream too.
func (b *backing) about(message string) string {
	if b.readOnly() {
		return strings.Replace(message, "a bucket", "an upstream", 1)
	}
	return message
}

type problems struct {
	latest [concerns]atomic.Pointer[error]
	// refused is the read behind readsRefused.
	refused atomic.Pointer[refusal]
}

type refusal struct {
	path string
	at   time.Time
}

func (p *problems) has(c concern) bool { return p.latest[c].Load() != nil }

func (p *problems) first() error {
	for c := range concerns {
		if err := p.latest[c].Load(); err != nil {
			return *err
		}
	}
	return nil
}

// note records a problem or, for nil, its end. It logs only the changes.
func (b *backing) note(c concern, err error) {
	message := concernMessages[c]
	if b.readOnly() && c == writesFail {
		message = comparisonMessages
	}
	switch latest := &b.problems.latest[c]; {
	case b.lifetime.Err() != nil:
	case err == nil:
		if latest.Load() != nil && latest.Swap(nil) != nil {
			b.logger.Info(b.about(message.ends), "bucket", b.address)
		}
	case latest.Swap(&err) == nil:
		b.logger.Error(b.about(message.begins), "bucket", b.address, "error", err)
	}
}

// noteRead takes the outcome of a read. A miss proves nothing: Amazon reports a missing key
// as missing even to someone who may read no object.
func (b *backing) noteRead(path string, err error) {
	if bucket.IsRefusal(err) {
		b.problems.refused.Store(&refusal{path, time.Now()})
	} else if err != nil {
		return
	}
	b.note(readsRefused, err)
}

// watchHealth asks a bucket that has failed until it answers again, so that no client
// has to wait to find out.
func (b *backing) watchHealth() {
	once := lookupLimits
	once.Attempts = 1
	for round := 0; pause(b.lifetime, healthPause); round++ {
		if b.health.Report().ConsecutiveFailures == 0 {
			b.note(readsFail, nil)
		} else {
			_, err := b.stat(b.lifetime, b.absentPath(), once)
			if b.health.Count(err == nil); err != nil && b.down() {
				b.note(readsFail, err)
			}
		}
		if b.problems.has(readsRefused) && round%4 == 0 {
			b.repeatRefusedRead(once)
		}
		if b.problems.has(writesFail) && b.queued() == 0 {
			b.note(writesFail, nil)
		}
	}
}

func (b *backing) repeatRefusedRead(limits bucket.Limits) {
	refused := b.problems.refused.Load()
	reply, err := b.get(bucket.WithVia(b.lifetime, b.viaName), refused.path, bucket.Range{}, limits)
	if err == nil {
		_ = reply.Close()
	}
	if err == nil || errors.Is(err, bucket.ErrNoKey) || time.Since(refused.at) > refusalTime {
		b.note(readsRefused, nil)
	}
}

func (b *backing) probeUntilSound() {
	for wait := firstProbePause; ; wait = min(2*wait, lastProbePause) {
		err := b.probe(b.lifetime)
		if b.note(probeFails, err); err == nil {
			if ahead := b.bucket.ClockOffset(); ahead != 0 && !b.readOnly() {
				b.logger.Warn("this box's clock and a bucket's differ, so changes on two boxes within seconds of each other may be taken in the wrong order",
					"bucket", b.address, "ahead_by", ahead.Round(time.Second))
			}
			if err := b.checkLayout(b.lifetime, b.origins); err != nil {
				b.logger.Warn("a bucket is in another layout", "bucket", b.address, "error", err)
			}
			return
		}
		if !pause(b.lifetime, wait) {
			return
		}
	}
}

// probe lists the bucket, and writes, reads and deletes an object of its own. It goes
// on after a permission is missing, to name them all. A second write finds out whether
// the server checks conditions.
func (b *backing) probe(ctx context.Context) error {
	if b.readOnly() {
		return b.upstream.probe(ctx)
	}
	key, content := b.prefix+probeFolder+rand.Text(), []byte("rackcache")
	var failures []error
	var written bool
	for _, step := range []func() error{
		func() error {
			return b.bucket.List(ctx, b.prefix+probeFolder, "", probeLimits, func(string) bool { return false })
		},
		func() error {
			err := b.bucket.Put(ctx, key, bucket.Bytes(content), bucket.Labels{}, bucket.IfStill(nil))
			if written = err == nil || errors.Is(err, bucket.ErrChanged); !written { // A retry finds its own object.
				return err
			}
			err = b.bucket.Put(ctx, key, bucket.Bytes(content), bucket.Labels{}, bucket.IfStill(nil))
			b.ignoresConditions.Store(!errors.Is(err, bucket.ErrChanged))
			return nil
		},
		func() error {
			got, err := b.readWhole(ctx, key, probeLimits)
			if !written && errors.Is(err, bucket.ErrNoKey) {
				return nil
			} else if err == nil && !bytes.Equal(got, content) {
				return errors.New("the server returns other bytes than it was sent")
			}
			return err
		},
		func() error { return b.bucket.Delete(ctx, key, bucket.Condition{}) },
	} {
		if err := step(); err != nil {
			if failures = append(failures, err); !bucket.LacksPermission(err) {
				break
			}
		}
	}
	if len(failures) < 2 {
		return errors.Join(failures...)
	}
	// The SDK's own words are long, and alike for each.
	var causes []string
	for _, err := range failures[1:] {
		cause, _, _ := strings.Cut(err.Error(), ": ")
		causes = append(causes, cause)
	}
	return fmt.Errorf("%s; %w", strings.Join(causes, "; "), failures[0])
}

// maxWholeBytes bounds the bucket's objects that are read into memory.
const maxWholeBytes = 8 << 20

func (b *backing) readWhole(ctx context.Context, key string, limits bucket.Limits) ([]byte, error) {
	reply, err := b.bucket.Get(ctx, key, bucket.Range{}, limits)
	if err != nil {
		return nil, err
	}
	defer reply.Close()
	return io.ReadAll(io.LimitReader(reply, maxWholeBytes))
}

// Probe lists each bucket, and writes, reads and deletes a small object in it. It only
// reads an upstream. Its error names each origin that cannot be used, and why.
func Probe(ctx context.Context, addresses []Address) error {
	backings, err := newBackings(addresses)
	if err != nil {
		return err
	}
	failures := make([]error, len(backings))
	var probes sync.WaitGroup
	for i, b := range backings {
		probes.Go(func() {
			err := b.probe(ctx)
			if err == nil {
				err = b.checkLayout(ctx, backings)
			}
			if err != nil {
				failures[i] = fmt.Errorf("%v: %w", b.address, err)
			}
		})
	}
	probes.Wait()
	return errors.Join(failures...)
}
