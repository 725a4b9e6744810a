package server

import (
	"bytes"
	"testing"
)

func TestParseRange(t *testing.T) {
	type part struct {
		offset, length int64
		kind           rangeKind
	}
	for header, want := range map[string]part{
		"bytes=0-0": {0, 1, onePart}, "bytes=10-": {10, 90, onePart}, "bytes=-5": {95, 5, onePart},
		"bytes=-500": {0, 100, onePart}, "bytes=99-99999999999999999999": {99, 1, onePart},
		"bytes=100-": {kind: unsatisfiable}, "bytes=-0": {kind: unsatisfiable},
		"": {}, "bytes=5-4": {}, "bytes=0-1,3-4": {}, "lines=0-1": {}, "bytes=-": {}, "bytes=+1-2": {},
	} {
		if offset, length, kind := parseRange([]byte(header), 100); (part{offset, length, kind}) != want {
			t.Errorf("%q: got %d+%d of kind %d, want %+v", header, offset, length, kind, want)
		}
	}
}

func FuzzParseRange(f *testing.F) {
	f.Add([]byte("bytes=1-2"), uint32(10))
	f.Add([]byte("bytes=-7"), uint32(0))
	f.Fuzz(func(t *testing.T, header []byte, size uint32) {
		offset, length, kind := parseRange(header, int64(size))
		if kind == onePart && (offset < 0 || length < 1 || offset+length > int64(size)) {
			t.Fatalf("%d+%d lies outside %d", offset, length, size)
		}
	})
}

func FuzzAccepts(f *testing.F) {
	f.Add([]byte("gzip, Application/ZIP;q=0.5"))
	f.Fuzz(func(t *testing.T, header []byte) {
		if Accepts(header, "application/zip") && !bytes.Contains(bytes.ToLower(header), []byte("application/zip")) {
			t.Fatal("it accepts what it does not list")
		}
	})
}
