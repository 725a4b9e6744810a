package rpc

import (
	"context"
	"math"
	"sync"
	"time"

	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"rackcache/frontends/internal/budget"
	"rackcache/pagecache"
)

const (
	// minBorrowedBytes of the store's are worth queueing as they are, instead of a copy.
	minBorrowedBytes = 32 << 10
	// grpc-go never gives back a buffer of 1 KiB or less.
	minMessageBytes = 2 << 10
	// SmallReplyBytes may always be sent, one message at a time.
	SmallReplyBytes = minMessageBytes
	// downloadQueueBytes keep a connection busy. More would only wait in the transport.
	downloadQueueBytes = 4 << 20
	// turnTimeout is how long a download waits for its turn in that queue. Those ahead of
	// it may be ones that the client will read only afterwards.
	turnTimeout = 250 * time.Millisecond
)

// codec passes on what is encoded already, and leaves the rest to the stock codec.
type codec struct{ encoding.CodecV2 }

func newCodec() codec { return codec{encoding.GetCodecV2(protocodec.Name)} }

func (c codec) Marshal(message any) (mem.BufferSlice, error) {
	if encoded, ok := message.(mem.BufferSlice); ok {
		return encoded, nil
	}
	return c.CodecV2.Marshal(message)
}

// A Message is an encoded message in memory from budget.Scratch.
type Message = *[]byte

// NewMessage returns an empty message with that much room, to append to.
func NewMessage(room int) Message {
	message := budget.Scratch.Get(max(room, minMessageBytes))
	*message = (*message)[:0]
	return message
}

// Encode returns a generated message as a Message.
func Encode(generated proto.Message) (message Message, err error) {
	message = NewMessage(proto.Size(generated))
	*message, err = proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(*message, generated)
	return message, err
}

// A replyQueue is a call's messages that the transport has yet to write. grpc-go queues
// them however little its client takes, and lets the handler return. So the call's
// lease lasts until the queue is empty.
type replyQueue struct {
	mem.NopBufferPool
	memory     *budget.Lease
	connection *connection
	emptied    chan struct{}

	mu     sync.Mutex // guards the fields below
	bytes  int64
	turn   int64 // what the call has of connection.downloads
	closed bool
}

func (q *replyQueue) add(bytes int64) {
	q.memory.Charge(bytes)
	q.connection.addQueued(bytes)
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.bytes += bytes; q.bytes == bytes {
		q.memory.BeginClientWait()
	}
}

func (q *replyQueue) remove(bytes int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if bytes = min(bytes, q.bytes); bytes == 0 {
		return
	}
	q.connection.written.Add(1)
	q.connection.addQueued(-bytes)
	q.memory.Release(bytes)
	if q.bytes -= bytes; q.bytes == 0 {
		q.memory.EndClientWait()
		q.becameEmptyLocked()
	}
}

func (q *replyQueue) becameEmptyLocked() {
	if q.turn > 0 {
		q.connection.downloads.Release(q.turn)
		q.turn = 0
	}
	if q.closed {
		q.memory.Close()
		return
	}
	select {
	case q.emptied <- struct{}{}:
	default:
	}
}

func (q *replyQueue) setTurn(bytes int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.turn = bytes
}

// Put is called by the transport for a Message that it is done with.
func (q *replyQueue) Put(message *[]byte) {
	bytes := int64(cap(*message))
	budget.Scratch.Put(message)
	q.remove(bytes)
}

func (q *replyQueue) isEmpty() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.bytes == 0
}

func (q *replyQueue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed = true; q.bytes == 0 {
		q.becameEmptyLocked()
	}
}

// Reserve waits for the memory that it takes to build the next message.
func (c *Call) Reserve(bytes int64) error {
	if bytes <= budget.SmallBytes {
		return nil
	}
	err := c.Memory.Acquire(c.Context(), bytes)
	if err == nil {
		c.reserved += bytes
	}
	return err
}

// TryReserve is Reserve for a download, which goes on in messages of SmallReplyBytes if
// it is refused. Either way it has one message queued at a time.
func (c *Call) TryReserve(bytes int64) bool {
	c.beginWait()
	defer c.endWait()
	for !c.replies.isEmpty() {
		select {
		case <-c.replies.emptied:
		case <-c.Context().Done():
			return false
		}
	}
	if bytes <= SmallReplyBytes {
		return true
	}
	downloads := c.replies.connection.downloads
	granted := downloads.TryAcquire(bytes)
	if !granted && !c.refused {
		waiting, cancel := context.WithTimeout(c.Context(), turnTimeout)
		granted = downloads.Acquire(waiting, bytes) == nil
		cancel()
	}
	if c.refused = !granted || !c.Memory.TryAcquire(bytes); !c.refused {
		c.reserved += bytes
		c.replies.setTurn(bytes)
	} else if granted {
		downloads.Release(bytes)
	}
	return !c.refused
}

// Send sends a message, and takes it over. What was reserved for it is given back.
func (c *Call) Send(message Message) error {
	return c.send(int64(cap(*message)), mem.NewBuffer(message, c.replies))
}

// SendChunk sends a message that is a prefix and then a chunk, which it takes over.
func (c *Call) SendChunk(prefix []byte, chunk pagecache.Chunk) error {
	if len(chunk.Bytes) >= minBorrowedBytes && chunk.OutlivesObject() {
		return c.sendBorrowed(prefix, chunk)
	}
	message := NewMessage(len(prefix) + len(chunk.Bytes))
	*message = append(append(*message, prefix...), chunk.Bytes...)
	chunk.Release()
	return c.Send(message)
}

func (c *Call) sendBorrowed(prefix []byte, chunk pagecache.Chunk) error {
	replies, bytes := c.replies, int64(len(chunk.Bytes))
	return c.send(bytes, mem.Copy(prefix, budget.Scratch), borrow(&chunk.Bytes, func() {
		chunk.Release()
		replies.remove(bytes)
	}))
}

func (c *Call) send(heldBytes int64, parts ...mem.Buffer) error {
	c.replies.add(heldBytes)
	c.Memory.Release(c.reserved)
	message := mem.BufferSlice(parts)
	c.reserved, c.sent = 0, c.sent+int64(message.Len())
	c.beginWait()
	err := c.stream.SendMsg(message)
	if c.endWait(); c.Context().Err() != nil {
		// A message that is queued just after its stream was cancelled never comes back.
		c.replies.remove(math.MaxInt64)
	}
	return err
}
