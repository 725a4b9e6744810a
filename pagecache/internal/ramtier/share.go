package ramtier

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// One in sharedPart of the frames can be shared at a time, so that readers who stall leave
// the tier most of its room.
const sharedPart = 3

// A Share is a pin on bytes that were spliced into a socket, which reads them in place long
// after the call has returned. Two rules cover that:
//
//   - A frame that was ever shared gets new pages before it is filled again. The kernel keeps
//     the old ones for as long as it needs them, so no reader can get another item's bytes.
//     Nothing less is safe, since a reader on this machine acknowledges bytes before it reads them.
//   - A share lasts until the peer has acknowledged the bytes. So what a stalled socket keeps
//     is still part of the tier, and not memory on top of it.
type Share struct{ frame *frame }

// MayShare reports whether the pin is on a tier that shares its frames.
func (p *Pin) MayShare() bool { return p.frame != nil && p.frame.partition.maxSharedFrames > 0 }

// Share needs MayShare. It declines if too many frames are shared already.
func (p *Pin) Share() (Share, bool) {
	f, part := p.frame, p.frame.partition
	part.mu.Lock()
	defer part.mu.Unlock()
	if f.shares == 0 {
		if part.sharedFrames == part.maxSharedFrames {
			return Share{}, false
		}
		part.sharedFrames++
	}
	f.shares, f.wasShared = f.shares+1, true
	f.pins.Add(1)
	return Share{f}, true
}

// Release must be called once.
func (s Share) Release() {
	part := s.frame.partition
	part.mu.Lock()
	defer part.mu.Unlock()
	if s.frame.shares--; s.frame.shares == 0 {
		part.sharedFrames--
	}
	s.frame.pins.Add(-1)
}

// leaveToKernel gives an evicted frame new pages if the old ones were shared.
func (f *frame) leaveToKernel() {
	if !f.wasShared {
		return
	}
	if err := replacePages(f.bytes); err != nil { // It worked when the tier was made.
		panic(fmt.Sprintf("ramtier: replace the pages of a frame: %v", err))
	}
	f.wasShared = false
}

// replacePages is several times as fast for a whole huge page as for a part of one, which
// would also split it for good. It fails if the memory is locked.
func replacePages(memory []byte) error { return unix.Madvise(memory, unix.MADV_DONTNEED) }
