package origin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"rackcache/origin/internal/bucket"
	"rackcache/pagecache"
)

// A transfer is a large object on its way into the log. Its readers follow the writer
// through snapshots, each at its own pace, so a slow one delays nobody.
type transfer struct {
	flights *flights
	info    bucket.Info
	meta    []byte

	mu     sync.Mutex // guards the fields below
	writer *pagecache.Writer
	// grown is closed and replaced when there is more to read, and at the end.
	grown chan struct{}
	// At the end there is either the verified object or an error.
	whole *pagecache.Object
	err   error
	// users are the flight and the readers. The last gives back the reserved room.
	users int
}

// receive makes a transfer of a flight's body, and stores it.
func (f *flight) receive(won *attemptBody) error {
	body, size := won.unread, won.info.Size
	defer body.close()
	writer := f.newWriter(won, size)
	defer writer.Close()
	if writer.SetContext(f.flights.lifetime); writer.Err() != nil {
		return notStored(writer.Err())
	}
	if !f.flights.reserve(size) {
		return notStored(pagecache.ErrNoRoom)
	}
	t := &transfer{flights: f.flights, info: won.info, meta: won.meta, writer: writer, grown: make(chan struct{}), users: 1}
	defer t.leave()
	f.transfer = t
	close(f.streaming)

	buffer := readBuffers.Get().(*[readBytes]byte)
	defer readBuffers.Put(buffer)
	_, err := io.CopyBuffer(t, body, buffer[:])
	// The readers hear of the end only after the commit, so the next request finds the object.
	var whole *pagecache.Object
	t.mu.Lock()
	defer t.mu.Unlock()
	if err == nil {
		whole, err = writer.Snapshot(size)
		err = notStored(err)
	}
	if t.whole, t.err = whole, err; err == nil {
		err = f.commit(writer, won)
	}
	close(t.grown)
	return err
}

// finishedTransfer takes over a blob on the device, for one reader. The blob counts against
// the room for transfers, so that further large downloads are passed through.
func (f *flights) finishedTransfer(whole *pagecache.Object) *transfer {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.transferBytes += whole.Size()
	return &transfer{flights: f, info: bucket.Info{Size: whole.Size()}, whole: whole, users: 1}
}

func (t *transfer) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n, err := t.writer.Write(p)
	close(t.grown)
	t.grown = make(chan struct{})
	return n, notStored(err)
}

// join reports false if the transfer is over.
func (t *transfer) join() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.users == 0 || t.err != nil {
		return false
	}
	t.users++
	return true
}

func (t *transfer) leave() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.users--; t.users == 0 {
		if t.whole != nil {
			_ = t.whole.Close()
		}
		t.flights.reserve(-t.info.Size)
	}
}

// await returns an object with more than that many bytes: a snapshot, which the caller
// closes, or else the verified whole. For the transfer's size it returns only the latter.
func (t *transfer) await(ctx context.Context, beyond int64) (object *pagecache.Object, whole bool, err error) {
	for {
		t.mu.Lock()
		object, err, grown := t.whole, t.err, t.grown
		if whole = object != nil; !whole && err == nil && beyond < t.writer.Size() {
			// Asking for no more than is in the log keeps the extents full.
			if object, err = t.writer.Snapshot(0); err == nil && object.Size() <= beyond {
				_ = object.Close()
				object = nil
			}
		}
		t.mu.Unlock()
		if object != nil || err != nil {
			return object, whole, err
		}
		select {
		case <-grown:
		case <-ctx.Done():
			return nil, false, ctx.Err()
		}
	}
}

// asUnavailable hides the cause of a failure from clients, unless that is damage.
func asUnavailable(err error) error {
	if err == nil || errors.Is(err, errDamaged) {
		return err
	}
	return fmt.Errorf("%w: its reply has broken off", ErrUnavailable)
}
