// Package volume owns the way from an operator's path to a formatted device, or
// a set of them. It formats nothing that holds data unless it is forced to.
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
	// blank file, or else 80% of the free space. An existing store grows to a larger one.
	Capacity int64
}

// Provision claims the volume for serving. It formats only a file that it creates, or
// a blank file or device. A store whose device or file has grown is given all of it.
func (v Volume) Provision(logger *slog.Logger) (*blockdev.File, error) {
	members, err := ProvisionSet([]Volume{v}, logger)
	if err != nil {
		return nil, err
	}
	return members[0].Device.(*blockdev.File), nil
}

// examine refuses a volume that cannot be served as it is asked for. It only reads.
func (v Volume) examine(file *blockdev.File) (formatted bool, err error) {
	geometry, err := pagecache.ReadGeometry(file)
	switch {
	case errors.Is(err, pagecache.ErrNoStore):
		if err = refuseData(file); err == nil {
			_, err = v.chooseCapacity(file)
		}
		return false, err
	case err != nil:
		return false, refuseStore(file, err)
	}
	_, err = v.grownCapacity(file, geometry)
	return true, err
}

// provision takes a file that was examined, or creates one for nil.
func (v Volume) provision(existing *blockdev.File, logger *slog.Logger) (*blockdev.File, error) {
	return v.prepare(existing, func(file *blockdev.File) error {
		if !file.IsDirect() {
			logger.Warn("the file system refuses O_DIRECT; going on through the kernel's cache", "path", file.Path())
		}
		geometry, err := pagecache.ReadGeometry(file)
		if errors.Is(err, pagecache.ErrNoStore) {
			logger.Info("formatting a new store", "path", file.Path())
			return v.format(file)
		} else if err != nil {
			return refuseStore(file, err)
		}
		return v.adopt(file, geometry, logger)
	})
}

