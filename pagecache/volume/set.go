package volume

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"rackcache/blockdev"
	"rackcache/pagecache"
)

const (
	// A device that takes longer than this to show what it holds is taken to hang.
	examineTimeout = 30 * time.Second
	releaseTimeout = 3 * time.Second
	// prepareTimeout allows for trimming a whole drive.
	prepareTimeout = 30 * time.Minute
)

// A refusal is the operator's mistake. It stops a start, where a device's failure only
// costs that device.
type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }

func refuse(format string, arguments ...any) error { return refusal{fmt.Errorf(format, arguments...)} }

func isRefusal(err error) bool {
	_, refused := errors.AsType[refusal](err)
	return refused || errors.Is(err, blockdev.ErrInUse) || errors.Is(err, pagecache.ErrVersion)
}

// ProvisionSet is Provision for the volumes of one store. It changes none of them before
// all are known to belong together. One that fails is returned without a device, unless
// all do. Among several volumes, Capacity is only the size of a file that is created.
func ProvisionSet(volumes []Volume, logger *slog.Logger) ([]pagecache.Member, error) {
	s, err := examineSet(volumes, blockdev.ReadWrite)
	if err != nil {
		return nil, err
	}
	// New files go one after the other, since each may be sized by the free space.
	var creating sync.Mutex
	s.each(prepareTimeout, func(m member) (member, error) {
		if m.created = m.file == nil; m.created {
			creating.Lock()
			defer creating.Unlock()
		}
		var err error
		m.file, err = m.provision(m.file, logger)
		return m, err
	})
	if err := s.verdict(); err != nil {
		s.close()
		for _, m := range s {
			if m.created {
				err = errors.Join(err, os.Remove(m.file.Path()))
			}
		}
		return nil, err
	}
	return s.members(), nil
}

// CheckSet returns what ProvisionSet would refuse, or why a volume fails. It only reads,
// and can do so while a server holds the volumes.
func CheckSet(volumes []Volume) (err error) {
	s, err := examineSet(volumes, blockdev.Peek)
	for _, m := range s {
		err = errors.Join(err, m.err)
	}
	s.close()
	return err
}

// Review returns why ProvisionSet would fail, and the failures of volumes that it would go on
// without. Like CheckSet, it only reads. One that the caller may not open is a mere failure.
func Review(volumes []Volume) (failures []error, err error) {
	s, err := examineSet(volumes, blockdev.Peek)
	if !isRefusal(err) && errors.Is(err, fs.ErrPermission) {
		return []error{err}, nil
	}
	for _, m := range s {
		if m.err != nil {
			failures = append(failures, m.err)
		}
	}
	s.close()
	return failures, err
}

// CheckDistinct refuses a list that has one device or file under two names.
func CheckDistinct(volumes []Volume) error {
	if len(volumes) > pagecache.MaxDevices {
		return fmt.Errorf("a store has at most %d devices, not %d", pagecache.MaxDevices, len(volumes))
	}
	seen := map[identity]string{}
	for _, v := range volumes {
		id := identify(v.filePath())
		if earlier, twice := seen[id]; twice {
			return fmt.Errorf("%s and %s are the same device, given twice; nothing was changed", earlier, v.Path)
		}
		seen[id] = v.Path
	}
	return nil
}

// An identity is a block device's number, a file's inode, or the place of a file to come.
type identity struct {
	device, inode uint64
	name          string
}

func identify(path string) identity {
	info, err := os.Stat(path)
	if err != nil {
		if directory := filepath.Dir(path); directory != path {
			id := identify(directory)
			id.name += "/" + filepath.Base(path)
			return id
		}
		return identity{name: path}
	}
	stat := info.Sys().(*syscall.Stat_t)
	if info.Mode().Type() == fs.ModeDevice {
		return identity{device: stat.Rdev}
	}
	return identity{device: stat.Dev, inode: stat.Ino}
}

// A member is a volume on its way into a set.
type member struct {
	Volume
	file               *blockdev.File // nil if it is yet to be created, or has failed
	formatted, created bool
	err                error
}

type set []member

