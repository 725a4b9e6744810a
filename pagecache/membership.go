package pagecache

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/pagecache/internal/layout"
)

var errExcluded = errors.New("the device has missed changes while it was out of order")

// membership keeps the roster: the drives that are told of every replacement and
// deletion. A drive that cannot be told is struck off, durably and before the change is
// acknowledged. If it recovers while we run, it is told what it missed and listed again.
// If it is still off the roster at a start, it is emptied.
type membership struct {
	store  *Store
	roster atomic.Pointer[layout.Roster]

	mu sync.Mutex // held through each change of the roster
	// unsaved says that the roster differs from the state directory's, and uncommitted
	// that no drive has it yet.
	unsaved, uncommitted bool

	wakeups  chan struct{}
	stopping chan struct{}
	running  sync.WaitGroup
}

func (m *membership) init(s *Store) {
	m.store, m.wakeups, m.stopping = s, make(chan struct{}, 1), make(chan struct{})
}

func (m *membership) start() {
	if len(m.store.drives) == 1 {
		return
	}
	m.running.Go(func() {
		for {
			select {
			case <-m.stopping:
				return
			case <-m.wakeups:
				m.review()
			}
		}
	})
}

func (m *membership) wake() { signal(m.wakeups) }

func (m *membership) stop() {
	close(m.stopping)
	m.running.Wait()
}

// review strikes off the drives that have failed, as they may lose tombstones that were
// acknowledged but not yet flushed, and lists again those that have recovered.
func (m *membership) review() {
	for _, d := range m.store.drives {
		if failure := d.log.State().Failure; failure != nil {
			_ = m.exclude(d, failure) // If no other drive works, no change is acknowledged either.
		} else if d.excluded.Load() {
			m.readmit(d)
		}
	}
	m.store.refreshLoads()
}

func (m *membership) listed() []*drive {
	return slices.DeleteFunc(slices.Clone(m.store.drives), func(d *drive) bool { return d.excluded.Load() })
}

// exclude returns once the roster is durable without the drive. The last one that works
// cannot be struck off; that returns the cause.
func (m *membership) exclude(d *drive, cause error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !d.excluded.Load() {
		if !slices.ContainsFunc(m.store.drives, func(other *drive) bool { return other != d && other.problem() == nil }) {
			return cause
		}
		d.excluded.Store(true)
		d.logger.Error("a device is lost; the store goes on with the others", "error", cause)
		m.propose(m.listed())
		m.wake() // It may have recovered already.
	}
	if !m.uncommitted {
		return nil
	}
	m.saveCopy()
	return m.commit(m.listed())
}

func (m *membership) readmit(d *drive) {
	// Most of them are delivered without the lock, which writers need in order to add more.
	if d.deliverMissedTombstones() != nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	d.missed.adding.Lock()
	defer d.missed.adding.Unlock()
	if d.deliverMissedTombstones() != nil {
		return
	}
	m.propose(append(m.listed(), d))
	d.joined.Store(m.roster.Load().Epoch)
	if d.log.CommitAnchor() != nil {
		m.propose(m.listed()) // In case that anchor has landed.
		return
	}
	d.excluded.Store(false)
	m.saveCopy()
	_ = m.commit(m.listed()) // Its own anchor is what admits it; the others follow with their next.
	d.logger.Info("the lost device is back, with what it held")
}

// propose makes the drives' next anchors carry a roster of the given ones.
func (m *membership) propose(drives []*drive) {
	old, next := m.roster.Load(), layout.Roster{}
	for _, d := range drives {
		next.Members = append(next.Members, d.MemberID())
	}
	if slices.Sort(next.Members); slices.Equal(next.Members, old.Members) {
		return
	}
	// With the time in it, an epoch is also later than those of devices that are missing now.
	next.Epoch = max(old.Epoch+1, uint64(max(time.Now().UnixNano(), 0)))
	shrunk := old.Shrunk() || slices.ContainsFunc(old.Members, func(id layout.MemberID) bool { return !slices.Contains(next.Members, id) })
	if next.Shrunk() != shrunk {
		next.Epoch++
	}
	m.roster.Store(&next)
	m.unsaved, m.uncommitted = m.unsaved || len(old.Members) > 1 || len(next.Members) > 1, true
}

// commit writes the roster to each of the drives that works. One that fails is struck
// off in its turn.
func (m *membership) commit(drives []*drive) error {
	failures := inParallel(drives, func(d *drive) error { return d.log.CommitAnchor() })
	if m.uncommitted = !slices.Contains(failures, nil); m.uncommitted {
		return errors.Join(failures...)
	}
	return nil
}

// setID names a set without giving away its seed.
func setID(super *layout.Superblock) string {
	sum := sha256.Sum256(super.HashSeed[:])
	return hex.EncodeToString(sum[:8])
}

func (m *membership) copyPath() string {
	return filepath.Join(m.store.options.StateDirectory, "devices-"+setID(m.store.hasher)+".json")
}

// readCopy returns the roster in the state directory. Of two devices that take turns at
// being missing, neither can know that the other has run alone; this copy does.
func (m *membership) readCopy() (roster layout.Roster) {
	if m.store.options.StateDirectory == "" {
		return roster
	}
	text, err := os.ReadFile(m.copyPath())
	if err == nil {
		err = json.Unmarshal(text, &roster)
	}
	if err == nil && len(roster.Members) > MaxDevices {
		err = errors.New("it has too many members")
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		m.store.options.Logger.Warn("the copy of the list of devices cannot be read; going by the devices alone", "path", m.copyPath(), "error", err)
		return layout.Roster{}
	}
	return roster
}

func (m *membership) saveCopy() {
	if !m.unsaved || m.store.options.StateDirectory == "" {
		return
	}
	text, err := json.Marshal(m.roster.Load())
	if err == nil {
		err = replaceDurably(m.copyPath(), text)
	}
	if m.unsaved = err != nil; m.unsaved {
		m.store.options.Logger.Warn("the list of devices cannot be copied to the state directory; "+
			"a lost device that returns while all others are missing would not be emptied", "error", err)
	}
}

func replaceDurably(path string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.Create(path + ".new")
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	directory, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(directory.Sync(), directory.Close())
}

// signal wakes the goroutine that waits on a channel of one, unless it is due to wake.
func signal(wakeups chan<- struct{}) {
	select {
	case wakeups <- struct{}{}:
	default:
	}
}
