package grpc

import (
	"fmt"

	"google.golang.org/genproto/googleapis/bytestream"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/compression"
	"rackcache/frontends/bazel/internal/rpc"
	"rackcache/frontends/bazel/internal/wire"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/pagecache"
)

const (
	// dataField is that of both ReadResponse and WriteRequest.
	dataField = 10
	// maxDataPrefixBytes is the field's tag and length.
	maxDataPrefixBytes = 8
	// maxChunkBytes is the most that the store lends at a time.
	maxChunkBytes = 512 << 10
	// pieceBytes make a small reply even if zstd adds to them.
	pieceBytes = rpc.SmallReplyBytes - 64
)

func (c call) read() error {
	r := &bytestream.ReadRequest{}
	if err := c.Receive(func(message []byte) error { return decode(message, r) }); err != nil {
		return err
	}
	offset, limit := r.GetReadOffset(), r.GetReadLimit()
	wanted, err := parseResource(r.GetResourceName(), forRead)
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

	blob, err := c.cache.OpenBlob(c.Context(), wanted.digest)
	if err != nil {
		return err
	}
	defer blob.Close()
	end := blob.Size()
	if limit > 0 {
		end = offset + min(end-offset, limit)
	}
	if wanted.zstd && offset == end {
		return c.sendCompressed(pagecache.Chunk{})
	}
	send := call.sendPlain
	if wanted.zstd {
		send = call.sendCompressed
	}
	return failure.OfRead(c.sendRange(blob, offset, end, send))
}

// sendRange sends whole extents while there is memory for them, and small pieces otherwise.
func (c call) sendRange(blob *pagecache.Object, offset, end int64, send func(call, pagecache.Chunk) error) error {
	var reader *pagecache.Reader // It reads ahead, so it is open only while there is memory.
	stopReading := func() {
		if reader != nil {
			_, reader = reader.Close(), nil
		}
	}
	defer stopReading()
	for offset < end {
		var chunk pagecache.Chunk
		var err error
		if c.TryReserve(min(end-offset, maxChunkBytes)) {
			if reader == nil {
				reader = blob.NewReader(offset, end-offset)
			}
			chunk, err = reader.Next()
		} else {
			stopReading()
			chunk, err = blob.View(offset, min(end-offset, pieceBytes))
		}
		if err != nil {
			return err
		}
		offset += int64(len(chunk.Bytes))
		if err := send(c, chunk); err != nil {
			return err
		}
	}
	return nil
}

func (c call) sendPlain(chunk pagecache.Chunk) error {
	var prefix [maxDataPrefixBytes]byte
	return c.SendChunk(wire.AppendLength(prefix[:0], dataField, len(chunk.Bytes)), chunk)
}

func (c call) sendCompressed(chunk pagecache.Chunk) error {
	frames := rpc.NewMessage(compression.MaxFramesBytes(len(chunk.Bytes)))
	*frames = compression.AppendFrames(*frames, chunk.Bytes)
	chunk.Release()
	message := rpc.NewMessage(maxDataPrefixBytes + len(*frames))
	*message = wire.AppendBytes(*message, dataField, *frames)
	budget.Scratch.Put(frames)
	return c.Send(message)
}
