package rpc

import (
	"context"
	"sync"

	"google.golang.org/grpc/mem"

	"rackcache/frontends/internal/budget"
)

// A replyQueue is a call's messages that the transport has yet to write. grpc-go queues
// them however little its client takes, and lets the handler return. So the call's
// lease lasts until the queue is empty.
type replyQueue struct {
	mem.NopBufferPool
	memory     *budget.Lease
	connection *connection
	emptied    chan struct{}

	mu    sync.Mutex // guards the fields below
	bytes int64
	// turns is the part of connection.downloads that the messages have.
	// INVARIANT: turns <= bytes.
	turns  int64
	closed bool
}

// add counts a message, and takes over the turn that it was given, if any.
func (q *replyQueue) add(bytes, turn int64) {
	q.memory.Charge(bytes)
	q.connection.addQueued(bytes)
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.bytes += bytes; q.bytes == bytes {
		q.memory.BeginClientWait()
	}
	q.setTurnsLocked(q.turns + turn)
}

func (q *replyQueue) setTurnsLocked(turns int64) {
	if q.turns = min(turns, q.bytes); turns > q.turns {
		q.connection.downloads.Release(turns - q.turns)
	}
}

func (q *replyQueue) remove(bytes int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if bytes = min(bytes, q.bytes); bytes == 0 {
		return
	}
	if q.bytes -= bytes; q.turns > 0 {
		q.connection.turnsEnded.Add(1)
	}
	q.setTurnsLocked(q.turns)
	q.connection.written.Add(1)
	q.connection.addQueued(-bytes)
	if q.bytes == 0 {
		q.memory.EndClientWait()
	}
	if q.bytes == 0 && q.closed {
		q.memory.Close()
		return
	}
	if q.memory.Release(bytes); q.bytes == 0 && len(q.emptied) == 0 {
		q.emptied <- struct{}{}
	}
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

// awaitEmpty reports false if ctx ends first.
func (q *replyQueue) awaitEmpty(ctx context.Context) bool {
	for !q.isEmpty() {
		select {
		case <-q.emptied:
		case <-ctx.Done():
			return false
		}
	}
	return true
}

func (q *replyQueue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed = true; q.bytes == 0 {
		q.memory.Close()
	}
}
