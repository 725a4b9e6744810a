package blockdev

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"unsafe"

	"github.com/ncw/directio"
	"golang.org/x/sys/unix"
)

// Access says what an opener will do, and so whom it must keep out.
type Access int

const (
	// Peek reads, even while another process writes.
	Peek Access = iota
	// ReadOnly reads, and keeps writers out.
	ReadOnly
	// ReadWrite keeps everyone but peekers out.
	ReadWrite
)

// A File is a Device on a block device or a regular file.
type File struct {
	file    *os.File
	backing *os.File // the locked file behind a loop device, if any
	size    int64
	block   bool
	direct  bool
	queues  queues
}

// Open opens an existing block device or regular file. Unless access is Peek,
// it fails with ErrInUse if the path is mounted or held by anyone else.
func Open(path string, access Access) (*File, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	f := &File{block: isBlockDevice(info)}
	if !f.block && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is neither a block device nor a regular file", path)
	}

	flags := os.O_RDONLY
	if access == ReadWrite {
		flags = os.O_RDWR
	}
	if f.block && access != Peek {
		flags |= unix.O_EXCL // The kernel's own claim, which mounts, LVM and RAID also take.
	}
	f.file, err = directio.OpenFile(path, flags, 0)
	f.direct = err == nil
	if errors.Is(err, unix.EINVAL) {
		f.file, err = os.OpenFile(path, flags, 0)
	}
	if errors.Is(err, unix.EBUSY) || errors.Is(err, unix.ETXTBSY) {
		return nil, fmt.Errorf("%s is %w: %s", path, ErrInUse, describeHolder(info))
	}
	if err != nil {
		return nil, err
	}
	if err := errors.Join(f.claim(info, access), f.measure()); err != nil {
		_ = f.Close()
		return nil, err
	}
	if f.direct && access == ReadWrite {
		f.queues = newQueues()
	}
	return f, nil
}

// Create makes an empty regular file, which must not exist, and opens it
// ReadWrite. Grow gives it a size.
func Create(path string) (*File, error) {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(file.Close(), syncDirectory(filepath.Dir(path))); err != nil {
		return nil, err
	}
	return Open(path, ReadWrite)
}

// FreeSpace returns the bytes that an unprivileged user may still store in the
// file system that holds path.
func FreeSpace(path string) (int64, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(path, &stat); err != nil {
		return 0, &fs.PathError{Op: "statfs", Path: path, Err: err}
	}
	return int64(stat.Bavail) * stat.Bsize, nil
}

func isBlockDevice(info fs.FileInfo) bool {
	return info.Mode().Type() == fs.ModeDevice
}

func syncDirectory(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (f *File) measure() (err error) {
	if f.size, err = f.file.Seek(0, io.SeekEnd); err != nil || !f.block {
		return err
	}
	sectorBytes, err := unix.IoctlGetUint32(f.fd(), unix.BLKSSZGET)
	if err != nil {
		return f.failed("get sector size of", err)
	}
	if sectorBytes > Alignment {
		return fmt.Errorf("%s has %d-byte sectors; the largest supported is %d", f.Path(), sectorBytes, Alignment)
	}
	return nil
}

func (f *File) fd() int { return int(f.file.Fd()) }

func (f *File) failed(op string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: f.Path(), Err: err}
}

// Path returns the path that the file was opened by.
func (f *File) Path() string { return f.file.Name() }

// IsBlockDevice tells a block device from a regular file.
func (f *File) IsBlockDevice() bool { return f.block }

// IsDirect is false where the file system refused O_DIRECT, so that I/O goes
// through the kernel's cache.
func (f *File) IsDirect() bool { return f.direct }

// Size implements Device.
func (f *File) Size() int64 { return f.size }

// Read implements Device. The last sector of a file that ends inside it is
// completed with zeros, so that every byte of such a file can be examined.
func (f *File) Read(p []byte, offset int64) error {
	if err := CheckTransfer(p, offset, AlignUp(f.size)); err != nil {
		return f.failed("read", err)
	}
	// Whatever goes wrong there goes wrong here too, and gets its proper error.
	if n, taken, _ := f.queues.do(opRead, f.fd(), p, offset); taken && n == len(p) {
		return nil
	}
	n, err := f.file.ReadAt(p, offset)
	if err != nil && offset+int64(n) == f.size {
		clear(p[n:])
		return nil
	}
	if errors.Is(err, io.EOF) {
		return f.failed("read", io.ErrUnexpectedEOF)
	}
	return err
}

// Write implements Device.
func (f *File) Write(p []byte, offset int64) error {
	if err := CheckTransfer(p, offset, f.size); err != nil {
		return f.failed("write", err)
	}
	n, _, err := f.queues.do(opWrite, f.fd(), p, offset)
	if err != nil || n == len(p) {
		return f.failed("write", err)
	}
	_, err = f.file.WriteAt(p[n:], offset+int64(n))
	return err
}

// Flush implements Device.
func (f *File) Flush() error {
	// The kernel reports a loss only once, so a flush that failed is not tried again.
	_, taken, err := f.queues.do(opFlush, f.fd(), nil, 0)
	if !taken {
		err = unix.Fdatasync(f.fd())
	}
	return f.failed("flush", err)
}

// Grow preallocates a regular file up to size bytes, so that the log never
// meets a full file system. It must not run beside other calls.
func (f *File) Grow(size int64) error {
	err := unix.Fallocate(f.fd(), 0, 0, size)
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = f.file.Truncate(max(size, f.size))
	}
	if err != nil {
		_ = f.file.Truncate(f.size) // Give back what a failed fallocate did take.
		return f.failed(fmt.Sprintf("allocate %d bytes for", size), err)
	}
	f.size = max(size, f.size)
	return f.file.Sync()
}

// Discard gives up the whole content. A regular file becomes empty. A block
// device is trimmed if it can be, and its ends, where signatures live, are
// zeroed either way. It must not run beside other calls.
func (f *File) Discard() error {
	if !f.block {
		f.size = 0
		return f.file.Truncate(0)
	}
	size := AlignDown(f.size)
	whole := [2]uint64{0, uint64(size)}
	_, _, _ = unix.Syscall(unix.SYS_IOCTL, f.file.Fd(), unix.BLKDISCARD, uintptr(unsafe.Pointer(&whole)))

	zeros := NewBuffer(int(min(size, signatureZoneBytes)))
	return errors.Join(f.Write(zeros, 0), f.Write(zeros, size-int64(len(zeros))), f.Flush())
}

// Close releases the file and every claim on it.
func (f *File) Close() error {
	f.queues.close()
	if f.backing != nil {
		_ = f.backing.Close() // Opened only for its lock.
	}
	return f.file.Close()
}
