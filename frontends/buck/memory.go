package buck

import (
	"sync"
)

// smallWorkBytes of metadata cost no more than the connection that they are for.
const smallWorkBytes = 32 << 10

// An allowance bounds the metadata that one request has in memory. Few requests at
// a time may have much, and never while they wait for their client.
type allowance struct {
	places chan struct{}
	mu     sync.Mutex // guards used
	used   int64
}

// take reports false, and takes nothing, if that would pass the limit.
func (a *allowance) take(bytes, limit int64) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.used+bytes > limit {
		return false
	}
	if a.used <= smallWorkBytes && a.used+bytes > smallWorkBytes {
		a.places <- struct{}{}
	}
	a.used += bytes
	return true
}

// release may be called again.
func (a *allowance) release() {
	if a.used > smallWorkBytes {
		<-a.places
	}
	a.used = 0
}
