package rpc

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"

	"rackcache/frontends/server"
)

// pieceBytes of a message are taken from the transport at a time.
const pieceBytes = 64 << 10

// transportStream is the part of grpc-go's own stream that lets a message be
// read in pieces. RecvMsg would hold each whole, at its client's pace.
type transportStream interface {
	ReadMessageHeader(header []byte) error
	Read(n int) (mem.BufferSlice, error)
	WriteStatus(*status.Status) error
}

// A Call is one RPC. Only Abort may be called from another goroutine.
type Call struct {
	// Login is for the access log.
	Login string

	stream    grpc.ServerStream
	transport transportStream

	prefix [5]byte
	piece  mem.Reader
	unread int // of the message, beyond piece

	received, sent int64
	replies        *budget
	reserved       func() // gives back the room for a reply, if there is any

	// waits goes up before and after each wait for the client.
	waits        atomic.Int64
	stallTimeout time.Duration
	watchdog     atomic.Pointer[time.Timer]
}

func (s *Server) begin(stream grpc.ServerStream) *Call {
	c := &Call{stream: stream, replies: &s.replies, stallTimeout: s.options.StallTimeout}
	c.transport = grpc.ServerTransportStreamFromContext(stream.Context()).(transportStream)
	c.watch(0)
	return c
}

// watch ends the call once a single wait has lasted from one look to the next.
func (c *Call) watch(seen int64) {
	c.watchdog.Store(time.AfterFunc(c.stallTimeout, func() {
		switch waits := c.waits.Load(); {
		case c.Context().Err() != nil:
		case waits == seen && waits%2 == 1:
			c.Abort(codes.DeadlineExceeded, fmt.Sprintf("the client made no progress for %v", c.stallTimeout))
		default:
			c.watch(waits)
		}
	}))
}

func (c *Call) end() {
	c.watchdog.Load().Stop()
	_ = c.piece.Close()
	if c.reserved != nil {
		c.reserved()
	}
}

// Context ends with the call.
func (c *Call) Context() context.Context { return c.stream.Context() }

// Abort ends the call, and so any wait of its handler for the client.
func (c *Call) Abort(code codes.Code, message string) {
	_ = c.transport.WriteStatus(status.New(code, message)) // It fails only for a call that is over.
}

// Next begins the next message, whose bytes come from Read, and returns its size.
// The one before must have been read whole. After the last it returns io.EOF.
func (c *Call) Next() (size int64, err error) {
	c.waits.Add(1)
	err = c.transport.ReadMessageHeader(c.prefix[:])
	c.waits.Add(1)
	size = int64(binary.BigEndian.Uint32(c.prefix[1:]))
	switch {
	case errors.Is(err, io.EOF):
		return 0, io.EOF
	case err != nil:
		return 0, cutOff(err)
	case c.prefix[0] != 0:
		return 0, status.Error(codes.Unimplemented, "messages cannot be compressed; compress blobs with zstd instead")
	case size > server.MaxMessageBytes:
		return 0, status.Errorf(codes.ResourceExhausted, "a message of %d bytes; the limit is %d", size, server.MaxMessageBytes)
	}
	c.unread = int(size)
	c.received += size
	return size, nil
}

// Read reads the message that Next began. It returns io.EOF only after all of it.
func (c *Call) Read(p []byte) (int, error) {
	if c.piece.Remaining() == 0 {
		if c.unread == 0 {
			return 0, io.EOF
		}
		c.waits.Add(1)
		piece, err := c.transport.Read(min(c.unread, pieceBytes))
		c.waits.Add(1)
		if err != nil {
			return 0, cutOff(err)
		}
		c.unread -= piece.Len()
		c.piece.Reset(piece)
		piece.Free()
	}
	return c.piece.Read(p)
}

// cutOff keeps the cause as text alone, since it may be io.EOF.
func cutOff(cause error) error { return fmt.Errorf("%w: %s", server.ErrCutOff, cause.Error()) }
