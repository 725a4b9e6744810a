package rpc

import (
	"reflect"
	"time"
	"unsafe"
)

// A stream's window is what its client may send ahead of the handler, so it is memory
// that has to be in the budget. It also bounds an upload at one window for each round
// trip. grpc-go offers a fixed window, or one that grows to 16 MiB for every stream
// alike. So the fixed one is the smallest there is, and a call that expects more adds
// credit of its own, in steps, for as long as the budget has room.
const (
	streamWindowBytes = 64 << 10
	// pieceBytes of a message are taken from the transport at a time. Over three quarters
	// of the window, grpc-go would issue credit itself, and forget ours.
	pieceBytes = 32 << 10

	// The largest step carries 80 MB/s over a round trip of 100 ms.
	firstStepBytes, maxStepBytes = 512 << 10, 8 << 20
	// A step that is used up sooner than this was not held back by distance, and a
	// larger one would only push its bytes out of the CPU's cache.
	quickStep = 5 * time.Millisecond
)

// requestRead is how grpc-go makes room for a long message: the client may send that
// many bytes beyond the window, once. It has no exported form that does not also wait
// for all of them. Credit that is still unused is forgotten, while the client has it yet.
//
//go:linkname requestRead google.golang.org/grpc/internal/transport.(*ServerStream).requestRead
func requestRead(stream unsafe.Pointer, bytes int)

// addCredit is safe only for the type of stream that CheckLibrary insists on.
func addCredit(stream transportStream, bytes int) {
	requestRead(reflect.ValueOf(stream).UnsafePointer(), bytes)
}

type window struct {
	// expected is how much more the client is thought to send.
	expected int64
	// step is the latest credit, which the call's lease holds, and unused is what is left of it.
	step, unused int64
	issued       time.Time
}

func (w *window) consume(bytes int) {
	w.expected, w.unused = w.expected-int64(bytes), w.unused-int64(bytes)
}

// Expect admits an upload of about that many bytes. Its window fills whenever the
// store makes it wait, and it has a buffer of the store's beside that.
func (c *Call) Expect(bytes int64) error {
	c.window.expected = bytes
	return c.Memory.AdmitUpload(uploadCost(bytes))
}

// AwaitRoom holds back a call that comes before the retry of an upload of that many
// bytes, while Expect would refuse it again.
func (c *Call) AwaitRoom(bytes int64) { c.Memory.AwaitUploadRoom(c.Context(), uploadCost(bytes)) }

func uploadCost(bytes int64) int64 { return min(bytes, streamWindowBytes) + min(bytes, pieceBytes) }

// widen issues the next step of credit, once the last is used up.
func (c *Call) widen() {
	w := &c.window
	coming := max(w.expected, int64(c.unread))
	if w.unused > 0 || coming <= streamWindowBytes {
		return
	}
	step := max(w.step, firstStepBytes)
	if w.step > 0 && time.Since(w.issued) > quickStep {
		step = min(2*step, maxStepBytes)
	}
	c.Memory.Release(w.step)
	for w.step, step = 0, min(step, coming); step > streamWindowBytes; step /= 2 {
		if c.Memory.TryAcquire(step) {
			w.step, w.unused, w.issued = step, step, time.Now()
			addCredit(c.transport, int(step))
			return
		}
	}
}
