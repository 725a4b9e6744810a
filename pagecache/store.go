// Package pagecache owns objects by key, kept in a log of pages on one device.
// It knows no protocol.
//
// An upload is cut into records, which are appended to the open page and entered
// in an index in memory. A read looks the key up, takes the bytes from the RAM
// tier or verifies them from the device, and lends them to the caller. Reclaim
// frees the oldest page ahead of the writers, and copies forward what is still
// wanted. docs/promises.md lists what callers may rely on.
package pagecache

import (
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/buffers"
	"rackcache/pagecache/internal/catalogue"
	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
	"rackcache/pagecache/internal/ramtier"
	"rackcache/pagecache/internal/retention"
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
	// Patience is how long the device may complete no I/O before it is taken to
	// hang. Zero means 20 seconds.
	Patience time.Duration
	// Logger and Progress may be nil.
	Logger   *slog.Logger
	Progress Progress
}

// A Progress is told how many of the pages in use have been gone through.
type Progress func(done, total int)

func (p Progress) reach(page layout.Generation, s *pagelog.Survey) {
	if p != nil {
		p(int(page-s.Tail+1), int(s.Open-s.Tail+1))
	}
}

// A Store is safe for concurrent use.
type Store struct {
	options   Options
	device    blockdev.Device
	log       *pagelog.Log
	index     index.Index
	catalogue catalogue.Catalogue
	tier      *ramtier.Tier
	buffers   *buffers.Pool
	holds     holds
	keeper    atomic.Pointer[keptNamespace]
	clock     *retention.Clock
	lastStamp atomic.Uint64
	counters  counters
	reclaimer *reclaimer
	closing   sync.Once

	// writeMu makes the index change in the order of the log, so that a replay
	// arrives at the same index. Readers never take it.
	writeMu   sync.Mutex
	roomFreed sync.Cond
	reserve   *retention.Reserve
	closed    bool
}

// Open loads the store on a formatted device. On success the store owns the
// device, and closes it.
func Open(device blockdev.Device, options Options) (*Store, error) {
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	if options.IndexBytes == 0 {
		options.IndexBytes = 1 << 30
	}
	if options.Patience == 0 {
		options.Patience = 20 * time.Second
	}
	super, err := loadSuperblock(device, options.Logger)
	if err != nil {
		return nil, err
	}
	s := &Store{
		options: options, device: device,
		clock:   retention.NewClock(super.Capacity, options.IndexBytes/index.EntryBytes),
		reserve: retention.NewReserve(super.Capacity, int64(super.PageBytes)),
	}
	s.roomFreed.L = &s.writeMu
	if err := s.start(pagelog.NewRing(device, super)); err != nil {
		s.freeMemory()
		return nil, err
	}
	return s, nil
}

func (s *Store) start(ring *pagelog.Ring) (err error) {
	// A larger box serves more transfers at once, so the buffers take a share.
	share := int(min(s.options.MemoryBytes/32, 192<<20))
	if s.buffers, err = buffers.NewPool(16<<20+share, 32<<20+share); err != nil {
		return err
	}
	if s.tier, err = ramtier.New(s.options.MemoryBytes - 2*int64(share)); err != nil {
		return err
	}
	if s.log, err = s.recover(ring); err != nil {
		return err
	}
	if s.reclaimer, err = startReclaimer(s); err != nil {
		return errors.Join(err, s.log.Close())
	}
	return nil
}

// MaxObjectBytes returns the size of the largest object: half the capacity.
func (s *Store) MaxObjectBytes() int64 { return s.log.Capacity / 2 }

// Secret returns a key for one purpose that lasts as long as the store, and that
// only someone who can read the device can know.
func (s *Store) Secret(purpose string) []byte {
	mac := hmac.New(sha256.New, s.log.HashSeed[:])
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

// Sync returns once all that is visible is also durable.
func (s *Store) Sync() error { return s.log.Sync() }

// Settle returns once all that is visible is as safe as an acknowledged write.
// Call it before telling a client that it need not upload what is already here.
func (s *Store) Settle() error {
	if s.options.SyncInterval > 0 {
		return nil
	}
	return s.log.Sync()
}

// Health returns why the store refuses writes, or nil.
func (s *Store) Health() error { return s.log.State().Failure }

// Close makes everything durable, with the times of last use, and closes the
// device. Later reads miss, and later writes fail.
func (s *Store) Close() error {
	err := ErrClosed
	s.closing.Do(func() {
		err = s.saveMarks()
		s.reclaimer.stop()

		s.writeMu.Lock()
		defer s.writeMu.Unlock()
		s.closed = true
		s.roomFreed.Broadcast()
		err = errors.Join(err, s.log.Close())
		s.freeMemory()
		err = errors.Join(err, s.device.Close())
	})
	return err
}

func (s *Store) freeMemory() {
	s.index.Clear()
	if s.tier != nil {
		s.tier.Close()
	}
	if s.buffers != nil {
		s.buffers.Close()
	}
}

func (s *Store) newStamp() layout.Stamp {
	now := uint64(time.Now().UnixNano())
	for {
		last := s.lastStamp.Load()
		if next := max(last+1, now); s.lastStamp.CompareAndSwap(last, next) {
			return layout.Stamp(next)
		}
	}
}
