package rpc

import (
	"math"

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

// TryReserve is Reserve for a download. If it is refused, the download goes on in
// messages of SmallReplyBytes, one at a time.
func (c *Call) TryReserve(bytes int64) bool {
	if c.replies.connection.downloads.TryAcquire(bytes) && c.reserveForTurn(bytes) {
		return true
	}
	c.beginWait()
	defer c.endWait()
	if !c.replies.awaitEmpty(c.Context()) || c.refused {
		return false
	}
	c.refused = bytes <= SmallReplyBytes || !c.replies.connection.awaitTurn(c.Context(), bytes) || !c.reserveForTurn(bytes)
	return !c.refused
}

func (c *Call) reserveForTurn(bytes int64) bool {
	if !c.Memory.TryAcquire(bytes) {
		c.replies.connection.downloads.Release(bytes)
		return false
	}
	c.reserved, c.turn, c.refused = c.reserved+bytes, bytes, false
	return true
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
	c.replies.add(heldBytes, c.turn)
	c.Memory.Release(c.reserved)
	message := mem.BufferSlice(parts)
	c.reserved, c.turn, c.sent = 0, 0, c.sent+int64(message.Len())
	c.beginWait()
	err := c.stream.SendMsg(message)
	if c.endWait(); c.Context().Err() != nil {
		// A message that is queued just after its stream was cancelled never comes back.
		c.replies.remove(math.MaxInt64)
	}
	return err
}
