// Package importer owns the upload of a directory that bazel-remote or Bazel's --disk_cache
// has written. It is an ordinary client of a box, and only reads the directory.
//
// It lists the files, orders them by their last use, and sends the oldest first, so that a box
// which is too small evicts what the old cache would have. The box hashes every blob, which
// is how a plain file that is cut short is found. No state is kept between runs: the box is
// asked what it has.
package importer

import (
	"context"
	"crypto/tls"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"rackcache/frontends/bazel"
)

const (
	// With its digests a batch stays within 512 KiB. Both ends reuse buffers of that size, and allocate
	// each one of over 1 MiB anew, which costs a box more than the hashing.
	batchBytes   = 472 << 10
	batchEntries = 256
	// Uploads under way finish in any order. Keeping them to a small share of the box keeps
	// the order of use, and leaves room for the box's other clients.
	inFlightShare = 16
	// A box keeps an object while a third of its capacity is uploaded after it.
	safeShare = 3
	// The buckets are waited for before that much has been sent, as what is evicted never reaches them.
	unreplicatedShare = 4
)

// Options say what to import, and where.
type Options struct {
	Directory string
	// Instance is the instance name that action results are stored under.
	Instance string
	// Parallel is how many files or batches are read and sent at once.
	Parallel int

	// URL may hold a login, which Token overrides.
	URL   *url.URL
	Token string
	TLS   *tls.Config

	// Warn is told of files that are passed over, and of other things worth knowing. Calls do not overlap.
	Warn func(message string)
}

// An Import is one run.
type Import struct {
	options Options
	began   time.Time
	folders []folder
	files   *reader
	box     *box
	// mayNotFit says that the box may evict some of the import to take the rest.
	mayNotFit bool

	mu     sync.Mutex // guards report, and calls of Warn
	report Report
}

// New checks the instance name and the directory.
func New(options Options) (*Import, error) {
	if _, err := bazel.NewAction(options.Instance, bazel.Digest{}); err != nil {
		return nil, err
	}
	if trimmed := strings.Trim(options.Instance, "/"); trimmed != options.Instance {
		return nil, fmt.Errorf("an instance name has no slash at either end; clients that use the path /%s/ are in the instance %[1]q", trimmed)
	}
	found, err := findFolders(options.Directory)
	if err != nil {
		return nil, err
	}
	i := &Import{options: options, folders: found, began: time.Now(), report: Report{Activity: "listing the files"}}
	i.files = &reader{warn: i.warn}
	return i, nil
}

// Run returns once every file has been dealt with, the box has failed, or ctx has ended.
func (i *Import) Run(ctx context.Context) (err error) {
	if i.box, err = dial(ctx, &i.options); err != nil {
		return err
	}
	defer i.box.close()
	entries, err := i.list(ctx)
	if err != nil {
		return err
	}
	if entries, err = i.order(ctx, entries); err != nil {
		return err
	}
	if i.box.hasBuckets {
		// A bucket is sent a result only if the box has the blobs that it names.
		results := slices.DeleteFunc(slices.Clone(entries), (*entry).isBlob)
		if err := i.sendAll(ctx, slices.DeleteFunc(entries, func(e *entry) bool { return !e.isBlob() })); err != nil {
			return err
		}
		entries = results
	}
	if err := i.sendAll(ctx, entries); err != nil {
		return err
	}
	i.update(func(r *Report) { r.Finished = true })
	return nil
}

// sendAll starts the entries in order, and returns when all have ended.
func (i *Import) sendAll(ctx context.Context, entries []*entry) error {
	i.setActivity("")
	senders, sending := errgroup.WithContext(ctx)
	senders.SetLimit(i.options.Parallel)
	limit := max(i.box.capacityBytes/inFlightShare, 1)
	inFlight, unreplicated := semaphore.NewWeighted(limit), int64(0)
	for len(entries) > 0 {
		batch, bytes := firstBatch(entries)
		entries = entries[len(batch):]
		if unreplicated += bytes; i.box.hasBuckets && unreplicated > i.box.capacityBytes/unreplicatedShare {
			if err := i.awaitBuckets(sending); err != nil {
				senders.Go(func() error { return err })
				break
			}
			unreplicated = bytes
		}
		if inFlight.Acquire(sending, min(bytes, limit)) != nil {
			break
		}
		senders.Go(func() error {
			defer inFlight.Release(min(bytes, limit))
			return i.send(sending, batch)
		})
	}
	if err := senders.Wait(); ctx.Err() == nil {
		return err
	}
	return ctx.Err()
}

// firstBatch returns a large file by itself, or else a run of small ones.
func firstBatch(entries []*entry) (batch []*entry, bytes int64) {
	if entries[0].isLarge() {
		return entries[:1], entries[0].fileBytes
	}
	count := 0
	for ; count < min(len(entries), batchEntries) && bytes+entries[count].fileBytes <= batchBytes && !entries[count].isLarge(); count++ {
		bytes += entries[count].fileBytes
	}
	return entries[:count], bytes
}

func (i *Import) send(ctx context.Context, batch []*entry) error {
	var small, results []*entry
	for _, e := range batch {
		switch {
		case !e.isBlob():
			results = append(results, e)
		case e.isLarge():
			return i.settle(e, i.sendLargeBlob(ctx, e))
		default:
			small = append(small, e)
		}
	}
	if err := i.sendSmallBlobs(ctx, small); err != nil {
		return err
	}
	for _, e := range results {
		if err := i.sendNewestResult(ctx, e); err != nil {
			return err
		}
	}
	return nil
}

// awaitBuckets returns once each bucket has worked off as much as its backlog holds now. On a
// box that has other clients, the backlog itself may never be empty.
func (i *Import) awaitBuckets(ctx context.Context) error {
	const pollPeriod = 50 * time.Millisecond
	defer i.setActivity("")
	goals := map[string]int64{}
	for {
		status, err := i.box.status(ctx)
		if err != nil {
			return err
		}
		behind := slices.DeleteFunc(status.Buckets, func(b bucketStatus) bool {
			if _, known := goals[b.Name]; !known {
				goals[b.Name] = b.Uploaded + b.Lost + b.Backlog
			}
			return !b.isWritten() || b.Backlog == 0 || b.Uploaded+b.Lost >= goals[b.Name]
		})
		if len(behind) == 0 {
			return nil
		}
		activity := fmt.Sprintf("waiting for %q, which is %d uploads behind", behind[0].Name, behind[0].Backlog)
		if behind[0].Problem != "" {
			activity += fmt.Sprintf(": %.200q", behind[0].Problem)
		}
		i.setActivity(activity)
		if err := sleep(ctx, pollPeriod); err != nil {
			return err
		}
	}
}
