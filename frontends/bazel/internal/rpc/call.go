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

	"rackcache/frontends/auth"
	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
)

// callBytes are what any call costs: its goroutine's stack, its metadata and grpc-go's state.
const callBytes = 12 << 10

// transportStream is the part of grpc-go's own stream that lets a message be
// read in pieces. RecvMsg would hold each whole, at its client's pace.
type transportStream interface {
	ReadMessageHeader(header []byte) error
	Read(n int) (mem.BufferSlice, error)
	WriteStatus(*status.Status) error
}

// A Call is one RPC. Only Abort may be called from another goroutine.
type Call struct {
	// Identity is the client, and Store is that client's.
	auth.Identity
	Store origin.BoundStore
	// Memory holds what the call has of the budget, until its last reply is written.
	Memory *budget.Lease
	// Trace is told of each hit, miss and upload.
	Trace activity.Trace

	grant     auth.Grant
	stream    grpc.ServerStream
	transport transportStream

	prefix [5]byte
	piece  mem.Reader
	unread int // of the message, beyond piece
	window window

	// replies must not lead back to the stream, or the collector could not tell
	// that a dead connection's queue is gone.
	replies        *replyQueue
	reserved, turn int64 // for the next reply
	refused        bool  // by the latest TryReserve
	received, sent int64

	// waits goes up before and after each wait for the client.
	waits        atomic.Int64
	stallTimeout time.Duration
	watchdog     atomic.Pointer[time.Timer]
}

func (s *Server) begin(stream grpc.ServerStream) *Call {
	connection := connectionOf(stream.Context())
	connection.account.BeginRequest()
	connection.account.BeginTransfer()
	c := &Call{stream: stream, Memory: new(connection.account.NewLease()), stallTimeout: s.options.StallTimeout}
	c.replies = &replyQueue{memory: c.Memory, connection: connection, emptied: make(chan struct{}, 1)}
	c.transport = grpc.ServerTransportStreamFromContext(stream.Context()).(transportStream)
	c.Trace.Begin(time.Now(), s.options.AccessLog)
	c.watch(0)
	return c
}

// watch ends the call once a single wait has lasted from one look to the next.
func (c *Call) watch(seen int64) {
	c.watchdog.Store(time.AfterFunc(c.stallTimeout, func() {
		switch waits := c.waits.Load(); {
		case c.Context().Err() != nil:
		case waits == seen && waits%2 == 1:
			c.Abort(codes.DeadlineExceeded, fmt.Sprintf("the client made no progress for over %v", c.stallTimeout))
		default:
			c.watch(waits)
		}
	}))
}

func (c *Call) beginWait() {
	c.waits.Add(1)
	c.Memory.BeginClientWait()
}

func (c *Call) endWait() {
	c.waits.Add(1)
	c.Memory.EndClientWait()
}

func (c *Call) end() {
	c.watchdog.Load().Stop()
	_ = c.piece.Close()
	if c.turn > 0 {
		c.replies.connection.downloads.Release(c.turn)
	}
	c.replies.close()
	c.replies.connection.account.EndRequest()
	c.replies.connection.account.EndTransfer()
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
	c.beginWait()
	err = c.transport.ReadMessageHeader(c.prefix[:])
	c.endWait()
	c.window.consume(len(c.prefix))
	size = int64(binary.BigEndian.Uint32(c.prefix[1:]))
	switch {
	case errors.Is(err, io.EOF):
		return 0, io.EOF
	case err != nil:
		return 0, cutOff(err)
	case c.prefix[0] != 0:
		return 0, failure.BadEncoding.Errorf("messages cannot be compressed; compress blobs with zstd instead")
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
		c.widen()
		c.beginWait()
		piece, err := c.transport.Read(min(c.unread, pieceBytes))
		if c.endWait(); err != nil {
			return 0, cutOff(err)
		}
		c.window.consume(piece.Len())
		c.unread -= piece.Len()
		c.piece.Reset(piece)
		piece.Free()
	}
	return c.piece.Read(p)
}

// ErrNoRequest reports a call that ended without a message.
var ErrNoRequest = failure.Invalid.Errorf("the call has no request message")

// Receive lends the call's one request to use.
func (c *Call) Receive(use func(request []byte) error) error {
	size, err := c.Next()
	if errors.Is(err, io.EOF) {
		return ErrNoRequest
	}
	if err != nil {
		return err
	}
	if size > SmallReplyBytes { // A piece may wait in the transport, and another in a spill buffer.
		pieces := 2 * min(size, pieceBytes)
		c.Memory.Charge(pieces)
		defer c.Memory.Release(pieces)
	}
	return c.Memory.Receive(c.Context(), c, size, server.MaxMessageBytes, use)
}

// cutOff keeps the cause as text alone, since it may be io.EOF.
func cutOff(cause error) error { return fmt.Errorf("%w: %s", failure.ErrCutOff, cause.Error()) }
