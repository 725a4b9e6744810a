package origin

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"rackcache/origin/internal/bucket"
	"rackcache/pagecache"
)

const (
	// A batch is named journalFolder, the time by the bucket's clock in hex, "-" and its writer.
	journalFolder = "changes/"
	timeDigits    = 16
	// cursorName is that of the record in the stateLane that says how far the journal is applied.
	cursorName = "journal"

	defaultPollInterval = 5 * time.Second
	// batchPause bounds what the journal costs, at four PUTs a second.
	batchPause        = 250 * time.Millisecond
	maxNoticesInBatch = 1024
	// lookback is how long after its name's time a batch may appear: three attempts that
	// each stall, and a margin for the clocks.
	lookback = 2 * time.Minute
	// maxClockSkew is the most that S3 lets a client's clock be wrong by.
	maxClockSkew = 15 * time.Minute

	// The cursor is saved after each chunk of batches, of which some are read at once.
	batchesPerChunk, parallelBatches = 256, 4
	// journalFailures in a row are reported.
	journalFailures = 2
)

// A notice tells other boxes that their copy of a key is outdated if it is older than a
// time. A batch is a JSON array of them.
type notice struct {
	// Key is as the device stores it.
	Key  []byte `json:"key"`
	Path string `json:"path"`
	// Time is in Unix nanoseconds, by the bucket's clock.
	Time int64 `json:"time"`
}

// A journal is a bucket's folder of notices, by which boxes learn of each other's deletes
// and replacements. Each box appends batches, and lists the new ones. Notices may be
// applied twice and in any order. Only the bucket's lifecycle rule removes them.
type journal struct {
	*backing
	// writer names this process's batches.
	writer string
	room   chan struct{} // a semaphore of the notices that wait
	filled chan struct{}

	mu   sync.Mutex // guards open
	open *batch

	// The rest belongs to follow. All batches before cursor, less the lookback, have been
	// applied, and seen has those since.
	cursor, saved time.Time
	seen          map[string]bool
	// ignored are the purges that are damaged or over.
	ignored map[string]bool
}

type batch struct {
	notices []notice
	written chan struct{}
	err     error // set before written
}

func newJournal(b *backing) *journal {
	return &journal{backing: b, writer: rand.Text(), room: make(chan struct{}, maxNoticesInBatch), filled: make(chan struct{}, 1), seen: map[string]bool{}, ignored: map[string]bool{}}
}

// announce returns once a notice is in the bucket. It calls queued, if set, before it waits.
func (j *journal) announce(t target, at time.Time, queued func()) error {
	j.room <- struct{}{}
	defer func() { <-j.room }()
	j.mu.Lock()
	if j.open == nil {
		j.open = &batch{written: make(chan struct{})}
	}
	ours := j.open
	ours.notices = append(ours.notices, notice{t.local.Append(nil), t.path, at.Add(j.bucket.ClockOffset()).UnixNano()})
	j.mu.Unlock()
	if signal(j.filled); queued != nil {
		queued()
	}
	select {
	case <-ours.written:
		return ours.err
	case <-j.lifetime.Done():
		return j.lifetime.Err()
	}
}

func (j *journal) now() time.Time { return time.Now().Add(j.bucket.ClockOffset()) }

func (j *journal) nameAt(at time.Time) string {
	return fmt.Sprintf("%s%s%0*x", j.prefix, journalFolder, timeDigits, max(at.UnixNano(), 0))
}

// publish writes the batches, until the store stops.
func (j *journal) publish() {
	for await(j.lifetime, j.filled) {
		j.mu.Lock()
		full := j.open
		j.open = nil
		j.mu.Unlock()
		if full == nil {
			continue
		}
		var content []byte
		if content, full.err = json.Marshal(full.notices); full.err == nil {
			full.err = j.wrote(j.bucket.Put(j.lifetime, j.nameAt(j.now())+"-"+j.writer, bucket.Bytes(content), bucket.Labels{}, bucket.Condition{}))
		}
		close(full.written)
		pause(j.lifetime, min(batchPause, j.pollInterval/4))
	}
}

func (j *journal) cursorKey() pagecache.Key { return j.id.record(stateLane, []byte(cursorName)) }

// load finds where to go on. A store without a cursor reads the whole journal, unless it
// is empty, and so has nothing that could be outdated.
func (j *journal) load(emptyStore bool) {
	j.cursor = time.Unix(0, 0)
	if data, _ := j.readRecord(j.cursorKey()); len(data) == 8 {
		j.cursor = time.Unix(0, int64(binary.BigEndian.Uint64(data)))
		j.saved = j.cursor
	} else if emptyStore {
		j.cursor = time.Now().Add(-maxClockSkew)
	}
}

