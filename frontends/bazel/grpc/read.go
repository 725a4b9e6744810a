package grpc

import (
	"cmp"
	"fmt"

	"google.golang.org/genproto/googleapis/bytestream"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/rpc"
	"rackcache/frontends/bazel/internal/wire"
	"rackcache/frontends/internal/failure"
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
	var reader *pagecache.Reader
	if wanted.zstd {
		reader = blob.NewZstdReader(offset)
	} else {
		reader = blob.NewReader(offset, min(blob.Size()-offset, cmp.Or(limit, blob.Size())))
	}
	defer reader.Close()
	return failure.OfRead(c.sendAll(reader))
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
