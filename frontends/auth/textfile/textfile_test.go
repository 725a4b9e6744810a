package textfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf8"

	"rackcache/blockdev/testbed"
)

func FuzzRead(f *testing.F) {
	for _, saved := range []string{"a = 1\n", "\xef\xbb\xbfa\r\nb\r", "\xff\xfea\x00\r\x00\n\x00", "\x00a\x00\n", "caf\xe9"} {
		f.Add(saved)
	}
	path := filepath.Join(f.TempDir(), "saved")
	isPlain := func(text string) bool { return utf8.ValidString(text) && !strings.ContainsAny(text, "\r\x00") }
	f.Fuzz(func(t *testing.T, saved string) {
		testbed.Must(t, os.WriteFile(path, []byte(saved), 0o600))
		text, err := Read(path)
		if err == nil && !isPlain(text) || isPlain(saved) && (err != nil || text != strings.TrimPrefix(saved, "\ufeff")) {
			t.Fatalf("got %q and %v", text, err)
		}
	})
}
