package server

import (
	"context"
	"fmt"
	"io"

	"golang.org/x/sync/semaphore"

	"rackcache/pagecache"
)

const (
	// MaxMessageBytes bounds a message that has to be in memory whole.
	MaxMessageBytes = 64 << 20
	// pacedBytes of messages may be arriving into memory at their clients' pace.
	pacedBytes = 16 << 20
	// smallMessageBytes cost no more than the connection that they come over.
	smallMessageBytes = 16 << 10
)

// An Intake bounds the memory of messages that cannot be streamed, and lets no
// stalled client keep it from others: a message that finds no room waits in the
// store until it has all arrived. It is safe for concurrent use.
type Intake struct {
	store           *pagecache.Store
	paced, complete *semaphore.Weighted
}

// NewIntake returns an intake that spools to a store.
func NewIntake(store *pagecache.Store) *Intake {
	return &Intake{store, semaphore.NewWeighted(pacedBytes), semaphore.NewWeighted(MaxMessageBytes)}
}

// Receive reads a message of the given size, or of pagecache.UnknownSize up to
// io.EOF. It lends the bytes to use, which must not wait for a client.
func (in *Intake) Receive(ctx context.Context, client io.Reader, size int64, use func(message []byte) error) error {
	switch {
	case size > MaxMessageBytes:
		return errMessageTooLarge
	case size == pagecache.UnknownSize:
		return in.spool(ctx, io.LimitReader(client, MaxMessageBytes+1), size, use)
	case size <= smallMessageBytes:
	case in.paced.TryAcquire(size):
		defer in.paced.Release(size)
	default:
		return in.spool(ctx, io.LimitReader(client, size), size, use)
	}
	return load(client, size, use)
}

// ReceiveBody is Receive for the whole body of a request, of at most limit bytes.
func (in *Intake) ReceiveBody(r *Request, limit int64, use func(message []byte) error) error {
	if err := r.body.Narrow(limit); err != nil {
		return err
	}
	return in.Receive(r.Context(), &r.body, r.body.declared, use)
}

var errMessageTooLarge = fmt.Errorf("%w: the limit for a message is %d bytes", pagecache.ErrTooLarge, MaxMessageBytes)

func (in *Intake) spool(ctx context.Context, client io.Reader, declared int64, use func([]byte) error) error {
	spool := in.store.NewWriter(declared)
	defer spool.Close()
	size, err := spool.ReadFrom(client)
	if err != nil {
		return err
	}
	if size > MaxMessageBytes {
		return errMessageTooLarge
	}
	size = max(size, declared) // A short one then fails to load.
	if err := in.complete.Acquire(ctx, size); err != nil {
		return err
	}
	defer in.complete.Release(size)
	return spool.Reread(func(spooled io.Reader) error { return load(spooled, size, use) })
}

func load(source io.Reader, size int64, use func([]byte) error) error {
	message := Scratch.Get(int(size))
	defer Scratch.Put(message)
	if n, err := io.ReadFull(source, *message); err != nil {
		if err == io.EOF || err == io.ErrUnexpectedEOF {
			return fmt.Errorf("%w after %d of a message's %d bytes", ErrCutOff, n, size)
		}
		return err
	}
	return use(*message)
}
