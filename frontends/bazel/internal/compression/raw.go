package compression

// A raw frame is its header and then up to MaxRawFrameBytes plain bytes.
const (
	RawFrameHeaderBytes = 9
	MaxRawFrameBytes    = 64 << 10
)

// RawFrameHeader returns what makes a zstd frame of that many plain bytes: the magic
// number, no flags, a window of 64 KiB, and the header of a raw block that is the last.
func RawFrameHeader(plainBytes int) []byte {
	block := plainBytes<<3 | 1
	return []byte{0x28, 0xb5, 0x2f, 0xfd, 0, 6 << 3, byte(block), byte(block >> 8), byte(block >> 16)}
}
