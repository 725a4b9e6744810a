package textfile

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// Rewrite replaces a file, whole or not at all, with the text that compose
// returns. Two rewrites in one directory take turns. The file keeps its owner and
// mode. A new one can be read by its owner, and by the group of a setgid directory.
func Rewrite(path string, compose func() (string, error)) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	directory, err := os.Open(filepath.Dir(path))
	if errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("the directory %s does not exist; make it, or correct the path", filepath.Dir(path))
	} else if err != nil {
		return err
	}
	defer directory.Close()
	if err := syscall.Flock(int(directory.Fd()), syscall.LOCK_EX); err != nil {
		return err
	}
	text, err := compose()
	if err != nil {
		return err
	}

	next, err := os.CreateTemp(directory.Name(), "."+filepath.Base(path))
	if err != nil {
		return fmt.Errorf("%s cannot be changed, as its directory cannot be written: %w", path, errors.Unwrap(err))
	}
	defer os.Remove(next.Name())
	_, err = next.WriteString(text)
	if err := errors.Join(err, inherit(next, path, directory), next.Sync(), next.Close()); err != nil {
		return err
	}
	if err := os.Rename(next.Name(), path); err != nil {
		return err
	}
	return directory.Sync()
}

func inherit(next *os.File, path string, directory *os.File) error {
	if old, err := os.Stat(path); err == nil {
		owner := old.Sys().(*syscall.Stat_t)
		return errors.Join(next.Chown(int(owner.Uid), int(owner.Gid)), next.Chmod(old.Mode().Perm()))
	}
	parent, err := directory.Stat()
	if err == nil && parent.Mode()&os.ModeSetgid != 0 {
		return next.Chmod(0o640)
	}
	return err
}
