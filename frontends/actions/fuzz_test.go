package actions

import (
	"bytes"
	"encoding/xml"
	"slices"
	"strings"
	"testing"
)

func FuzzBlockList(f *testing.F) {
	f.Add(blockList("YQ==", "Yg=="))
	f.Fuzz(func(t *testing.T, list []byte) {
		var want struct {
			Blocks []string `xml:",any"`
		}
		if got, err := parseBlockList(list); err == nil && (xml.Unmarshal(list, &want) != nil || len(got) != len(want.Blocks)) {
			t.Fatalf("got %q, want %q", got, want.Blocks)
		}
	})
}

func FuzzTwirpRequest(f *testing.F) {
	f.Add(appendNumber(appendText(appendText(nil, 2, "key"), 3, "restore"), 5, 7))
	f.Add([]byte(`{"key":"k","restore_keys":["r"],"size_bytes":"12"}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		var text twirpRequest
		_ = text.decodeJSON(body)
		binary, err := decodeLookup(body)
		if err != nil {
			return
		}
		invented := func(field string) bool { return !bytes.Contains(body, []byte(field)) }
		// The budget is asked for one key in every two bytes.
		if len(binary.restoreKeys) > len(body)/2 || slices.ContainsFunc(append(binary.restoreKeys, binary.key, binary.version), invented) {
			t.Fatalf("got %s", strings.Join(binary.restoreKeys, ","))
		}
	})
}
