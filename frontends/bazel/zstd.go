package bazel

import (
	"bytes"
	"io"

	"rackcache/frontends/bazel/internal/compression"
	"rackcache/frontends/internal/failure"
	"rackcache/origin"
	"rackcache/pagecache"
)

// keptFrames passes a client's frames to the store as they are decoded.
type keptFrames struct {
	writer *origin.Writer // nil unless frames are being kept
	// room is what the writer still takes. Below zero, some frames were left out.
	room int64
	// whole says that the frames are a complete stream of all the upload's bytes.
	whole bool
}

func (k *keptFrames) Write(p []byte) (int, error) {
	if k.room -= int64(len(p)); k.room < 0 || k.writer == nil {
		return len(p), nil
	}
	return k.writer.Write(p)
}

// ReadZstd is ReadFrom for a compressed stream from a client, which is stored as it is.
// Decompression stops as soon as it passes the digest's size.
func (u *Upload) ReadZstd(client io.Reader) error {
	return u.ResumeZstd(client, u.size, func(int64) {})
}

// ResumeZstd is ReadZstd for a stream that starts at a plain offset of at most Size. It
// tells progress of each new Size.
func (u *Upload) ResumeZstd(client io.Reader, offset int64, progress func(size int64)) error {
	if u.writer != nil && u.writer.Err() != nil {
		return u.writer.Err()
	}
	size := u.digest.Size
	if size != pagecache.UnknownSize {
		size -= offset
	}
	return compression.Decompress(u.cache.store.Context(), u.cache.memory, client, size, func(stream *compression.Stream) error {
		return u.receiveZstd(stream, u.size-offset, progress)
	})
}

// WriteZstd is Write for whole frames.
func (u *Upload) WriteZstd(frames []byte) error {
	return compression.DecompressNow(u.cache.store.Context(), u.cache.memory, bytes.NewReader(frames), func(stream *compression.Stream) error {
		return u.receiveZstd(stream, 0, func(int64) {})
	})
}

// receiveZstd keeps the frames of a stream that is the whole blob, if the store takes them.
// Of any other, the store compresses the plain bytes anew. It skips those that it has.
func (u *Upload) receiveZstd(stream *compression.Stream, skip int64, progress func(size int64)) error {
	if err := u.stopKeepingFrames(); err != nil {
		return err
	}
	var sink io.Writer = duplicateSink{u}
	if u.writer != nil {
		sink = u
		u.writer.SetCompression(pagecache.CompressAlways)
		if room := u.writer.KeepZstd(); room > 0 {
			u.frames = keptFrames{writer: u.writer, room: room}
			stream.Frames = &u.frames
		}
	}
	err := stream.EachBlock(func(plain []byte) (err error) {
		had := min(skip, int64(len(plain)))
		if skip -= had; u.frames.writer != nil && u.frames.room >= 0 {
			err = u.note(plain)
		} else {
			_, err = sink.Write(plain[had:])
		}
		progress(u.size)
		return err
	})
	u.frames.whole = err == nil && u.frames.room >= 0
	return err
}

// stopKeepingFrames turns the frames that were kept into plain bytes of a new writer, so that
// more can follow: a stream that was cut cannot be continued by another.
func (u *Upload) stopKeepingFrames() error {
	if u.frames.writer == nil {
		return nil
	}
	u.frames = keptFrames{}
	received, err := u.writer.FinishZstd(u.size)
	if err != nil {
		return err
	}
	defer received.Close()
	reader := received.NewReader(0, u.size)
	defer reader.Close()
	// Hashing them again makes sure that the digest is that of what is stored.
	u.writer, u.hash, u.size = u.cache.store.NewWriter(u.digest.Size), u.digest.newHash(), 0
	u.writer.SetCompression(pagecache.CompressAlways)
	_, err = reader.WriteTo(u)
	return failure.OfRead(err)
}
