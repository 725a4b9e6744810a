package bucket

import "testing"

func FuzzCheckRange(f *testing.F) {
	f.Add("bytes 16-19/20", uint32(16))
	f.Add("bytes 0-15/100", uint32(16))
	f.Fuzz(func(t *testing.T, contentRange string, offset uint32) {
		part := Range{Offset: int64(offset), Length: 16}
		length, size, err := checkRange(contentRange, part)
		if err == nil && (length <= 0 || length != min(part.Length, size-part.Offset)) {
			t.Fatalf("%d bytes at %d of an object of %d are accepted", length, offset, size)
		}
	})
}
