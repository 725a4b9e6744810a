// Package pagecache owns objects by key, kept in a log of pages on each of a set of
// devices. It knows no protocol.
//
// An upload is cut into records, which are appended to the open page of one device
// and entered in that device's index, in memory. A read looks the key up, takes the
// bytes from the RAM tier or verifies them from the device, and lends them to the
// caller. Reclaim frees pages ahead of the writers, and keeps what is still wanted.
// docs/promises.md lists what callers may rely on, and docs/architecture.md why.
package pagecache

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/buffers"
	"rackcache/pagecache/internal/codec"
	"rackcache/pagecache/internal/keyhistory"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
	"rackcache/pagecache/internal/ramtier"
	"rackcache/pagecache/internal/retention"
	"rackcache/pagecache/internal/sizing"
	"rackcache/pagecache/internal/stamps"
)

var (
	// ErrNotFound reports a key that was never stored, or was deleted, evicted or damaged.
	ErrNotFound = errors.New("not found")
	// ErrExists reports that CommitIfAbsent found the key present.
	ErrExists = errors.New("already stored")
	// ErrTooLarge reports an object, a key or metadata beyond its limit.
	ErrTooLarge = errors.New("too large")
	// ErrLost reports that part of an open object or upload was damaged, or had
	// to be evicted because transfers under way filled the store.
	ErrLost = errors.New("part of the object is lost")
	// ErrUnavailable reports a read that the device failed. It says nothing of the
	// object, which is readable again once the device is. Where a method promises
	// ErrNotFound or ErrLost, its error is that as well, so test for this one first.
	ErrUnavailable = errors.New("the device cannot be read at present")
	// ErrNoRoom reports an upload that was refused because the uploads under way
	// already fill the store. It may succeed once they have ended.
	ErrNoRoom = errors.New("the uploads under way fill the store")
	// ErrClosed reports a write after Close.
	ErrClosed = pagelog.ErrClosed
)

// Options are the settings of a Store. None of them is stored on the device.
type Options struct {
	// MemoryBytes bounds the RAM tier.
	MemoryBytes int64
	// IndexBytes bounds the index; when it is full, objects are evicted although
	// the device has room. Zero means 1 GiB.
	IndexBytes int64
	// SyncInterval is how much a crash may lose. Zero makes each write wait
	// until it is durable.
	SyncInterval time.Duration
	// Compression says when plain uploads are compressed.
	Compression Compression
	// Patience is the stall threshold: how long one I/O may take before the device
	// is taken to hang. Zero means 20 seconds.
	Patience time.Duration
	// StateDirectory keeps a copy of the list of a set's devices. Without it, a device
	// that was lost cannot know so if it returns while all the others are missing.
	StateDirectory string
	// Logger and Progress may be nil.
	Logger   *slog.Logger
	Progress Progress
}

const defaultStallThreshold = 20 * time.Second

func (o Options) withDefaults() Options {
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	o.IndexBytes, o.Patience = cmp.Or(o.IndexBytes, 1<<30), cmp.Or(o.Patience, defaultStallThreshold)
	return o
}

// A Progress is told how much of the work on the pages in use is done. It may be told
// the same again while a read is retried. Calls do not overlap.
type Progress func(done, total int)

// A Store is safe for concurrent use.
type Store struct {
	options Options
	// drives are the devices that were opened, and absent those that could not be.
	drives  []*drive
	absent  []Member
	omitted int // see Stats.OmittedDevices
	// hasher is any drive's superblock: they share the seed, so a key has one fingerprint.
	hasher *layout.Superblock

	tier           *ramtier.Tier
	buffers        *buffers.Pool
	codecs         *codec.Pool
	codecHeapBytes int64
	cores          codec.LoadMeter
	pins           streamPins
	keeper         atomic.Pointer[keptNamespace]
	clock          *retention.Clock
	stamps         *stamps.Source
	counters       counters
	closing        sync.Once

	owners   ownerTable
	removals *keyhistory.Removals
	reads    keyhistory.Reads
	sizing   *sizing.Simulator

	// The rest is idle while there is only one drive.
	membership membership
	keyLocks   keyLocks
	groups     groups
	// moves counts the keys that have changed drives, which a lookup must not fall between.
	moves atomic.Int64
}

