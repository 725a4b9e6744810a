package grpc

import (
	"cmp"
	"fmt"
	"io"

	"google.golang.org/genproto/googleapis/bytestream"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/compression"
	"rackcache/frontends/bazel/internal/rpc"
	"rackcache/frontends/bazel/internal/wire"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/origin"
	"rackcache/pagecache"
)

const (
	// dataField is that of both ReadResponse and WriteRequest.
	dataField = 10
	// maxDataPrefixBytes is the field's tag and length.
	maxDataPrefixBytes = 8
	pieceBytes         = rpc.SmallReplyBytes - maxDataPrefixBytes
)

func (c call) read() error {
	r := &bytestream.ReadRequest{}
	if err := c.Receive(func(message []byte) error { return c.decode(message, r) }); err != nil {
		return err
	}
	offset, limit := r.GetReadOffset(), r.GetReadLimit()
	wanted, err := c.parseResource(r.GetResourceName(), forRead)
	switch {
	case err != nil:
		return err
	case offset < 0 || offset > wanted.digest.Size:
		return failure.BadRange.Errorf("read_offset %d lies outside a blob of %d bytes", offset, wanted.digest.Size)
	case limit < 0:
		return fmt.Errorf("%w read_limit: %d is negative", bazel.ErrInvalid, limit)
	case limit > 0 && wanted.zstd:
		return fmt.Errorf("%w read_limit: a compressed read cannot have one", bazel.ErrInvalid)
	}

	found, err := c.cache.FindBlob(c.Context(), wanted.digest, (*origin.BoundStore).Open)
	if err != nil {
		return err
	}
	defer found.Close()
	blob, length := found.Local, min(found.Size()-offset, cmp.Or(limit, found.Size()))
	if blob == nil {
		return c.sendArriving(found.NewReader(offset, length), length, wanted.zstd)
	}
	var reader *pagecache.Reader
	if wanted.zstd {
		reader = blob.NewZstdReader(offset)
	} else {
		reader = blob.NewReader(offset, length)
	}
	defer reader.Close()
	return c.cache.OfRead(c.sendAll(reader))
}

// sendAll sends whole extents while there is memory for them, and small pieces otherwise.
func (c call) sendAll(reader *pagecache.Reader) error {
	for !reader.Done() {
		var chunk pagecache.Chunk
		var err error
		if c.TryReserve(min(max(reader.Left(), 1), pagecache.MaxChunkBytes)) {
			chunk, err = reader.Next()
		} else {
			chunk, err = reader.NextSmall(pieceBytes)
		}
		if err != nil {
			return err
		}
		var prefix [maxDataPrefixBytes]byte
		if err := c.SendChunk(wire.AppendLength(prefix[:0], dataField, len(chunk.Bytes)), chunk); err != nil {
			return err
		}
	}
	return nil
}

// arrivingBytes of a blob that is still in a bucket make one message.
const arrivingBytes = compression.MaxRawFrameBytes

// sendArriving is sendAll for a blob whose bytes cannot be borrowed from the store. As
// zstd it is only framed, since it may be compressed on its way to the device.
func (c call) sendArriving(blob io.Reader, length int64, zstd bool) error {
	if err := c.Memory.Acquire(c.Context(), origin.StreamBytes+arrivingBytes); err != nil {
		return err
	}
	buffer := budget.Scratch.Get(arrivingBytes)
	defer budget.Scratch.Put(buffer)
	var piece []byte
	// Even nothing is one frame.
	for empty := zstd; empty || length > 0 || len(piece) > 0; empty = false {
		if len(piece) == 0 { // No turn is held during the wait for a bucket.
			piece = (*buffer)[:min(length, arrivingBytes)]
			if _, err := io.ReadFull(blob, piece); err != nil {
				return err
			}
			length -= int64(len(piece))
		}
		n, frame := len(piece), []byte(nil)
		if !c.TryReserve(int64(n) + compression.RawFrameHeaderBytes) {
			n = min(n, pieceBytes-compression.RawFrameHeaderBytes)
		}
		if zstd {
			frame = compression.RawFrameHeader(n)
		}
		prefix := append(wire.AppendLength(nil, dataField, len(frame)+n), frame...)
		if err := c.SendChunk(prefix, pagecache.Chunk{Bytes: piece[:n]}); err != nil {
			return err
		}
		piece = piece[n:]
	}
	return nil
}