// Format makes an empty store. Without force it refuses a volume that is not
// blank; one that is in use it always refuses.
func (v Volume) Format(force bool) (*blockdev.File, error) {
	existing, err := v.openExisting(blockdev.ReadWrite)
	if err != nil {
		return nil, err
	}
	return v.prepare(existing, func(file *blockdev.File) error {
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

// openExisting returns no file and no error for one that may be created.
func (v Volume) openExisting(access blockdev.Access) (*blockdev.File, error) {
	if v.Capacity != 0 && v.Capacity < pagecache.MinCapacity {
		return nil, refuse("a capacity of %s is too small; the least is %s", size(v.Capacity), size(pagecache.MinCapacity))
	}
	path := v.filePath()
	file, err := blockdev.Open(path, access)
	if errors.Is(err, fs.ErrNotExist) {
		// A file under /dev would quietly fill RAM in place of a mistyped device.
		if absolute, _ := filepath.Abs(path); v.Kind == Block || isDeviceName(absolute) {
			return nil, fmt.Errorf("there is no block device %s; %s", path, pathAdvice(path, "lsblk lists those that there are"))
		}
		return nil, v.checkNewFile()
	} else if err != nil {
		return nil, err
	}
	if file.IsBlockDevice() && file.Size() == 0 {
		return nil, errors.Join(fmt.Errorf("%s has a size of 0, as a dead drive can", path), file.Close())
	}
	if err := v.checkKind(file); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// checkNewFile makes no directory, since a missing one may be a missing mount.
func (v Volume) checkNewFile() error {
	directory := filepath.Dir(v.filePath())
	free, err := blockdev.FreeSpace(directory)
	if errors.Is(err, fs.ErrNotExist) {
		return missingDirectory(fmt.Sprintf("the directory %s does not exist; %s", directory, pathAdvice(v.Path, "make or mount it, or correct the path")))
	}
	if wanted := max(v.Capacity, pagecache.MinCapacity); err == nil && wanted > free {
		return refuseRoom(v.filePath(), free, wanted)
	}
	return err
}

type missingDirectory string

func (m missingDirectory) Error() string { return string(m) }
func (missingDirectory) Unwrap() error   { return fs.ErrNotExist }

func pathAdvice(path, otherwise string) string {
	if strings.Contains(path, ",/") || strings.Contains(path, " /") {
		return "for several paths, repeat the flag or write a list"
	}
	return otherwise
}

func refuseRoom(path string, available, wanted int64) error {
	return refuse("%s has room for %s, too little for a store of %s; nothing was changed; give a smaller capacity, or another path", path, size(available), size(wanted))
}

// prepare works on the file, which it creates if there is none. On failure it closes the
// file, and removes one that it created.
func (v Volume) prepare(existing *blockdev.File, work func(*blockdev.File) error) (file *blockdev.File, err error) {
	if file = existing; existing == nil {
		if file, err = blockdev.Create(v.filePath()); err != nil {
			return nil, err
		}
	}
	if err = work(file); err != nil {
		if _ = file.Close(); existing == nil {
			_ = os.Remove(file.Path())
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
		return refuse("%s is not a block device, but the disk kind is %q", v.Path, v.Kind)
	case v.Kind == FileSystem && file.IsBlockDevice():
		return refuse("%s is a block device, but the disk kind is %q", v.Path, v.Kind)
	}
	return nil
}

// grownCapacity returns the capacity that an existing store is to have. It refuses to shrink one.
func (v Volume) grownCapacity(file *blockdev.File, store pagecache.Geometry) (int64, error) {
	switch {
	case file.IsBlockDevice() && file.Size() < store.Capacity:
		return 0, refuse("%s has shrunk to %s, and holds a store of %s; nothing was changed; "+
			"give it its size back, or start empty with: rackcache format --force %s", file.Path(), size(file.Size()), size(store.Capacity), file.Path())
	// The setting that a store was made with stays valid after the store has grown.
	case v.Capacity != 0 && v.Capacity < store.Capacity && v.Capacity != store.FirstCapacity:
		return 0, refuse("%s holds a store of %s (%d bytes), which cannot shrink to the %s asked for; nothing was changed; "+
			"leave the capacity unset to keep it, or start empty with: rackcache format --force --disk-capacity %d %s",
			file.Path(), size(store.Capacity), store.Capacity, size(v.Capacity), v.Capacity, file.Path())
	case v.Capacity > store.Capacity:
		return v.chooseCapacity(file)
	// Of a block device, a capacity that is set leaves the rest out on purpose.
	case file.Size() > store.Capacity+store.SpareBytes && (v.Capacity == 0 || !file.IsBlockDevice()):
		return file.Size(), nil
	}
	return store.Capacity, nil
}

func (v Volume) adopt(file *blockdev.File, store pagecache.Geometry, logger *slog.Logger) error {
	capacity, err := v.grownCapacity(file, store)
	if err != nil {
		return err
	}
	if file.Size() < store.Capacity {
		logger.Warn("the store's file was cut short; a store cannot shrink, so the file gets its size back, and objects in the lost part are misses",
			"path", file.Path(), "bytes", file.Size(), "capacity", store.Capacity)
	}
	if !file.IsBlockDevice() && (file.Size() < capacity || capacity > store.Capacity) {
		if err := file.Grow(capacity); err != nil {
			return err
		}
	}
	if capacity == store.Capacity {
		return nil
	}
	logger.Info("the store grows", "path", file.Path(), "from", size(store.Capacity), "to", size(capacity))
	return pagecache.Grow(file, capacity)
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
		return 0, refuseRoom(file.Path(), available, max(capacity, pagecache.MinCapacity))
	}
	return capacity, nil
}

func refuseData(file *blockdev.File) error {
	contents, err := blockdev.Contents(file)
	if err != nil || contents == "" {
		return err
	}
	return refuse("%s holds %s; nothing was changed; if it may be destroyed, run: rackcache format --force %s",
		file.Path(), contents, file.Path())
}

func refuseStore(file *blockdev.File, cause error) error {
	if _, unreadable := errors.AsType[*fs.PathError](cause); unreadable {
		return cause
	}
	advice := "to start empty, run"
	if errors.Is(cause, pagecache.ErrVersion) {
		advice = "use a newer build, or to start empty, run"
	}
	return fmt.Errorf("%s: %w; nothing was changed; %s: rackcache format --force %s", file.Path(), cause, advice, file.Path())
}

func size(bytes int64) string { return humanize.IBytes(uint64(bytes)) }
