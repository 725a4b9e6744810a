package importer

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sys/unix"

	"rackcache/origin/casblob"
)

// A reader opens files without changing their access times, which are all that bazel-remote
// knows of their use when it starts.
type reader struct {
	warn   func(message string)
	warned sync.Once
}

func (r *reader) open(path string, flags int) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOATIME|flags, 0)
	if !errors.Is(err, unix.EPERM) {
		return file, err
	}
	// Only the owner and root may ask for that.
	if file, err = os.OpenFile(path, os.O_RDONLY|flags, 0); err == nil {
		r.warned.Do(func() {
			r.warn(path + " is another user's, so reading it may change its access time; to keep those times, run this as that user or as root")
		})
	}
	return file, err
}

// ofFile makes an error of the file system one that costs only its file.
func ofFile(err error) error {
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		err = failure.Err // The warning has the path.
	}
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ESTALE):
		return errVanished
	case errors.Is(err, casblob.ErrInvalid):
		return fmt.Errorf("%w: %w", errDamaged, err)
	}
	return fmt.Errorf("%w: %w", errUnreadable, err)
}

// A content is an open entry, after any header. Its errors are those that settle counts.
type content struct {
	file *os.File
	// The content lies from start to end.
	start, end int64
	// header is zero for a file without one.
	header casblob.Header
}

func (r *reader) openContent(e *entry) (*content, error) {
	// A link or a pipe may have taken the file's place since it was listed.
	file, err := r.open(e.path(), unix.O_NOFOLLOW|unix.O_NONBLOCK)
	if err != nil {
		return nil, ofFile(err)
	}
	c := &content{file: file, end: e.fileBytes}
	if err := c.check(e); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

func (c *content) check(e *entry) error {
	if !e.isBlob() { // No hash would show that only its start was read.
		if info, err := c.file.Stat(); err != nil {
			return ofFile(err)
		} else if e.fileBytes == 0 || info.Size() != e.fileBytes {
			return fmt.Errorf("%w: it is empty, or still being written", errDamaged)
		}
	}
	if !e.hasHeader {
		return nil
	}
	header, err := casblob.ReadHeader(c.file, e.fileBytes)
	if err != nil {
		return ofFile(err)
	} else if header.PlainBytes != e.plainBytes {
		return fmt.Errorf("%w: its header says %d bytes", errDamaged, header.PlainBytes)
	}
	c.header, c.start = header, header.Offsets[0]
	return nil
}

func (c *content) close() { _ = c.file.Close() } // It was only read.

// ReadAt implements io.ReaderAt, for offsets in the file. It is never asked for more than the file had.
func (c *content) ReadAt(p []byte, offset int64) (int, error) {
	n, err := c.file.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		return n, fmt.Errorf("%w: it has shrunk", errDamaged)
	} else if err != nil {
		return n, ofFile(err)
	}
	return n, nil
}

func (c *content) section(start, end int64) *io.SectionReader {
	return io.NewSectionReader(c, start, end-start)
}

// decoders take the widest window that a box does.
var decoders = sync.Pool{New: func() any {
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(8<<20))
	if err != nil {
		panic(err) // The options are constants.
	}
	return decoder
}}

// copyPlain writes the plain form of a section, which must come to exactly plainBytes.
func (c *content) copyPlain(w io.Writer, section io.Reader, plainBytes int64) error {
	if c.header.Compressed {
		decoder := decoders.Get().(*zstd.Decoder)
		defer decoders.Put(decoder)
		if err := decoder.Reset(section); err != nil {
			return err
		}
		section = decoder
	}
	switch copied, err := io.Copy(w, io.LimitReader(section, plainBytes+1)); {
	case errors.Is(err, errUnreadable), errors.Is(err, errVanished):
		return err
	case err != nil:
		return fmt.Errorf("%w: %w", errDamaged, err)
	case copied != plainBytes:
		return fmt.Errorf("%w: it does not hold as many bytes as its header says", errDamaged)
	}
	return nil
}
