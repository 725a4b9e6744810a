package importer

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// FuzzParseName compares the parser with the grammar of the names.
func FuzzParseName(f *testing.F) {
	const hashes = `^((?:[0-9a-f]{40}|[0-9a-f]{64}|[0-9a-f]{96}|[0-9a-f]{128}))`
	bare, suffixed := regexp.MustCompile(hashes+`$`), regexp.MustCompile(hashes+`(?:-([0-9]+))?-[0-9a-zA-Z]+(\.v1)?$`)
	for _, form := range []string{"%s", "%s-1", "%s-aZ9.v1", "%s-4096-123456789", "%s-4096-1.v1", "%s-0-1", "%s-+1-1", "%s--1", "%s-1-", "%s-1-2-3", "%s-99999999999999999999-1", "%s.tmp", "A%.63s", "%.10s"} {
		f.Add(fmt.Sprintf(form, strings.Repeat("ab", 32)))
	}
	f.Fuzz(func(t *testing.T, name string) {
		for _, in := range folders {
			wantHash, wantBytes := "", int64(0)
			if match := suffixed.FindStringSubmatch(name); match != nil && in.suffixed {
				size, err := strconv.ParseInt(match[2], 10, 64)
				isSized, isPlain := match[2] != "", match[3] != "" || in.kind != blobs
				if isSized && err == nil && size > 0 || !isSized && isPlain {
					if wantHash = match[1]; !isPlain {
						wantBytes = size
					}
				}
			} else if bare.MatchString(name) && !in.suffixed {
				wantHash = name
			}
			if hash, plainBytes, ok := in.parseName(name); hash != wantHash || plainBytes != wantBytes || ok != (wantHash != "") {
				t.Fatalf("%s/%s: got %q, %d, %v; want %q, %d", in.path, name, hash, plainBytes, ok, wantHash, wantBytes)
			}
		}
	})
}
