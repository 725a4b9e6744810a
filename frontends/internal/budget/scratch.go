package budget

import (
	"math/bits"
	"sync"
)

// maxScratchBits keeps a rare large message from staying around.
const maxScratchBits = 20

// Scratch lends heap memory for messages. It is not zeroed, so a borrower must
// fill all that it sends. It fits grpc-go's mem.BufferPool.
var Scratch = new(ScratchPool)

// A ScratchPool keeps buffers for reuse.
type ScratchPool [maxScratchBits + 1]sync.Pool // by capacity, in powers of two

// Get returns a buffer of that length.
func (p *ScratchPool) Get(length int) *[]byte {
	class := bits.Len(uint(max(length, 1) - 1))
	if class > maxScratchBits {
		return new(make([]byte, length))
	}
	if buffer, ok := p[class].Get().(*[]byte); ok {
		*buffer = (*buffer)[:length]
		return buffer
	}
	return new(make([]byte, length, 1<<class))
}

// Put also takes a buffer that was appended to.
func (p *ScratchPool) Put(buffer *[]byte) {
	if class := bits.Len(uint(cap(*buffer))) - 1; class >= 0 && class <= maxScratchBits {
		p[class].Put(buffer)
	}
}
