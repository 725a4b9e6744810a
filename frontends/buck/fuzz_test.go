package buck

import (
	"bytes"
	"maps"
	"runtime"
	"slices"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/buck/internal/buckcache"
)

// frugally fails work that allocates by what its input claims, and not by its size.
func frugally(t *testing.T, input []byte, work func()) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated > uint64(8*testbed.MiB+1000*len(input)) {
		t.Fatalf("%d bytes of input took %d", len(input), allocated)
	}
}

func FuzzBlock(f *testing.F) {
	block, err := encodeBlock([]string{"aa", "bb"}, map[string]string{"k": "v"})
	testbed.Must(f, err)
	f.Add(block)
	f.Fuzz(func(t *testing.T, block []byte) {
		frugally(t, block, func() {
			first, err := describeBlock(block, nil)
			if err != nil {
				return
			}
			again, err := encodeBlock(keysOf(first.RuleKeys), first.Metadata)
			testbed.Must(t, err)
			second, err := describeBlock(again, keysOf(first.RuleKeys))
			if err != nil || !maps.Equal(first.Metadata, second.Metadata) || !slices.Equal(keysOf(first.RuleKeys), keysOf(second.RuleKeys)) {
				t.Fatalf("%v comes back as %v: %v", first, second, err)
			}
		})
	})
}

func FuzzThrift(f *testing.F) {
	for i, e := range encodings {
		section, err := e.encode(nil, storing([]byte("data"), map[string]string{"k": "v"}, "aa"))
		testbed.Must(f, err)
		f.Add(uint8(i), section)
	}
	f.Add(uint8(0), []byte("\x09\xc8\x01\xfc\xff\xff\xff\x07"))
	f.Add(uint8(1), []byte("\x0f\x00\x64\x0c\x7f\xff\xff\xff"))
	f.Add(uint8(2), []byte(`{"100":{"lst":["rec",2000000000]}}`))
	f.Fuzz(func(t *testing.T, which uint8, section []byte) {
		frugally(t, section, func() { _ = encodings[int(which)%len(encodings)].decode(section, new(buckcache.Request)) })
	})
}

func FuzzSummary(f *testing.F) {
	f.Add((&summary{DataBytes: 5, BlockBytes: 6}).encode())
	f.Fuzz(func(t *testing.T, meta []byte) {
		if s, sound := decodeSummary(meta); sound && !bytes.Equal(s.encode(), meta) {
			t.Fatalf("it comes back as %+v", s)
		}
	})
}
