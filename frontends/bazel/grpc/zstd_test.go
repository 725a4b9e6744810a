package grpc_test

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"google.golang.org/grpc/codes"

	"rackcache/blockdev/testbed"
)

const zstdBlobs = "compressed-blobs/zstd"

func TestAZstdUploadIsKeptAndSentAsItCame(t *testing.T) {
	b := newBox(t)
	for _, size := range []int{2000, 200_000, 3 * mib} {
		blob := testbed.Compressible(size, size)
		frames, before := b.compress(blob), b.Local.Stats()
		b.write(named(zstdUpload, blob), 0, frames, len(frames))
		got, err := b.read(named(zstdBlobs, blob), 0, 0)
		b.Get("/cas/"+digest(blob).GetHash(), "Accept-Encoding: zstd").Holds(200, frames)
		after := b.Local.Stats()
		if err != nil || !bytes.Equal(got, frames) || after.StoredBytes-before.StoredBytes != int64(len(frames)) ||
			after.CompressedBytes+after.DecompressedBytes > 0 {
			t.Fatalf("%d bytes of frames gave %v and %+v", len(frames), err, after)
		}
	}
}

func TestAZstdUploadResumesWhereItsConnectionBroke(t *testing.T) {
	b := newBox(t)
	blob := testbed.Compressible(1, 4*mib)
	name, offset := named(zstdUpload, blob), 0
	for _, pause := range []bool{false, true, false} {
		frames := b.compress(blob[offset:])
		start := pieces(name, offset, frames[:len(frames)/2], 16384)
		if broken := b.reconnect(); pause {
			_, err := broken.send(start...)
			testbed.Must(t, err)
		} else {
			broken.begin(start)
			testbed.Eventually(t, "a third has arrived", func() bool {
				committed, _ := b.query(name)
				return committed > offset+(len(blob)-offset)/3
			})
			testbed.Must(t, broken.conn.Close())
		}
		committed, _ := b.query(name)
		if committed <= offset {
			t.Fatalf("from %d, the upload has come to %d", offset, committed)
		}
		offset = committed - 1000 // A client may have asked a little earlier.
	}
	b.Churn(2 * capacity)
	rest := b.compress(blob[offset:])
	b.write(name, offset, rest, offset+len(rest))
	b.reads(named("blobs", blob), 0, 0, blob)
	before := b.Local.Stats()
	if b.reads(named(zstdBlobs, blob), 0, 0, blob); b.Local.Stats().CompressedBytes != before.CompressedBytes {
		t.Error("it was not kept compressed")
	}
}

func TestPaddingIsNotStored(t *testing.T) {
	b := newBox(t)
	padding := append(binary.LittleEndian.AppendUint32([]byte{0x50, 0x2a, 0x4d, 0x18}, mib), make([]byte, mib)...)
	for i := range 3 {
		blob := testbed.Compressible(i, 600_000)
		frames := slices.Concat(slices.Insert([][]byte{b.compress(blob[:300_000]), b.compress(blob[300_000:])}, i, padding)...)
		before := b.Local.Stats().StoredBytes
		b.write(named(zstdUpload, blob), 0, frames, len(frames))
		b.reads(named(zstdBlobs, blob), 0, 0, blob)
		if stored := b.Local.Stats().StoredBytes - before; stored > 2*int64(len(blob)) {
			t.Errorf("%d bytes are stored", stored)
		}
	}
}

func TestAHopelessStreamIsRefusedBeforeItEnds(t *testing.T) {
	b := newBox(t)
	magic := []byte{0x28, 0xb5, 0x2f, 0xfd}
	for _, size := range []int{100_000, mib} {
		blob := testbed.Content(1, size)
		const windowOf128MiB = (27 - 10) << 3
		wide := b.begin(pieces(named(zstdUpload, blob), 0, slices.Concat(magic, []byte{0, windowOf128MiB}, blob[:100]), 1000))
		b.fails(wide.RecvMsg(nil), codes.InvalidArgument, "window")
		long := b.begin(pieces(named(zstdUpload, blob), 0, b.compress(make([]byte, 5*mib)), 1000))
		b.fails(long.RecvMsg(nil), codes.InvalidArgument, "longer than")
	}
}
