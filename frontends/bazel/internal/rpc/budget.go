package rpc

import (
	"context"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
)

// grpc-go queues a whole reply however little its client takes, so long ones need
// room. One connection cannot have it all.
const (
	freeReplyBytes       = 160 << 10
	allReplyBytes        = 24 << 20
	connectionReplyBytes = 6 << 20
	replyPatience        = 20 * time.Second
)

type budget struct {
	mu           sync.Mutex // guards the fields below
	total        int64
	byConnection map[string]int64
	freed        chan struct{} // closed when there may be room again
}

// Reserve waits for room for a reply of about that size, before it is built.
func (c *Call) Reserve(bytes int64) error {
	if bytes <= freeReplyBytes {
		return nil
	}
	client, _ := peer.FromContext(c.Context())
	connection, b := client.Addr.String(), c.replies
	bytes = min(bytes, connectionReplyBytes)
	ctx, cancel := context.WithTimeout(c.Context(), replyPatience)
	defer cancel()
	for freed := b.take(connection, bytes); freed != nil; freed = b.take(connection, bytes) {
		select {
		case <-freed:
		case <-ctx.Done():
			return status.Error(codes.ResourceExhausted, "too many long replies are waiting for their clients")
		}
	}
	c.reserved = func() { b.give(connection, bytes) }
	return nil
}

// take returns nil, or else what to wait for.
func (b *budget) take(connection string, bytes int64) <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.freed == nil {
		b.byConnection, b.freed = map[string]int64{}, make(chan struct{})
	}
	if b.total+bytes > allReplyBytes || b.byConnection[connection]+bytes > connectionReplyBytes {
		return b.freed
	}
	b.total += bytes
	b.byConnection[connection] += bytes
	return nil
}

func (b *budget) give(connection string, bytes int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.total -= bytes
	if b.byConnection[connection] -= bytes; b.byConnection[connection] == 0 {
		delete(b.byConnection, connection)
	}
	close(b.freed)
	b.freed = make(chan struct{})
}
