//go:build unix

package gocache

import (
	"errors"
	"os"
	"syscall"
)

func lockShared(directory string) (*os.File, error) {
	lock, err := os.Open(directory)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_SH); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

// tryLockAlone makes a shared lock exclusive, unless another helper has one too.
func tryLockAlone(lock *os.File) bool {
	return syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) == nil
}

func replace(from, to string) error { return os.Rename(from, to) }
