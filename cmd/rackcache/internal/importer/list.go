package importer

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"rackcache/frontends/bazel"
)

// A kind is what the files of a folder hold.
type kind uint8

const (
	blobs kind = iota
	actionResults
	// opaqueResults are values of the action cache that bazel-remote did not check.
	opaqueResults
)

// A folder holds entries, by themselves or in folders named by the hash's first two digits.
type folder struct {
	path string
	kind kind
	// suffixed says that a name goes on after the hash, as bazel-remote's have since its version 2.
	suffixed bool
	// usedIsModified says that a use sets the modification time, as Bazel does. bazel-remote goes by the access time.
	usedIsModified bool
}

// folders are all that a cache directory may have. Bazel keeps BLAKE3 apart from the other functions.
var folders = []folder{
	{"cas.v2", blobs, true, false}, {"ac.v2", actionResults, true, false}, {"raw.v2", opaqueResults, true, false},
	{"cas", blobs, false, true}, {"ac", actionResults, false, true}, {"raw", opaqueResults, false, true},
	{"blake3/cas", blobs, false, true}, {"blake3/ac", actionResults, false, true},
}

// An entry is a file, as it was when it was listed.
type entry struct {
	folder *folder
	name   string
	// hash is the start of name.
	hash                  string
	fileBytes, plainBytes int64
	// used and modified are Unix nanoseconds.
	used, modified int64
	// hasHeader says that the file is in the form that package casblob reads.
	hasHeader bool
	// older is the next newest file of the same action result.
	older *entry
}

func (e *entry) path() string { return filepath.Join(e.folder.path, e.name) }
func (e *entry) isBlob() bool { return e.folder.kind == blobs }

// isLarge says that the file is streamed, and not part of a batch.
func (e *entry) isLarge() bool { return max(e.fileBytes, e.plainBytes) > batchBytes }

// parseName returns the hash in a file's name, and for a blob with a header, its plain size.
//
//	<hash>                        Bazel, and version 1 of bazel-remote
//	<hash>-<random>               a result
//	<hash>-<random>.v1            a plain blob
//	<hash>-<plain size>-<random>  a blob with a header
func (f *folder) parseName(name string) (hash string, plainBytes int64, ok bool) {
	hash, suffix, suffixed := strings.Cut(name, "-")
	if _, err := bazel.ParseHash(bazel.Guessed, hash); err != nil || suffixed != f.suffixed {
		return "", 0, false
	}
	if !suffixed {
		return hash, 0, true
	}
	random, isPlain := strings.CutSuffix(suffix, ".v1")
	if size, rest, sized := strings.Cut(random, "-"); sized {
		parsed, err := strconv.ParseUint(size, 10, 63)
		if random, plainBytes = rest, int64(parsed); err != nil || parsed == 0 {
			return "", 0, false
		}
	} else if f.kind == blobs && !isPlain {
		return "", 0, false
	}
	if random == "" || strings.ContainsFunc(random, isNotAlphanumeric) {
		return "", 0, false
	}
	if isPlain || f.kind != blobs {
		plainBytes = 0
	}
	return hash, plainBytes, true
}

func isNotAlphanumeric(c rune) bool {
	return (c < '0' || c > '9') && (c < 'a' || c > 'z') && (c < 'A' || c > 'Z')
}

func isShard(name string) bool { return len(name) == 2 && strings.Trim(name, "0123456789abcdef") == "" }

// findFolders returns those that a directory has, with their whole paths.
func findFolders(directory string) (found []folder, err error) {
	if info, err := os.Stat(directory); err != nil {
		return nil, err
	} else if !info.IsDir() {
		return nil, fmt.Errorf("%s is not a directory; name bazel-remote's --dir, or Bazel's --disk_cache", directory)
	}
	for _, f := range folders {
		f.path = filepath.Join(directory, f.path)
		if info, err := os.Stat(f.path); err == nil && info.IsDir() {
			found = append(found, f)
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR) {
			return nil, err
		}
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("%s has no folder cas.v2, ac.v2, cas or ac; name bazel-remote's --dir, or Bazel's --disk_cache", directory)
	}
	// Only this folder tells version 1 of bazel-remote from Bazel.
	if slices.ContainsFunc(found, func(f folder) bool { return f.kind == opaqueResults && !f.suffixed }) {
		for n := range found {
			found[n].usedIsModified = false
		}
	}
	return found, nil
}

// list returns every entry, in no order. It opens none, so their times are those from before the import.
func (i *Import) list(ctx context.Context) ([]*entry, error) {
	var mu sync.Mutex
	var all []*entry
	for level, isTop := i.folders, true; len(level) > 0; isTop = false {
		var below []folder
		listers, listing := errgroup.WithContext(ctx)
		listers.SetLimit(i.options.Parallel)
		for n := range level {
			f := &level[n]
			listers.Go(func() error {
				entries, shards, err := i.listFolder(listing, f, isTop)
				mu.Lock()
				defer mu.Unlock()
				all, below = append(all, entries...), append(below, shards...)
				return err
			})
		}
		if err := listers.Wait(); err != nil {
			return nil, err
		}
		level = below
	}
	return all, nil
}

func (i *Import) listFolder(ctx context.Context, f *folder, isTop bool) (entries []*entry, shards []folder, err error) {
	directory, err := i.files.open(f.path, unix.O_DIRECTORY)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil, nil
	} else if err != nil {
		return nil, nil, err
	}
	defer directory.Close()
	names, err := directory.Readdirnames(0)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, nil, err
	}
	for _, name := range names {
		if ctx.Err() != nil {
			return nil, nil, ctx.Err()
		}
		if isTop && isShard(name) {
			shard := *f
			shard.path = filepath.Join(f.path, name)
			if info, err := os.Stat(shard.path); err != nil || info.IsDir() {
				shards = append(shards, shard)
				continue
			}
		}
		if e := i.listFile(directory, f, name); e != nil {
			entries = append(entries, e)
		}
	}
	return entries, shards, nil
}

// listFile counts a file, and returns nil unless it is still to be sent.
func (i *Import) listFile(directory *os.File, f *folder, name string) *entry {
	var stat unix.Stat_t
	hash, plainBytes, ok := f.parseName(name)
	// A link is not followed, or whoever may write to the directory could publish any file that we may read.
	err := unix.Fstatat(int(directory.Fd()), name, &stat, unix.AT_SYMLINK_NOFOLLOW)
	if !ok || err == nil && stat.Mode&unix.S_IFMT != unix.S_IFREG {
		i.update(func(r *Report) { r.Ignored++ })
		return nil
	}
	e := &entry{folder: f, name: name, hash: hash, fileBytes: stat.Size, plainBytes: plainBytes, hasHeader: plainBytes > 0, used: stat.Atim.Nano(), modified: stat.Mtim.Nano()}
	if !e.hasHeader {
		e.plainBytes = e.fileBytes
	}
	if f.usedIsModified {
		e.used = e.modified
	}
	i.update(func(r *Report) { r.countsOf(e).Found, r.FoundBytes = r.countsOf(e).Found+1, r.FoundBytes+e.fileBytes })
	switch {
	case err != nil:
		_ = i.settle(e, ofFile(err))
	case e.plainBytes > i.box.maxBlobBytes:
		_ = i.settle(e, fmt.Errorf("%w: it holds %d bytes, and the limit is %d", errTooLarge, e.plainBytes, i.box.maxBlobBytes))
	default:
		return e
	}
	return nil
}
