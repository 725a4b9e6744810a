package origin_test

import (
	"testing"

	"rackcache/origin"
)

func TestABucketNameCanStandInAURL(t *testing.T) {
	for name, want := range map[string]bool{
		"a": true, "0.Cache_b-9": true,
		"": false, ".": false, "..": false, "-a": false, "_a": false, "a/b": false, "a:1": false, "a@b": false, "a b": false, "a\n": false, "é": false,
	} {
		if got := origin.IsBucketName(name); got != want {
			t.Errorf("%q: got %v, want %v", name, got, want)
		}
	}
}