// Open loads the store on a formatted device. On success the store owns the
// device, and closes it.
func Open(device blockdev.Device, options Options) (*Store, error) {
	return OpenSet([]Member{{Device: device}}, options)
}

func (s *Store) allocateMemory() (err error) {
	// A larger box serves more transfers at once, so the buffers take a share.
	share := int(min(s.options.MemoryBytes/32, 192<<20))
	if s.buffers, err = buffers.NewPool(16<<20+share, 32<<20+share); err != nil {
		return err
	}
	workers, decoders, fromMemory := codecSizes(s.options.MemoryBytes, max(len(s.drives), 1))
	s.codecs, s.codecHeapBytes = codec.NewPool(workers), int64(workers*codec.WorkerBytes)
	for _, d := range s.drives {
		d.streams, d.spares = codec.NewStreams(s.codecs, decoders), make(chan []byte, spareBuffers)
		for range spareBuffers {
			d.spares <- nil
		}
		s.codecHeapBytes += int64(decoders*codec.StreamDecoderBytes + spareBuffers*buffers.LargeBytes)
	}
	removalBytes := removalTableBytes(s.options.MemoryBytes)
	s.removals = keyhistory.NewRemovals(removalBytes)
	s.tier, err = ramtier.New(s.options.MemoryBytes - 2*int64(share) - fromMemory - removalBytes)
	return err
}

func (s *Store) freeMemory() {
	if s.tier != nil {
		s.tier.Close()
	}
	if s.buffers != nil {
		s.buffers.Close()
	}
}

// MaxObjectBytes returns the size of the largest object: half the capacity of the
// largest device, as an object lies on one.
func (s *Store) MaxObjectBytes() (limit int64) {
	for _, d := range s.drives {
		limit = max(limit, d.maxObjectBytes())
	}
	return limit
}

// Secret returns a key for one purpose that lasts as long as the store, and that
// only someone who can read one of its devices can know.
func (s *Store) Secret(purpose string) []byte {
	mac := hmac.New(sha256.New, s.hasher.HashSeed[:])
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

// Sync returns once all that is visible is also durable, except on a device that is lost.
func (s *Store) Sync() error {
	return errors.Join(inParallel(s.drives, s.syncOrExclude)...)
}

// Settle returns once all that is visible is as safe as an acknowledged write.
// Call it before telling a client that it need not upload what is already here.
func (s *Store) Settle() error {
	if s.options.SyncInterval > 0 {
		return nil
	}
	return s.Sync()
}

// Health returns why the store refuses writes, or nil. One working device is enough.
func (s *Store) Health() (err error) {
	for _, d := range s.drives {
		problem := d.problem()
		if problem == nil {
			return nil
		}
		err = cmp.Or(err, problem)
	}
	return err
}

// Close makes everything durable, with the times of last use, and closes the
// devices. Later reads miss, and later writes fail. It gives up on a device that hangs.
func (s *Store) Close() error {
	err := ErrClosed
	s.closing.Do(func() {
		inParallel(s.drives, (*drive).stopWriters)
		if len(s.drives) > 1 {
			_ = s.Sync() // A drive that loses its last tombstones must be left off the roster.
		}
		s.membership.stop()
		failures := inParallel(s.drives, (*drive).close)
		for i, d := range s.drives {
			if failures[i] != nil && d.excluded.Load() {
				d.logger.Warn("the lost device could not be closed", "error", failures[i])
				failures[i] = nil
			}
		}
		err = errors.Join(failures...)
		s.freeMemory()
	})
	return err
}

// inParallel runs work for each drive at once, so that a slow one delays no other.
func inParallel(drives []*drive, work func(*drive) error) []error {
	if len(drives) == 1 {
		return []error{work(drives[0])}
	}
	failures := make([]error, len(drives))
	var workers sync.WaitGroup
	for i, d := range drives {
		workers.Go(func() { failures[i] = work(d) })
	}
	workers.Wait()
	return failures
}
