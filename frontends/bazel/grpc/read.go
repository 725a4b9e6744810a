package grpc

import (
	"errors"
	"fmt"
	"io"

	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/rpc"
	"rackcache/frontends/bazel/internal/wire"
	"rackcache/pagecache"
)

const (
	// dataField is that of both ReadResponse and WriteRequest.
	dataField = 10
	// maxDataPrefixBytes is the field's tag and length.
	maxDataPrefixBytes = 8
)

func (c call) read() error {
	r := &bytestream.ReadRequest{}
	if err := c.receive(func(message []byte) error { return decode(message, r) }); err != nil {
		return err
	}
	offset, limit := r.GetReadOffset(), r.GetReadLimit()
	wanted, err := parseResource(r.GetResourceName(), forRead)
	switch {
	case err != nil:
		return err
	case offset < 0 || offset > wanted.digest.Size:
		return status.Errorf(codes.OutOfRange, "read_offset %d lies outside a blob of %d bytes", offset, wanted.digest.Size)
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
	if wanted.zstd {
		_, err = c.cache.Compress(dataSender{c.Call}, blob, offset)
		return lostIsMissing(err)
	}
	length := blob.Size() - offset
	if limit > 0 {
		length = min(length, limit)
	}
	return lostIsMissing(c.sendRange(blob, offset, length))
}

func (c call) sendRange(blob *pagecache.Object, offset, length int64) error {
	reader := blob.NewReader(offset, length)
	defer reader.Close()
	for prefix := [maxDataPrefixBytes]byte{}; ; {
		chunk, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := c.SendChunk(wire.AppendLength(prefix[:0], dataField, len(chunk.Bytes)), chunk); err != nil {
			return err
		}
	}
}

// A dataSender makes a ReadResponse of each Write.
type dataSender struct{ call *rpc.Call }

func (s dataSender) Write(p []byte) (int, error) {
	message := rpc.NewMessage(maxDataPrefixBytes + len(p))
	*message = wire.AppendBytes(*message, dataField, p)
	return len(p), s.call.Send(message)
}

// lostIsMissing has a client make a damaged blob anew, instead of asking again.
func lostIsMissing(err error) error {
	if errors.Is(err, pagecache.ErrLost) {
		return fmt.Errorf("%w: %w", pagecache.ErrNotFound, err)
	}
	return err
}
