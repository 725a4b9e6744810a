package fetch

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
)

func FuzzParsePath(f *testing.F) {
	f.Add([]byte("kind/a%2Fb%zz"))
	f.Fuzz(func(t *testing.T, path []byte) {
		kind, object, refused := parsePath(path)
		if want, err := url.PathUnescape(string(path)); refused == nil && err == nil && kind+"/"+object != want {
			t.Fatalf("got %q and %q", kind, object)
		}
	})
}

func FuzzParseRange(f *testing.F) {
	f.Add([]byte("bytes=0-99"))
	f.Fuzz(func(t *testing.T, header []byte) {
		if first, last, refused := parseRange(header); refused == nil && (first > last || string(header) != fmt.Sprintf("bytes=%d-%d", first, last)) {
			t.Fatalf("got %d to %d", first, last)
		}
	})
}

func FuzzParseConfig(f *testing.F) {
	f.Add([]byte("ct=1 rt=+2 ot=03 oat=18446744073709551615 ma=5 ib=0 mb=7 fps=true"))
	f.Fuzz(func(t *testing.T, header []byte) {
		tuning, refused := parseConfig(header)
		if refused == nil && (min(tuning.Connect, tuning.FirstByte, tuning.Attempt, tuning.Operation) < 0 || tuning.Attempts < 0 ||
			tuning.PathStyle != nil && !strings.Contains(string(header), "fps=")) {
			t.Fatalf("got %+v", tuning)
		}
	})
}
