package gocache

import (
	"errors"
	"os"
	"path/filepath"

	"golang.org/x/sys/windows"
)

// lockShared locks a file in the directory, as Windows cannot lock the directory itself.
func lockShared(directory string) (*os.File, error) {
	lock, err := os.OpenFile(filepath.Join(directory, "lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := lockFirstByte(lock, 0); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

func lockFirstByte(lock *os.File, flags uint32) error {
	return windows.LockFileEx(windows.Handle(lock.Fd()), flags, 0, 1, 0, new(windows.Overlapped))
}

// tryLockAlone gives up the shared lock, which Windows cannot upgrade, and takes an
// exclusive one unless another helper has a lock.
func tryLockAlone(lock *os.File) bool {
	return windows.UnlockFileEx(windows.Handle(lock.Fd()), 0, 1, 0, new(windows.Overlapped)) == nil &&
		lockFirstByte(lock, windows.LOCKFILE_EXCLUSIVE_LOCK|windows.LOCKFILE_FAIL_IMMEDIATELY) == nil
}

// replace keeps a file that is open elsewhere, which Windows cannot replace. That one
// serves as well: it is the same output, or an earlier result of the same action.
func replace(from, to string) error {
	err := os.Rename(from, to)
	if err == nil {
		return nil
	}
	if _, absent := os.Stat(to); absent != nil {
		return err
	}
	return os.Remove(from)
}
