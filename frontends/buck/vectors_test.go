package buck

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/buck/internal/buckcache"
)

// vectors returns the files of a folder of bodies that other implementations made.
func vectors(t *testing.T, pattern string) (bodies [][]byte) {
	folder := os.Getenv("BUCK_VECTORS")
	if folder == "" {
		t.Skip("BUCK_VECTORS names no folder")
	}
	paths, _ := filepath.Glob(filepath.Join(folder, pattern))
	for _, path := range paths {
		body, err := os.ReadFile(path)
		testbed.Must(t, err)
		bodies = append(bodies, body)
	}
	if len(bodies) == 0 {
		t.Fatalf("%s has no %s", folder, pattern)
	}
	return bodies
}

func TestThriftVectors(t *testing.T) {
	first, second := []byte("first artifact\n"), make([]byte, 256)
	for i := range second {
		second[i] = byte(i)
	}
	for _, e := range encodings[:3] {
		b := newBox(t)
		b.encoding = e
		var responses []*buckcache.Response
		var payloads [][]byte
		for _, body := range vectors(t, e.name+"/*.bin") {
			response, data := b.post(body)
			if responses, payloads = append(responses, response), append(payloads, data); !response.GetWasSuccessful() {
				t.Fatalf("%s, request %d: %s", e.name, len(responses), response.GetErrorMessage())
			}
		}
		hit, content := responses[3].FetchResponse.Metadata, responses[6].MultiFetchResponse.Results[0].Metadata
		for what, holds := range map[string]bool{
			"payloads":    slices.EqualFunc(payloads, [][]byte{3: first, 6: slices.Concat(second, first), 8: nil}, bytes.Equal),
			"hit":         hit.Metadata["note"] == "café \"x\"\n" && hit.GetBuildTarget() == "//app:lib" && len(hit.RuleKeys) == 2 && hit.GetArtifactPayloadMd5() == md5Of(first),
			"miss":        responses[4].FetchResponse.IsSetArtifactExists() && !responses[4].FetchResponse.GetArtifactExists(),
			"empty hit":   len(responses[5].Payloads) == 1 && responses[5].Payloads[0].IsSetSizeBytes(),
			"multi-fetch": slices.Equal(results(responses[6].MultiFetchResponse), []int32{100, 101, 100}) && content.IsSetMetadata() && !content.IsSetBuildTarget(),
			"contains":    slices.Equal(results(responses[7].MultiContainsResponse), []int32{0, 1, 0}),
			"delete":      responses[8].IsSetDeleteResponse(),
		} {
			if !holds {
				t.Errorf("%s: wrong %s", e.name, what)
			}
		}
		b.lacks(strings.Repeat("b2", 20))
	}
}

func TestBinaryVectors(t *testing.T) {
	b := newBox(t)
	b.Put("/artifacts/key", vectors(t, "put-two-keys.bin")[0]).Is(202)
	b.Get("/artifacts/key/"+strings.Repeat("07", 20)).Holds(200, vectors(t, "put-two-keys.reply.bin")[0])

	type sample struct {
		Keys     []string
		Metadata map[string]string
		Data     string
		Base64   []byte
	}
	var golden struct {
		Put   sample `json:"put_body"`
		Reply sample `json:"get_reply"`
	}
	testbed.Must(t, json.Unmarshal(vectors(t, "golden.json")[0], &golden))
	b.Put("/artifacts/key", golden.Put.Base64).Is(202)
	b.Get("/artifacts/key/"+golden.Put.Keys[1]).Holds(200, golden.Put.Base64[72:])
	data := []byte(golden.Reply.Data)
	b.call(storing(data, golden.Reply.Metadata, golden.Reply.Keys...), data)
	b.Get("/artifacts/key/"+golden.Reply.Keys[0]).Holds(200, golden.Reply.Base64)
}
