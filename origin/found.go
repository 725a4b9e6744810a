package origin

import (
	"bytes"
	"context"
	"errors"
	"hash/crc32"
	"io"

	"rackcache/origin/internal/bucket"
	"rackcache/origin/internal/hedge"
	"rackcache/pagecache"
)

// StreamBytes is about the RAM that a Found from a bucket holds: a connection's buffers.
const StreamBytes = 128 << 10

// A Finder is BoundStore's Open or Describe.
type Finder func(*BoundStore, context.Context, Key) (Found, error)

// A Found is an object on the device, or one that is still in a bucket. It must be closed,
// and is not safe for concurrent use.
type Found struct {
	// Local is nil for an object that is not on the device yet, or may not stay there while it is read.
	Local  *pagecache.Object
	remote *stream
}

// Size returns the object's length in bytes.
func (f Found) Size() int64 {
	if f.Local != nil {
		return f.Local.Size()
	}
	return f.remote.info.Size
}

// Meta returns the metadata. It is valid until Close, and must not be changed.
func (f Found) Meta() []byte {
	if f.Local != nil {
		return f.Local.Meta()
	}
	return f.remote.meta
}

// NewReader returns a reader of a range, which must be closed first. It may be called once.
// Bytes from a bucket come before the object is verified, but for the last of the range: that
// comes only afterwards. So a caller that gets an error must show that the reply is cut.
func (f Found) NewReader(offset, length int64) io.ReadCloser {
	if f.Local != nil {
		return f.Local.NewReader(offset, length)
	}
	f.remote.start, f.remote.offset, f.remote.end = offset, offset, offset+length
	return f.remote
}

// ReadAll returns a copy of the whole object, in place of NewReader.
func (f Found) ReadAll() ([]byte, error) {
	if f.Local != nil {
		return f.Local.AppendTo(nil)
	}
	content := make([]byte, f.Size())
	if _, err := io.ReadFull(f.NewReader(0, f.Size()), content); err != nil {
		return nil, err
	}
	return content, nil
}

// Close releases the object. It may be called again, and always returns nil.
func (f Found) Close() error {
	if f.Local != nil {
		return f.Local.Close()
	} else if f.remote != nil {
		return f.remote.Close()
	}
	return nil
}

// maxReopenings bounds how often one stream starts anew.
const maxReopenings = 2

// A stream reads a range of an object that is in a bucket: from the transfer that brings it
// to the device, or else from a body of its own. If the one fails it goes on with the other.
type stream struct {
	*read
	ctx  context.Context
	info bucket.Info
	meta []byte

	start, offset, end int64
	// sum is that of the bytes so far. A new body must have the same, as only it is verified.
	sum        uint32
	reopenings int

	transfer *transfer
	snapshot *pagecache.Object // nil while reader is of the transfer's whole
	reader   *pagecache.Reader
	readerTo int64

	body *remoteBody
}

// Read implements io.Reader.
func (s *stream) Read(p []byte) (n int, err error) {
	if s.offset == s.end {
		return 0, io.EOF
	}
	if p = p[:min(int64(len(p)), max(s.end-1-s.offset, 1))]; len(p) == 0 {
		return 0, nil
	}
	for {
		switch {
		case s.transfer != nil:
			n, err = s.readTransfer(p)
		case s.body != nil:
			n, err = s.readBody(p)
		default:
			err = errNotStored
		}
		if err == nil {
			s.offset, s.sum = s.offset+int64(n), crc32.Update(s.sum, castagnoli, p[:n])
			return n, nil
		}
		_ = s.Close()
		if s.reopenings++; s.reopenings > maxReopenings || s.ctx.Err() != nil || errors.Is(err, errDiffers) || s.reopen() != nil {
			s.reopenings = maxReopenings
			return 0, asUnavailable(err)
		}
	}
}

var errDiffers = errors.New("the bucket now has other bytes than were sent")

func (s *stream) reopen() (err error) {
	s.promised = true
	if s.body, err = s.passThrough(s.ctx); err != nil {
		return err
	}
	theirs := s.body.info
	unverified := s.mutable && theirs.CRC32C == ""
	if theirs.Size != s.info.Size || !bytes.Equal(s.body.meta, s.meta) || theirs.CRC32C != s.info.CRC32C || unverified && theirs.ETag != s.info.ETag {
		_ = s.Close()
		return hedge.ErrAbsent
	}
	return nil
}

func (s *stream) readTransfer(p []byte) (int, error) {
	last := s.offset == s.end-1
	if s.reader == nil || s.offset == s.readerTo || last {
		s.closeSnapshot()
		beyond := s.offset
		if last {
			beyond = s.info.Size
		}
		object, whole, err := s.transfer.await(s.ctx, beyond)
		if err != nil {
			return 0, err
		} else if !whole {
			s.snapshot = object
		}
		s.readerTo = min(object.Size(), s.end)
		s.reader = object.NewReader(s.offset, s.readerTo-s.offset)
	}
	return s.reader.Read(p)
}

// readBody reads the whole body, whatever the range, since nothing less can be verified.
func (s *stream) readBody(p []byte) (int, error) {
	if s.body.offset < s.offset {
		sent := crc32.New(castagnoli)
		if _, err := io.CopyN(io.Discard, s.body, s.start-s.body.offset); err != nil {
			return 0, err
		}
		if _, err := io.CopyN(sent, s.body, s.offset-s.start); err != nil {
			return 0, err
		} else if sent.Sum32() != s.sum {
			return 0, errDiffers
		}
	}
	n, err := s.body.Read(p)
	if err == nil && n > 0 && s.offset == s.end-1 {
		_, err = io.Copy(io.Discard, s.body)
	}
	return n, err
}

func (s *stream) closeSnapshot() {
	if s.reader != nil {
		_ = s.reader.Close()
	}
	if s.snapshot != nil {
		_ = s.snapshot.Close()
	}
	s.reader, s.snapshot = nil, nil
}

// Close implements io.Closer.
func (s *stream) Close() error {
	if s.closeSnapshot(); s.transfer != nil {
		s.transfer.leave()
	}
	if s.body != nil {
		s.body.close()
	}
	s.transfer, s.body = nil, nil
	return nil
}
