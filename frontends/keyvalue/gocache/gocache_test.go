package gocache

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/keyvalue"
	"rackcache/frontends/server/servertest"
)

func get(action byte) string {
	return fmt.Sprintf(`{"ID":%d,"Command":"get","ActionID":%q}`+"\n\n", action, base64.StdEncoding.EncodeToString([]byte{action}))
}

func put(action byte, output []byte) string {
	line, _ := json.Marshal(request{ID: int64(action), Command: "put", ActionID: []byte{action}, OutputID: []byte("out"), BodySize: int64(len(output))})
	if len(output) == 0 {
		return string(line) + "\n\n"
	}
	return fmt.Sprintf("%s\n\n%q\n", line, base64.StdEncoding.EncodeToString(output))
}

// converse runs one go command's worth of requests, and returns the outputs by
// their request's id, and any warnings.
func converse(t *testing.T, box, directory string, maxBytes int64, requests ...string) (outputs map[int64][]byte, warnings string) {
	t.Helper()
	address, err := url.Parse(box)
	testbed.Must(t, err)
	var out, warned bytes.Buffer
	in := strings.NewReader(strings.Join(requests, "") + `{"ID":999,"Command":"close"}` + "\n")
	testbed.Must(t, Run(in, &out, Options{URL: address, Directory: directory, MaxBytes: maxBytes, Warnings: &warned}))
	outputs, answered := map[int64][]byte{}, 0
	for line := range bytes.Lines(out.Bytes()) {
		var r response
		testbed.Must(t, json.Unmarshal(line, &r))
		if answered++; r.Err != "" {
			t.Fatal(r.Err)
		}
		if content, err := os.ReadFile(r.DiskPath); err == nil {
			outputs[r.ID] = content
		}
	}
	if answered != len(requests)+2 {
		t.Fatalf("%s", &out)
	}
	return outputs, warned.String()
}

func TestAnotherMachineGetsOnlySoundOutputs(t *testing.T) {
	b, large := servertest.New(t, 64*testbed.MiB), testbed.Content(1, testbed.MiB+1)
	b.Mount(keyvalue.Routes(b.Metrics)...)
	converse(t, b.URL, t.TempDir(), testbed.GiB, put(1, large), put(2, nil), put(3, []byte("sound")))
	b.Put("/kv/go/03", bytes.Replace(b.Get("/kv/go/03").Is(200).Body, []byte("sound"), []byte("wrong"), 1)).Is(201)

	outputs, warnings := converse(t, b.URL, t.TempDir(), testbed.GiB, get(1), get(2), get(3), get(4))
	if len(outputs) != 2 || !bytes.Equal(outputs[1], large) || outputs[2] == nil || warnings != "" {
		t.Fatalf("got %d outputs and %q", len(outputs), warnings)
	}
}

func TestAWarmDirectoryFillsAnEmptyBox(t *testing.T) {
	b, directory := servertest.New(t, 64*testbed.MiB), t.TempDir()
	b.Mount(keyvalue.Routes(b.Metrics)...)
	converse(t, b.URL+"/kv/earlier", directory, testbed.GiB, put(1, []byte("used")), put(2, []byte("kept")), put(3, []byte("unused")))
	b.Put("/kv/go/02", []byte("theirs")).Is(201)

	converse(t, b.URL, directory, testbed.GiB, get(1), get(2), get(1))
	b.Get("/kv/go/01").Is(200, "used")
	b.Get("/kv/go/02").Holds(200, []byte("theirs"))
	b.Get("/kv/go/03").Is(404)
	if exported := b.Exported(); !strings.Contains(exported, `method="HEAD",code="404"} 1`) || !strings.Contains(exported, `method="HEAD",code="200"} 1`) {
		t.Fatal(exported)
	}
}

func TestTheWarningHasTheReasonOfTheBox(t *testing.T) {
	refusing := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "this token expired", http.StatusUnauthorized)
	}))
	defer refusing.Close()
	warm := t.TempDir()
	converse(t, refusing.URL, warm, testbed.GiB, put(1, []byte("local")))
	for _, directory := range []string{t.TempDir(), warm} {
		if _, warnings := converse(t, refusing.URL, directory, testbed.GiB, get(1)); !strings.Contains(warnings, "this token expired") {
			t.Errorf("got %q", warnings)
		}
	}
}

func TestABoxThatHangsIsLeftAlone(t *testing.T) {
	var asked atomic.Int64
	hanging := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		asked.Add(1)
		<-r.Context().Done()
	}))
	defer hanging.Close()
	var requests []string
	for action := range byte(100) {
		requests = append(requests, get(action+2))
	}
	outputs, warnings := converse(t, strings.Replace(hanging.URL, "//", "//secret@", 1), t.TempDir(), testbed.GiB, append(requests, put(1, []byte("local")), get(1))...)
	if string(outputs[1]) != "local" || asked.Load() > parallelGets || strings.Count(warnings, "\n") != 1 || strings.Contains(warnings, "secret") {
		t.Fatalf("got %q after %d requests, and %q", outputs[1], asked.Load(), warnings)
	}
}

func TestTheDirectoryIsBounded(t *testing.T) {
	directory, broken := t.TempDir(), httptest.NewServer(http.NotFoundHandler())
	defer broken.Close()
	testbed.Must(t, os.WriteFile(filepath.Join(directory, "notes"), make([]byte, testbed.MiB), 0o600))
	for action := range byte(20) {
		converse(t, broken.URL, directory, 500_000, put(action, testbed.Content(int(action), 100_000)))
	}
	kept, _ := filepath.Glob(filepath.Join(directory, "output-*"))
	if _, err := os.Stat(filepath.Join(directory, "notes")); err != nil || len(kept) != 4 {
		t.Fatal(kept, err)
	}
}

func FuzzReadRequest(f *testing.F) {
	f.Add([]byte("data"), []byte(get(1)))
	f.Fuzz(func(t *testing.T, output, rest []byte) {
		in := bufio.NewReaderSize(io.MultiReader(strings.NewReader(put(1, output)), bytes.NewReader(rest)), 256)
		_, body, err := readRequest(in)
		testbed.Must(t, err)
		if got, err := io.ReadAll(body); err != nil || !bytes.Equal(got, output) {
			t.Fatalf("got %q: %v", got, err)
		}
		for err == nil {
			if _, body, err = readRequest(in); err == nil {
				_, err = io.Copy(io.Discard, body)
			}
		}
	})
}