// follow applies other boxes' notices until the store stops. Its listings also show up a
// bucket that has gone, on a box that is idle.
func (j *journal) follow(emptyStore bool) {
	j.learnRules()
	wait, failures := j.pollInterval, 0
	if !emptyStore {
		wait = 0
	}
	for ; pause(j.lifetime, wait); wait = j.pollInterval {
		err := j.poll()
		if failures++; err == nil {
			failures = 0
		}
		if err == nil || failures >= journalFailures || bucket.IsRefusal(err) {
			j.note(journalFails, err)
		}
	}
}

func (j *journal) poll() error {
	began, after := time.Now(), j.nameAt(j.cursor.Add(-lookback))
	maps.DeleteFunc(j.seen, func(name string, _ bool) bool { return name <= after })
	var names []string
	var failure error
	// A batch that fails holds the cursor back, but not the batches after it.
	flush := func(upTo time.Time) {
		if failure = errors.Join(j.applyAll(names), failure); failure == nil {
			if now := began.Add(j.bucket.ClockOffset()); upTo.After(now) {
				upTo = now
			}
			failure = j.advance(upTo, len(names) > 0)
		}
		names = names[:0]
	}
	err := j.bucket.List(j.lifetime, j.prefix+journalFolder, after, probeLimits, func(name string) bool {
		if strings.HasPrefix(name, j.prefix+ruleFolder) {
			failure = errors.Join(failure, j.learnRule(name))
			return true
		}
		digits, writer, _ := strings.Cut(strings.TrimPrefix(name, j.prefix+journalFolder), "-")
		nanoseconds, err := strconv.ParseInt(digits, 16, 64)
		if err != nil || writer == j.writer || j.seen[name] {
			return true
		}
		if names = append(names, name); len(names) == batchesPerChunk {
			if flush(time.Unix(0, nanoseconds)); failure != nil {
				return false
			}
			done := j.nameAt(j.cursor.Add(-lookback))
			maps.DeleteFunc(j.seen, func(name string, _ bool) bool { return name <= done })
		}
		return true
	})
	failure = errors.Join(failure, err)
	if flush(j.now()); failure == nil {
		j.knowRules()
	}
	return failure
}

// advance saves the cursor only now and then, as an old one costs no more than some reads.
func (j *journal) advance(to time.Time, applied bool) error {
	if j.cursor = to; !applied && !j.saved.IsZero() && to.Sub(j.saved).Abs() < time.Hour {
		return nil
	}
	// With several devices, the cursor could otherwise outlast a crash that the deletes do not.
	err := j.local.Sync()
	if err == nil {
		j.saved, err = to, j.local.Put(j.cursorKey(), nil, binary.BigEndian.AppendUint64(nil, uint64(to.UnixNano())))
	}
	return err
}

func (j *journal) applyAll(names []string) error {
	var batches errgroup.Group
	batches.SetLimit(parallelBatches)
	applied := make([]bool, len(names))
	for i, name := range names {
		batches.Go(func() error {
			err := j.apply(name)
			applied[i] = err == nil
			return err
		})
	}
	err := batches.Wait()
	for i, name := range names {
		if applied[i] {
			j.seen[name] = true
		}
	}
	return err
}

func (j *journal) apply(name string) error {
	content, err := j.readWhole(j.lifetime, name, probeLimits)
	if errors.Is(err, bucket.ErrNoKey) {
		return nil
	} else if err != nil {
		return err
	}
	var notices []notice
	if err := json.Unmarshal(content, &notices); err != nil {
		j.logger.Warn("a bucket holds a batch of changes that is damaged; it is passed over", "bucket", j.address, "key", name, "error", err)
		return nil
	}
	var work errgroup.Group
	work.SetLimit(parallelBatches)
	for _, n := range notices {
		local, sound := pagecache.ParseKey(n.Key)
		if !sound || local.Namespace == backlogSpace || len(local.Name) > pagecache.MaxNameBytes/2 {
			continue
		}
		at := time.Unix(0, n.Time).Add(-j.bucket.ClockOffset())
		if at.After(time.Now()) { // Or it would outrank changes that are yet to be made.
			at = time.Now()
		}
		work.Go(func() error {
			if local.Namespace.Within("") == pageSpace {
				return j.forgetPages(local, at)
			}
			return j.invalidate(target{local: local, path: n.Path}, at, false)
		})
	}
	return work.Wait()
}
