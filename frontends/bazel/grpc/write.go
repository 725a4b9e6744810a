package grpc

import (
	"context"
	"errors"
	"fmt"
	"io"

	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/rpc"
	"rackcache/frontends/bazel/internal/wire"
	"rackcache/frontends/internal/failure"
)

const (
	// committedField is that of WriteResponse.
	committedField = 1
	// alreadyCompressed is the committed size of a zstd upload that was not needed.
	alreadyCompressed = -1
)

func (c call) write() error {
	stream := writeStreams.Get().(*writeStream)
	defer writeStreams.Put(stream)
	if err := stream.open(c.Call); err != nil {
		return err
	}
	committed, err := c.receiveBlob(stream)
	if err != nil {
		return err
	}
	reply := rpc.NewMessage(16)
	*reply = wire.AppendInt(*reply, committedField, committed)
	return c.Send(reply)
}

func (c call) receiveBlob(stream *writeStream) (committed int64, err error) {
	r, err := c.parseResource(stream.name, forWrite)
	switch limit := c.cache.MaxBlobBytes(); {
	case err != nil:
		return 0, err
	case r.digest.Size > limit:
		return 0, fmt.Errorf("%w blob of %d bytes: the limit is %d, half the largest device", bazel.ErrInvalid, r.digest.Size, limit)
	case stream.offset < 0 || stream.offset > r.digest.Size:
		return 0, fmt.Errorf("%w write_offset %d: it lies outside a blob of %d bytes", bazel.ErrInvalid, stream.offset, r.digest.Size)
	}
	held := c.cache.Holds(r.digest)
	switch {
	case held && r.zstd:
		return alreadyCompressed, nil
	case held:
		return r.digest.Size, nil
	}
	if err := c.Expect(r.digest.Size - stream.offset); err != nil {
		return 0, err
	}
	if stream.finished && stream.offset == 0 {
		return c.receiveWhole(stream, r)
	}
	return c.receiveResumably(stream, r)
}

func errBeyond(offset, kept int64) error {
	if kept == 0 { // It may have gone since the client asked. Bazel starts over only on a code that it retries.
		return status.Errorf(codes.Aborted, "write_offset %d: nothing of this upload is kept; ask QueryWriteStatus", offset)
	}
	return fmt.Errorf("%w write_offset %d: only %d bytes of this upload are kept; ask QueryWriteStatus", bazel.ErrInvalid, offset, kept)
}

func (c call) receiveWhole(stream *writeStream, r resource) (committed int64, err error) {
	upload := c.cache.NewUpload(r.digest)
	defer upload.Close()
	if r.zstd {
		err = upload.ReadZstd(stream)
	} else {
		_, err = upload.ReadFrom(stream)
	}
	if err != nil {
		return 0, err
	}
	return stream.offset, upload.Commit()
}

func (c call) receiveResumably(stream *writeStream, r resource) (committed int64, err error) {
	p, err := c.partials.claim(partialKey{c.Store.Tenant(), stream.name}, c.Call)
	if err != nil {
		return 0, err
	}
	keep := false
	defer func() { c.partials.release(p, keep) }()
	if stream.offset == 0 {
		p.restart(c.cache.NewUpload(r.digest))
	}
	kept := p.size.Load()
	if stream.offset > kept {
		keep = true
		return 0, errBeyond(stream.offset, kept)
	}
	p.upload.Resume(c.cache)

	// The call before may have gone on after the client asked where to resume.
	if r.zstd {
		err = p.upload.ResumeZstd(stream, stream.offset, p.size.Store)
		if errors.Is(err, io.ErrUnexpectedEOF) && !errors.Is(err, failure.ErrCutOff) && !stream.finished {
			return suspend(p, &keep, nil) // The client has paused inside a frame.
		}
	} else if _, err = io.CopyN(io.Discard, stream, kept-stream.offset); err == nil || errors.Is(err, io.EOF) {
		_, err = p.upload.ReadFrom(countingReader{stream, p})
	}
	switch size := p.upload.Size(); {
	case err != nil && !errors.Is(err, failure.ErrCutOff) && (!r.zstd || !errors.Is(err, context.Canceled)):
		return 0, err
	case size < r.digest.Size && (err != nil || !stream.finished) || r.zstd && err != nil:
		return suspend(p, &keep, err)
	case r.zstd:
		return stream.offset, p.upload.Commit()
	default: // A client that is told that all its bytes are here sends no finish_write.
		return size, p.upload.Commit()
	}
}

func suspend(p *partial, keep *bool, cause error) (committed int64, err error) {
	err = p.upload.Suspend()
	*keep = err == nil
	return p.upload.Size(), errors.Join(cause, err)
}

// A countingReader lets QueryWriteStatus see an upload's progress.
type countingReader struct {
	source  io.Reader
	partial *partial
}

func (r countingReader) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	r.partial.size.Add(int64(n))
	return n, err
}

// queryWriteStatus reports an unknown upload as empty. The specification says
// NOT_FOUND, which Bazel takes for a failure.
func (c call) queryWriteStatus(message []byte) (rpc.Message, error) {
	query := &bytestream.QueryWriteStatusRequest{}
	if err := c.decode(message, query); err != nil {
		return nil, err
	}
	r, err := c.parseResource(query.GetResourceName(), forWrite)
	if err != nil {
		return nil, err
	}
	if c.cache.Holds(r.digest) {
		return rpc.Encode(&bytestream.QueryWriteStatusResponse{CommittedSize: r.digest.Size, Complete: true})
	}
	c.AwaitRoom(r.digest.Size)
	// Bazel takes the full size for success, but the blob is not verified yet.
	kept := min(c.partials.size(partialKey{c.Store.Tenant(), query.GetResourceName()}), max(r.digest.Size-1, 0))
	return rpc.Encode(&bytestream.QueryWriteStatusResponse{CommittedSize: kept})
}
