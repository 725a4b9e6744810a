package keyvalue

import (
	"net/url"
	"testing"
)

func FuzzParseName(f *testing.F) {
	f.Add("a/b c%2F")
	f.Fuzz(func(t *testing.T, name string) {
		got, err := parseName([]byte(url.PathEscape(name)))
		if fits := name != "" && len(name) <= maxNameBytes; fits != (err == nil) || fits && string(got) != name {
			t.Fatalf("escaped, it reads as %q: %v", got, err)
		}
		if got, err := parseName([]byte(name)); err == nil && (len(got) == 0 || len(got) > maxNameBytes) {
			t.Fatalf("a name of %d bytes is accepted", len(got))
		}
	})
}
