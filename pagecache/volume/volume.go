// Package volume owns the way from an operator's path to a formatted device.
// It formats nothing that holds data unless it is forced to.
package volume

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/dustin/go-humanize"

	"rackcache/blockdev"
	"rackcache/pagecache"
)

// FileName is the store's name inside a directory.
const FileName = "rackcache.store"

// A Kind says what a path must be. The zero value allows either.
type Kind string

// The kinds of path.
const (
	Block      Kind = "block"
	FileSystem Kind = "fs"
)

// A Volume is a block device, a file, or a directory that holds the file.
type Volume struct {
	Path string
	Kind Kind
	// Capacity may be zero: that of the existing store, of the whole device or
	// blank file, or else 80% of the free space.
	Capacity int64
}

// Provision claims the volume for serving. It formats only a file that it
// creates, or a blank file or device.
func (v Volume) Provision(logger *slog.Logger) (*blockdev.File, error) {
	return v.claim(func(file *blockdev.File) error {
		if !file.IsDirect() {
			logger.Warn("the file system refuses O_DIRECT; going on through the kernel's cache", "path", file.Path())
		}
		capacity, err := pagecache.Capacity(file)
		if errors.Is(err, pagecache.ErrNoStore) {
			if err := refuseData(file); err != nil {
				return err
			}
			logger.Info("formatting a new store", "path", file.Path())
			return v.format(file)
		}
		if err != nil {
			return refuseStore(file, err)
		}
		return v.adopt(file, capacity, logger)
	})
}

// Format makes an empty store. Without force it refuses a volume that is not
// blank; one that is in use it always refuses.
func (v Volume) Format(force bool) (*blockdev.File, error) {
	return v.claim(func(file *blockdev.File) error {
		capacity, err := pagecache.Capacity(file)
		switch {
		case force:
		case err == nil:
			return fmt.Errorf("%s holds a rackcache store of %s; nothing was changed; to empty it, add --force",
				file.Path(), size(capacity))
		case !errors.Is(err, pagecache.ErrNoStore):
			return refuseStore(file, err)
		default:
			if err := refuseData(file); err != nil {
				return err
			}
		}
		return v.format(file)
	})
}

// Open opens an existing volume, to be examined.
func (v Volume) Open(access blockdev.Access) (*blockdev.File, error) {
	return blockdev.Open(v.filePath(), access)
}

func (v Volume) filePath() string {
	if info, err := os.Stat(v.Path); err == nil && info.IsDir() {
		return filepath.Join(v.Path, FileName)
	}
	return v.Path
}

// claim opens or creates the file and prepares it. On failure it leaves nothing behind.
func (v Volume) claim(prepare func(*blockdev.File) error) (*blockdev.File, error) {
	if v.Capacity != 0 && v.Capacity < pagecache.MinCapacity {
		return nil, fmt.Errorf("a capacity of %s is too small; the least is %s", size(v.Capacity), size(pagecache.MinCapacity))
	}
	path := v.filePath()
	file, err := blockdev.Open(path, blockdev.ReadWrite)
	create := errors.Is(err, fs.ErrNotExist)
	if create {
		// A file under /dev would quietly fill RAM in place of a mistyped device.
		if absolute, _ := filepath.Abs(path); v.Kind == Block || isDeviceName(absolute) {
			return nil, fmt.Errorf("there is no block device %s", path)
		}
		file, err = blockdev.Create(path)
	}
	if err != nil {
		return nil, err
	}
	if err = v.checkKind(file); err == nil {
		err = prepare(file)
	}
	if err != nil {
		_ = file.Close()
		if create {
			_ = os.Remove(path)
		}
		return nil, err
	}
	return file, nil
}

func isDeviceName(path string) bool {
	return strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/")
}

func (v Volume) checkKind(file *blockdev.File) error {
	switch {
	case v.Kind == Block && !file.IsBlockDevice():
		return fmt.Errorf("%s is not a block device, but the disk kind is %q", v.Path, v.Kind)
	case v.Kind == FileSystem && file.IsBlockDevice():
		return fmt.Errorf("%s is a block device, but the disk kind is %q", v.Path, v.Kind)
	}
	return nil
}

func (v Volume) adopt(file *blockdev.File, capacity int64, logger *slog.Logger) error {
	if v.Capacity != 0 && v.Capacity != capacity {
		return fmt.Errorf("%s holds a store of %s (%d bytes), not the %s asked for; nothing was changed; "+
			"leave the capacity unset to keep it, or start empty with: rackcache format --force --disk-capacity %d %s",
			file.Path(), size(capacity), capacity, size(v.Capacity), v.Capacity, file.Path())
	}
	if file.Size() >= capacity || file.IsBlockDevice() {
		return nil
	}
	logger.Warn("the store's file was cut short; objects in the lost part are misses",
		"path", file.Path(), "bytes", file.Size(), "capacity", capacity)
	return file.Grow(capacity)
}

// format settles the capacity before it destroys anything.
func (v Volume) format(file *blockdev.File) error {
	capacity, err := v.chooseCapacity(file)
	if err != nil {
		return err
	}
	if err := file.Discard(); err != nil {
		return err
	}
	if !file.IsBlockDevice() {
		if err := file.Grow(capacity); err != nil {
			return err
		}
	}
	return pagecache.Format(file, capacity)
}

func (v Volume) chooseCapacity(file *blockdev.File) (int64, error) {
	available, capacity := file.Size(), file.Size()
	if !file.IsBlockDevice() {
		free, err := blockdev.FreeSpace(file.Path())
		if err != nil {
			return 0, err
		}
		available += free
		if file.Size() < pagecache.MinCapacity {
			capacity = blockdev.AlignDown(free / 5 * 4)
		}
	}
	if v.Capacity != 0 {
		capacity = v.Capacity
	}
	if capacity > available || capacity < pagecache.MinCapacity {
		return 0, fmt.Errorf("%s has room for %s, too little for a store of %s; nothing was changed",
			file.Path(), size(available), size(max(capacity, pagecache.MinCapacity)))
	}
	return capacity, nil
}

func refuseData(file *blockdev.File) error {
	contents, err := blockdev.Contents(file)
	if err != nil || contents == "" {
		return err
	}
	return fmt.Errorf("%s holds %s; nothing was changed; if it may be destroyed, run: rackcache format --force %s",
		file.Path(), contents, file.Path())
}

func refuseStore(file *blockdev.File, cause error) error {
	advice := "to start empty, run"
	if errors.Is(cause, pagecache.ErrVersion) {
		advice = "use a newer build, or to start empty, run"
	}
	return fmt.Errorf("%s: %w; nothing was changed; %s: rackcache format --force %s", file.Path(), cause, advice, file.Path())
}

func size(bytes int64) string { return humanize.IBytes(uint64(bytes)) }
