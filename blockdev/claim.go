package blockdev

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// ErrInUse reports a device or file that is mounted or held by someone else.
var ErrInUse = errors.New("in use")

// claim completes what O_EXCL does for a block device. A loop device and its
// file are the same bytes, so a claim on either must exclude the other.
func (f *File) claim(info fs.FileInfo, access Access) error {
	if access == Peek {
		return nil
	}
	if !f.block {
		if loop := loopDeviceOver(info); loop != "" && access == ReadWrite {
			return fmt.Errorf("%s is %w: it backs %s", f.Path(), ErrInUse, loop)
		}
		return lock(f.file, access)
	}
	backing, err := os.Open(backingFile(sysfsDirectory(info)))
	if err != nil {
		return nil //nolint:nilerr // Not a loop device, or its file is out of our sight.
	}
	f.backing = backing
	return lock(backing, access)
}

func lock(file *os.File, access Access) error {
	how := unix.LOCK_SH
	if access == ReadWrite {
		how = unix.LOCK_EX
	}
	err := unix.Flock(int(file.Fd()), how|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("%s is %w: another process holds it", file.Name(), ErrInUse)
	}
	if err != nil {
		return &fs.PathError{Op: "lock", Path: file.Name(), Err: err}
	}
	return nil
}

func deviceNumber(info fs.FileInfo) string {
	number := info.Sys().(*syscall.Stat_t).Rdev
	return fmt.Sprintf("%d:%d", unix.Major(number), unix.Minor(number))
}

func sysfsDirectory(info fs.FileInfo) string { return "/sys/dev/block/" + deviceNumber(info) }

// backingFile returns "" for anything but an attached loop device.
func backingFile(sysfsDirectory string) string {
	path, _ := os.ReadFile(sysfsDirectory + "/loop/backing_file")
	return strings.TrimSuffix(string(path), "\n")
}

func loopDeviceOver(file fs.FileInfo) string {
	loops, _ := filepath.Glob("/sys/block/loop*")
	for _, loop := range loops {
		if backing, err := os.Stat(backingFile(loop)); err == nil && os.SameFile(file, backing) {
			return "/dev/" + filepath.Base(loop)
		}
	}
	return ""
}

// describeHolder says, as well as it can tell, why the kernel refused a claim.
func describeHolder(info fs.FileInfo) string {
	mounts, _ := os.ReadFile("/proc/self/mountinfo")
	for line := range strings.Lines(string(mounts)) {
		if fields := strings.Fields(line); len(fields) > 4 && fields[2] == deviceNumber(info) {
			return "it is mounted on " + fields[4]
		}
	}
	if holders, _ := os.ReadDir(sysfsDirectory(info) + "/holders"); len(holders) > 0 {
		return "it is part of /dev/" + holders[0].Name()
	}
	return "another process holds it, it is swap space, or one of its partitions is in use"
}
