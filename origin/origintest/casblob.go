package origintest

import (
	"encoding/binary"
	"slices"

	"github.com/klauspost/compress/zstd"
)

// CompressedBlob returns content as bazel-remote stores it in its zstd mode. The content must not be empty.
func CompressedBlob(content []byte) []byte {
	const chunkBytes = 1 << 20
	encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1))
	order, offsets := binary.LittleEndian, (len(content)+chunkBytes-1)/chunkBytes+1
	header := order.AppendUint32(order.AppendUint32(nil, 0x184D2A50), uint32(21+8*offsets))
	header = append(order.AppendUint64(header, uint64(len(content))), 1)
	header = order.AppendUint64(order.AppendUint32(header, chunkBytes), uint64(offsets))
	start := len(header) + 8*offsets
	var frames []byte
	for chunk := range slices.Chunk(content, chunkBytes) {
		header = order.AppendUint64(header, uint64(start+len(frames)))
		frames = encoder.EncodeAll(chunk, frames)
	}
	return append(order.AppendUint64(header, uint64(start+len(frames))), frames...)
}
