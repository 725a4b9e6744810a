package pagecache_test

import (
	"bytes"
	"testing"

	"rackcache/pagecache"
)

func FuzzParseKey(f *testing.F) {
	f.Add(ordered.Within("team").Key([]byte("name")).Append(nil))
	f.Fuzz(func(t *testing.T, stored []byte) {
		if key, ok := pagecache.ParseKey(stored); ok && !bytes.Equal(key.Append(nil), stored) {
			t.Fatalf("it comes back as %+v", key)
		}
	})
}
