package blockdev_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"rackcache/blockdev"
	"rackcache/blockdev/testbed"
)

const size = 32 * testbed.MiB

func newFile(t *testing.T, size int64) string {
	path := filepath.Join(t.TempDir(), "disk")
	testbed.Must(t, testbed.NewFile(path, size))
	return path
}

func open(t *testing.T, path string, access blockdev.Access) *blockdev.File {
	t.Helper()
	file, err := blockdev.Open(path, access)
	testbed.Must(t, err)
	t.Cleanup(func() { _ = file.Close() })
	return file
}

func TestEveryKindOfDevice(t *testing.T) {
	kinds := map[string]func(*testing.T) blockdev.Device{
		"file": func(t *testing.T) blockdev.Device { return open(t, newFile(t, size), blockdev.ReadWrite) },
		"memory": func(t *testing.T) blockdev.Device {
			memory, err := blockdev.NewMemory(size)
			testbed.Must(t, err)
			return memory
		},
	}
	for _, sectorBytes := range []int{512, 4096} {
		kinds[fmt.Sprint("sectors of ", sectorBytes)] = func(t *testing.T) blockdev.Device {
			loop, _ := testbed.Loop(t, size, sectorBytes)
			file := open(t, loop, blockdev.ReadWrite)
			if !file.IsDirect() || !file.IsBlockDevice() {
				t.Error("it is not a block device with direct I/O")
			}
			return file
		}
	}
	for name, newDevice := range kinds {
		t.Run(name, func(t *testing.T) {
			device := newDevice(t)
			written, read := blockdev.NewBuffer(8192), blockdev.NewBuffer(8192)
			copy(written, testbed.Content(1, len(written)))
			testbed.Must(t, errors.Join(device.Write(written, size-8192), device.Flush(), device.Read(read, size-8192)))
			if !bytes.Equal(read, written) || device.Size() != size {
				t.Error("the bytes came back changed")
			}
			for _, err := range []error{device.Write(written, 512), device.Read(read[:100], 0), device.Read(read[1:4097], 0)} {
				if !errors.Is(err, blockdev.ErrMisaligned) {
					t.Errorf("misaligned I/O gave %v", err)
				}
			}
			if device.Write(written, size-4096) == nil {
				t.Error("a write past the end succeeded")
			}
			testbed.Must(t, device.Close())
			if device.Read(read, 0) == nil {
				t.Error("a read after Close succeeded")
			}
		})
	}
}

func refused(t *testing.T, path string, access blockdev.Access, words string) {
	t.Helper()
	if _, err := blockdev.Open(path, access); !errors.Is(err, blockdev.ErrInUse) || !strings.Contains(err.Error(), words) {
		t.Fatalf("%s: got %v, want it in use with %q", path, err, words)
	}
}

func TestOneWriterAtATime(t *testing.T) {
	path := newFile(t, size)
	writer := open(t, path, blockdev.ReadWrite)
	refused(t, path, blockdev.ReadWrite, "another process")
	refused(t, path, blockdev.ReadOnly, "another process")
	open(t, path, blockdev.Peek)
	testbed.Must(t, writer.Close())
	open(t, path, blockdev.ReadOnly)
	refused(t, path, blockdev.ReadWrite, "another process")
}

func TestDevicesInUseAreRefused(t *testing.T) {
	loop, file := testbed.Loop(t, size, 512)
	refused(t, file, blockdev.ReadWrite, "backs "+loop)
	writer := open(t, loop, blockdev.ReadWrite)
	refused(t, loop, blockdev.ReadWrite, "another process")
	testbed.Must(t, writer.Close())

	mountPoint := t.TempDir()
	testbed.Run(t, "mkfs.ext4", "-q", loop)
	testbed.Run(t, "mount", loop, mountPoint)
	defer testbed.Run(t, "umount", mountPoint)
	refused(t, loop, blockdev.ReadWrite, "mounted on "+mountPoint)
}

func holds(t *testing.T, path, want string) {
	t.Helper()
	got, err := blockdev.Contents(open(t, path, blockdev.Peek))
	if err != nil || !strings.Contains(got, want) || (got == "") != (want == "") {
		t.Fatalf("got %q and %v, want %q", got, err, want)
	}
}

func TestContentsThatRealToolsMake(t *testing.T) {
	for want, script := range map[string]string{
		"ext4": "mkfs.ext4 -q $0",
		"XFS":  "mkfs.xfs -q $0",
		"swap": "mkswap $0",
		"GPT":  "sfdisk -q --no-reread --no-tell-kernel $0 <<<'label: gpt'",
		"MBR":  "sfdisk -q --no-reread --no-tell-kernel $0 <<<'label: dos'",
		"LVM":  "pvcreate --devices $0 $0",
		"LUKS": "cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 $0 - <<<secret",
	} {
		t.Run(want, func(t *testing.T) {
			testbed.NeedTools(t, strings.Fields(script)[0])
			loop, _ := testbed.Loop(t, 320*testbed.MiB, 512)
			testbed.Run(t, "bash", "-c", script, loop)
			holds(t, loop, want)
		})
	}
}

func TestContentsByTheirBytes(t *testing.T) {
	const raid = "\xfc\x4e\x2b\xa9"
	for _, c := range []struct {
		want, bytes  string
		offset, size int64
	}{
		{"", "", 0, size},
		{"", strings.Repeat("\xff", 8192), 4096, size},
		{"RAID", raid, 4096, size},
		{"RAID", raid, size - 8192, size},
		{"RAID", raid, size - 65536, size},
		{"unknown kind", "x", size/2 + 1, size},
		{"unknown kind", "my notes", 0, 8},
		{"unknown kind", "x", 8*testbed.GiB - 1, 8 * testbed.GiB},
	} {
		path := newFile(t, c.size)
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		testbed.Must(t, err)
		_, err = file.WriteAt([]byte(c.bytes), c.offset)
		testbed.Must(t, errors.Join(err, file.Close()))
		holds(t, path, c.want)
	}
}
