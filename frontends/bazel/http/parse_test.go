package http

import (
	"testing"
)

func FuzzParsePath(f *testing.F) {
	f.Add([]byte("/a/b/cas/00"))
	f.Add([]byte("/%2f/ac/"))
	f.Fuzz(func(t *testing.T, path []byte) {
		if found, ok := parsePath(path); ok {
			kind := map[bool]string{true: "/cas/", false: "/ac/"}[found.isBlob]
			if joined := string(found.prefix) + kind + string(found.hash); joined != string(path) {
				t.Fatalf("the parts make %q", joined)
			}
		}
	})
}
