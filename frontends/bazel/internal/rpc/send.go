package rpc

import (
	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"rackcache/frontends/server"
	"rackcache/pagecache"
)

// minLoanBytes are worth lending to the transport instead of copying.
const minLoanBytes = 32 << 10

// codec passes on what is encoded already, and leaves the rest to the stock codec.
type codec struct{ encoding.CodecV2 }

func newCodec() codec { return codec{encoding.GetCodecV2(protocodec.Name)} }

func (c codec) Marshal(message any) (mem.BufferSlice, error) {
	if encoded, ok := message.(mem.BufferSlice); ok {
		return encoded, nil
	}
	return c.CodecV2.Marshal(message)
}

// A Message is an encoded message in memory from server.Scratch.
type Message = *[]byte

// NewMessage returns an empty message with that much room, to append to.
func NewMessage(room int) Message {
	message := server.Scratch.Get(room)
	*message = (*message)[:0]
	return message
}

// Encode returns a generated message as a Message.
func Encode(generated proto.Message) (message Message, err error) {
	message = NewMessage(proto.Size(generated))
	*message, err = proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(*message, generated)
	return message, err
}

// Send sends a message, and takes it over. A long one first needs room; see Reserve.
func (c *Call) Send(message Message) error {
	if len(*message) > freeReplyBytes && c.reserved == nil {
		if err := c.Reserve(int64(len(*message))); err != nil {
			return err
		}
	}
	if c.reserved == nil || len(*message) <= freeReplyBytes {
		return c.send(mem.NewBuffer(message, server.Scratch))
	}
	release := c.reserved
	c.reserved = nil
	return c.send(lend(message, func() {
		server.Scratch.Put(message)
		release()
	}))
}

// SendChunk sends a message that is a prefix and then a chunk, which it takes over.
func (c *Call) SendChunk(prefix []byte, chunk pagecache.Chunk) error {
	if len(chunk.Bytes) >= minLoanBytes && chunk.OutlivesObject() {
		return c.send(mem.Copy(prefix, server.Scratch), lendChunk(chunk))
	}
	message := NewMessage(len(prefix) + len(chunk.Bytes))
	*message = append(append(*message, prefix...), chunk.Bytes...)
	chunk.Release()
	return c.Send(message)
}

func (c *Call) send(parts ...mem.Buffer) error {
	message := mem.BufferSlice(parts)
	c.sent += int64(message.Len())
	c.waits.Add(1)
	defer c.waits.Add(1)
	return c.stream.SendMsg(message)
}

func lendChunk(chunk pagecache.Chunk) mem.Buffer { return lend(&chunk.Bytes, chunk.Release) }
