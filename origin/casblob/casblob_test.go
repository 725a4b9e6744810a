package casblob_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/zstd"

	"rackcache/blockdev/testbed"
	"rackcache/origin/casblob"
	"rackcache/origin/origintest"
)

func read(file []byte) (casblob.Header, error) {
	return casblob.ReadHeader(bytes.NewReader(file), int64(len(file)))
}

func TestEachChunkIsWhereTheHeaderSays(t *testing.T) {
	decoder, _ := zstd.NewReader(nil)
	defer decoder.Close()
	for _, size := range []int{1, testbed.MiB, 2*testbed.MiB + 1} {
		content := testbed.Content(1, size)
		file := origintest.CompressedBlob(content)
		rest := bytes.NewReader(file)
		h, err := casblob.ReadHeader(iotest.OneByteReader(rest), int64(len(file)))
		if err != nil || !h.Compressed || h.PlainBytes != int64(size) || h.Offsets[0] != int64(len(file)-rest.Len()) {
			t.Fatalf("%d bytes: got %+v and %v, with %d bytes left", size, h, err, rest.Len())
		}
		for i, want := range slices.Collect(slices.Chunk(content, int(h.ChunkBytes))) {
			if got, err := decoder.DecodeAll(file[h.Offsets[i]:h.Offsets[i+1]], nil); !bytes.Equal(got, want) {
				t.Fatalf("chunk %d of %d bytes differs: %v", i, size, err)
			}
		}
	}
}

func TestContentMayFollowAsItIs(t *testing.T) {
	file := slices.Concat(origintest.CompressedBlob([]byte("plain"))[:45], []byte("plain"))
	file[16] = 0
	binary.LittleEndian.PutUint64(file[37:], 50)
	if h, err := read(file); err != nil || h.Compressed || string(file[h.Offsets[0]:]) != "plain" {
		t.Fatalf("got %+v: %v", h, err)
	}
}

func TestWhatIsNotAWholeBlobIsInvalid(t *testing.T) {
	whole := origintest.CompressedBlob(make([]byte, testbed.MiB+1))
	files := map[string][]byte{
		"longer":     append(slices.Clone(whole), 0),
		"unfinished": slices.Concat(whole[:29], []byte{29}, make([]byte, 23), whole[53:]),
	}
	for field, offset := range map[string]int{"magic": 0, "length": 4, "size": 15, "codec": 16, "chunk size": 20, "count": 21, "first": 29, "middle": 44, "last": 45} {
		files[field] = slices.Clone(whole)
		files[field][offset] ^= 0x80
	}
	for name, file := range files {
		if _, err := read(file); !errors.Is(err, casblob.ErrInvalid) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	for length := range whole {
		if _, err := read(whole[:length]); !errors.Is(err, casblob.ErrInvalid) {
			t.Errorf("cut at %d: got %v", length, err)
		}
	}
}

func TestAReaderThatFailsSaysNothingOfTheBlob(t *testing.T) {
	whole := origintest.CompressedBlob([]byte("content"))
	cut := io.MultiReader(bytes.NewReader(whole[:33]), iotest.ErrReader(io.ErrUnexpectedEOF))
	if _, err := casblob.ReadHeader(cut, int64(len(whole))); !errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, casblob.ErrInvalid) {
		t.Fatal(err)
	}
}

func FuzzHeader(f *testing.F) {
	f.Add(origintest.CompressedBlob([]byte("content")))
	f.Add(origintest.CompressedBlob(make([]byte, testbed.MiB+1)))
	f.Fuzz(func(t *testing.T, file []byte) {
		h, err := read(file)
		if err != nil {
			if !errors.Is(err, casblob.ErrInvalid) {
				t.Fatal(err)
			}
			return
		}
		prefix, err := casblob.ParsePrefix(file[:casblob.PrefixBytes])
		if err != nil || prefix.PlainBytes != h.PlainBytes || h.PlainBytes <= 0 ||
			!slices.IsSorted(h.Offsets) || h.Offsets[0] < casblob.PrefixBytes || h.Offsets[len(h.Offsets)-1] != int64(len(file)) {
			t.Fatalf("%d bytes have %+v, and their prefix %+v: %v", len(file), h, prefix, err)
		}
	})
}