func examineSet(volumes []Volume, access blockdev.Access) (set, error) {
	if err := CheckDistinct(volumes); err != nil {
		return nil, err
	}
	s := make(set, len(volumes))
	for i, v := range volumes {
		s[i].Volume = v
	}
	s.each(examineTimeout, func(m member) (_ member, err error) {
		if m.file, err = m.openExisting(access); errors.Is(err, blockdev.ErrInUse) && len(volumes) > 1 {
			m.file, err = m.awaitRelease(access, err)
		}
		if m.file == nil {
			return m, err
		}
		if len(volumes) > 1 && m.file.Size() > 0 {
			m.Capacity = 0
		}
		m.formatted, err = m.examine(m.file)
		return m, err
	})
	err := cmp.Or(s.verdict(), s.checkNewFiles())
	var formatted set
	for _, m := range s {
		if m.formatted {
			formatted = append(formatted, m)
		}
	}
	if err == nil && len(formatted) > 1 {
		err = pagecache.CheckSet(formatted.members())
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// awaitRelease is for a volume that is in use. If it holds a store, an earlier server may be
// about to let it go, or may never do so because it hangs. That is then a failure, not a refusal.
func (v Volume) awaitRelease(access blockdev.Access, inUse error) (*blockdev.File, error) {
	file, err := v.Open(blockdev.Peek)
	if err != nil {
		return nil, inUse
	}
	_, err = pagecache.Capacity(file)
	if _ = file.Close(); errors.Is(err, pagecache.ErrNoStore) {
		return nil, inUse
	}
	for began := time.Now(); time.Since(began) < releaseTimeout; time.Sleep(releaseTimeout / 20) {
		if file, err = v.openExisting(access); !errors.Is(err, blockdev.ErrInUse) {
			return file, err
		}
	}
	return nil, errors.New(inUse.Error())
}

// checkNewFiles refuses to size several files by the free space of one file system.
func (s set) checkNewFiles() error {
	first := map[uint64]string{}
	for _, m := range s {
		if m.file != nil || m.err != nil || m.Capacity != 0 {
			continue
		}
		directory, err := os.Stat(filepath.Dir(m.filePath()))
		if err != nil {
			continue // It is lost.
		}
		fileSystem := directory.Sys().(*syscall.Stat_t).Dev
		if other, shared := first[fileSystem]; shared {
			return fmt.Errorf("%s and %s would be new files on one file system; nothing was changed; give their size with --disk-capacity", other, m.Path)
		}
		first[fileSystem] = m.Path
	}
	return nil
}

// each runs a step on all members that have not failed, at once. One whose step hangs is
// left to it, with its file.
func (s set) each(timeout time.Duration, step func(member) (member, error)) {
	var steps sync.WaitGroup
	for i, m := range s {
		if m.err != nil {
			continue
		}
		steps.Go(func() {
			done := make(chan member, 1)
			go func() {
				next, err := step(m)
				if err != nil {
					set{next}.close()
					next = member{Volume: m.Volume, err: err}
				}
				done <- next
			}()
			select {
			case s[i] = <-done:
			case <-time.After(timeout):
				s[i] = member{Volume: m.Volume, err: fmt.Errorf("%s has not answered for %v", m.Path, timeout)}
			}
		})
	}
	steps.Wait()
}

// verdict returns the refusals, or all failures if no member is left.
func (s set) verdict() error {
	var refusals, failures []error
	for _, m := range s {
		if isRefusal(m.err) {
			refusals = append(refusals, m.err)
		} else if m.err != nil {
			failures = append(failures, m.err)
		}
	}
	if len(failures) == len(s) {
		return errors.Join(failures...)
	}
	return errors.Join(refusals...)
}

func (s set) members() []pagecache.Member {
	members := make([]pagecache.Member, len(s))
	for i, m := range s {
		if members[i] = (pagecache.Member{Name: m.Path, Err: m.err}); m.file != nil {
			members[i].Device = m.file
		}
	}
	return members
}

func (s set) close() {
	for _, m := range s {
		if m.file != nil {
			_ = m.file.Close() // Whatever was written has been flushed.
		}
	}
}
