package volume_test

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
	"rackcache/pagecache/volume"
)

const size = 16 * testbed.MiB

var key = pagecache.NewNamespace("test").Key([]byte("key"))

// visit serves a volume for a moment. It reports whether the last visit's object was there.
func visit(t *testing.T, v volume.Volume) (kept bool, log string) {
	t.Helper()
	var lines strings.Builder
	file, err := v.Provision(slog.New(slog.NewTextHandler(&lines, nil)))
	testbed.Must(t, err)
	store, err := pagecache.Open(file, pagecache.Options{})
	testbed.Must(t, err)
	_, kept = store.Size(key)
	testbed.Must(t, store.Put(key, nil, []byte("value")))
	testbed.Must(t, store.Close())
	return kept, lines.String()
}

// refuses checks that neither serving nor an unforced format changes a byte.
func refuses(t *testing.T, v volume.Volume, words string) {
	t.Helper()
	before, _ := os.ReadFile(v.Path)
	_, err := v.Provision(slog.New(slog.DiscardHandler))
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want it to say %q", err, words)
	}
	if _, err := v.Format(false); err == nil {
		t.Fatal("it was formatted")
	}
	if after, _ := os.ReadFile(v.Path); !bytes.Equal(before, after) {
		t.Fatal("it was changed")
	}
}

func TestAStoreKeepsItsCapacity(t *testing.T) {
	directory := t.TempDir()
	path := filepath.Join(directory, volume.FileName)
	visit(t, volume.Volume{Path: directory, Capacity: size})
	refuses(t, volume.Volume{Path: path, Kind: volume.Block}, "not a block device")
	if kept, _ := visit(t, volume.Volume{Path: path}); !kept {
		t.Fatal("the object is gone")
	}

	file, err := volume.Volume{Path: path, Capacity: 2 * size}.Format(true)
	testbed.Must(t, err)
	testbed.Must(t, file.Close())
	if kept, _ := visit(t, volume.Volume{Path: path, Capacity: 2 * size}); kept {
		t.Fatal("the object outlived a format")
	}
	refuses(t, volume.Volume{Path: path, Capacity: size}, "holds a store of 32 MiB")
}

func TestAStoreGrowsAndNeverShrinks(t *testing.T) {
	loop, file := testbed.Loop(t, 2*size, 4096)
	resize := func(bytes int64) {
		testbed.Must(t, os.Truncate(file, bytes))
		testbed.Run(t, "losetup", "--set-capacity", loop)
	}
	grows := func(v volume.Volume, want bool) {
		t.Helper()
		if kept, log := visit(t, v); !kept || strings.Contains(log, "the store grows") != want {
			t.Fatal(kept, log)
		}
	}
	visit(t, volume.Volume{Path: loop, Capacity: size})
	grows(volume.Volume{Path: loop}, false) // The rest was left out on purpose.
	grows(volume.Volume{Path: loop, Capacity: size * 3 / 2}, true)
	resize(3 * size)
	grows(volume.Volume{Path: loop, Capacity: size}, false)
	grows(volume.Volume{Path: loop}, true)
	refuses(t, volume.Volume{Path: loop, Capacity: 2 * size}, "cannot shrink")
	resize(2 * size)
	refuses(t, volume.Volume{Path: loop}, "has shrunk")
}

func TestADeadOrHeldMemberIsLostAndTheRestStart(t *testing.T) {
	dead, file := testbed.Loop(t, size, 4096)
	testbed.Must(t, os.Truncate(file, 0))
	testbed.Run(t, "losetup", "--set-capacity", dead)
	held, discard := volume.Volume{Path: t.TempDir(), Capacity: size}, slog.New(slog.DiscardHandler)
	holder, err := held.Provision(discard)
	testbed.Must(t, err)
	defer holder.Close()
	members, err := volume.ProvisionSet([]volume.Volume{{Path: dead}, held, {Path: t.TempDir(), Capacity: size}}, discard)
	if err != nil || members[0].Err == nil || members[1].Err == nil {
		t.Fatalf("got %+v and %v", members, err)
	}
	testbed.Must(t, members[2].Device.Close())
}

func TestARefusedSetLeavesNoFiles(t *testing.T) {
	directory := t.TempDir()
	for _, capacities := range [][2]int64{{0, 0}, {size, 1 << 47}} {
		_, err := volume.ProvisionSet([]volume.Volume{{Path: directory + "/a", Capacity: capacities[0]}, {Path: directory + "/b", Capacity: capacities[1]}}, slog.New(slog.DiscardHandler))
		if left, _ := os.ReadDir(directory); err == nil || len(left) > 0 {
			t.Fatalf("got %v, and %v are left", err, left)
		}
	}
}

func TestMistypedPaths(t *testing.T) {
	notes := filepath.Join(t.TempDir(), "notes")
	testbed.Must(t, os.WriteFile(notes, []byte("my notes"), 0o600))
	refuses(t, volume.Volume{Path: notes, Capacity: size}, "data of an unknown kind")
	refuses(t, volume.Volume{Path: notes + "2", Kind: volume.Block}, "no block device")
	refuses(t, volume.Volume{Path: notes + "2", Capacity: 1 << 47}, "too little")
	refuses(t, volume.Volume{Path: notes + "2", Capacity: 1000}, "too small")
	if _, err := os.Stat(notes + "2"); err == nil {
		t.Fatal("a file was left behind")
	}
}

func TestAnUnknownVersionIsRefusedUntouched(t *testing.T) {
	v := volume.Volume{Path: filepath.Join(t.TempDir(), "store"), Capacity: size}
	visit(t, v)
	image, err := os.ReadFile(v.Path)
	testbed.Must(t, err)
	image[16] = 99
	binary.LittleEndian.PutUint32(image[4092:], crc32.Checksum(image[:4092], crc32.MakeTable(crc32.Castagnoli)))
	testbed.Must(t, os.WriteFile(v.Path, image, 0o600))
	refuses(t, v, "found version 99")
}

func TestATruncatedFileIsGrownAgain(t *testing.T) {
	v := volume.Volume{Path: filepath.Join(t.TempDir(), "store"), Capacity: size}
	visit(t, v)
	testbed.Must(t, os.Truncate(v.Path, size/2))
	if kept, log := visit(t, v); !kept || !strings.Contains(log, "cut short") {
		t.Fatal(kept, log)
	}
}

func TestAFileSystemMadeOverAStoreIsRefused(t *testing.T) {
	loop, _ := testbed.Loop(t, size, 4096)
	v := volume.Volume{Path: loop}
	visit(t, v)
	testbed.Run(t, "mkswap", loop)
	refuses(t, v, "swap space")
}

func TestWithoutDirectIOItGoesOnBuffered(t *testing.T) {
	if os.Geteuid() != 0 {
		testbed.Lacks(t, "root, to mount a ramfs")
	}
	directory := t.TempDir()
	testbed.Run(t, "mount", "-t", "ramfs", "none", directory)
	defer testbed.Run(t, "umount", directory)
	v := volume.Volume{Path: filepath.Join(directory, "store")}
	testbed.Must(t, testbed.NewFile(v.Path, size))
	visit(t, v)
	if kept, log := visit(t, v); !kept || !strings.Contains(log, "refuses O_DIRECT") {
		t.Fatal(kept, log)
	}
}
