package keyvalue

import (
	"net/url"
	"strings"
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

func FuzzEntityTags(f *testing.F) {
	f.Add(`W/"a,b" , "1f",`)
	f.Fuzz(func(t *testing.T, list string) {
		v := validators{tag: `"1f"`}
		strong, weak := v.listedIn([][]byte{[]byte(list)}, false), v.listedIn([][]byte{[]byte(list)}, true)
		if strong && !weak || weak && !strings.Contains(list, v.tag) && !strings.Contains(list, "*") {
			t.Fatalf("it matches strongly: %v, and weakly: %v", strong, weak)
		}
		if !v.listedIn([][]byte{[]byte(v.tag + "," + list)}, false) {
			t.Fatal("what follows a tag hides it")
		}
	})
}
