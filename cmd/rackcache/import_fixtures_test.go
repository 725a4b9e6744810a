package main

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/protobuf/proto"

	"rackcache/blockdev/testbed"
	"rackcache/cmd/rackcache/internal/importer"
	"rackcache/origin/origintest"
)

// A cacheLayout is one way in which a directory to import names and stores its entries.
type cacheLayout struct {
	// blob and result have verbs for the hash and the plain size.
	blob, result string
	compressed   bool
	// usedIsModified says which of a file's times is that of its last use.
	usedIsModified bool
}

var (
	zstdLayout      = cacheLayout{blob: "cas.v2/%.2[1]s/%[1]s-%[2]d-123456789", result: "ac.v2/%.2[1]s/%[1]s-123456789", compressed: true}
	plainLayout     = cacheLayout{blob: "cas.v2/%.2[1]s/%[1]s-aZ3.v1", result: "ac.v2/%.2[1]s/%[1]s-aZ3"}
	diskCacheLayout = cacheLayout{blob: "cas/%.2[1]s/%[1]s", result: "ac/%.2[1]s/%[1]s", usedIsModified: true}
	cacheLayouts    = map[string]cacheLayout{"zstd": zstdLayout, "uncompressed": plainLayout, "disk cache": diskCacheLayout}
)

// An oldCache is a directory to import. Each file was used after those that were added before it.
type oldCache struct {
	cacheLayout
	t     *testing.T
	root  string
	files int
}

func newOldCache(t *testing.T, layout cacheLayout) *oldCache {
	return &oldCache{cacheLayout: layout, t: t, root: t.TempDir()}
}

// add makes the time that does not count run backwards, so that an order by it would be the worst.
func (c *oldCache) add(name string, content []byte) (path string) {
	path = filepath.Join(c.root, name)
	testbed.Must(c.t, os.MkdirAll(filepath.Dir(path), 0o755))
	testbed.Must(c.t, os.WriteFile(path, content, 0o644))
	c.files++
	start, step := time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC), time.Duration(c.files)*time.Minute
	if c.usedIsModified {
		step = -step
	}
	testbed.Must(c.t, os.Chtimes(path, start.Add(step), start.Add(-step)))
	return path
}

func (c *oldCache) addBlob(content []byte) (path string) {
	name := fmt.Sprintf(c.blob, sha256Hex(content), len(content))
	if c.compressed {
		content = origintest.CompressedBlob(content)
	}
	return c.add(name, content)
}

func (c *oldCache) addResult(key string, encoded []byte) (path string) {
	return c.add(fmt.Sprintf(c.result, sha256Hex([]byte(key))), encoded)
}

// snapshot describes all that a reader could change. Listing changes the folders' own access times, so it leaves those out.
func (c *oldCache) snapshot() (text string) {
	testbed.Must(c.t, filepath.Walk(c.root, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		stat := info.Sys().(*syscall.Stat_t)
		if text += fmt.Sprintln(path, stat.Size, stat.Mtim, stat.Ctim); !info.IsDir() {
			text += fmt.Sprintln(stat.Atim)
		}
		return nil
	}))
	return text
}

func sha256Hex(content []byte) string { return fmt.Sprintf("%x", sha256.Sum256(content)) }

func resultAt(key string) string { return "/ac/" + sha256Hex([]byte(key)) }

func digestOfBlob(content []byte) *repb.Digest {
	return &repb.Digest{Hash: sha256Hex(content), SizeBytes: int64(len(content))}
}

func marshalled(t *testing.T, message proto.Message) []byte {
	encoded, err := proto.Marshal(message)
	testbed.Must(t, err)
	return encoded
}

func resultNaming(t *testing.T, outputs ...[]byte) []byte {
	result := &repb.ActionResult{ExecutionMetadata: &repb.ExecutedActionMetadata{Worker: "127.0.0.1"}}
	for n, output := range outputs {
		result.OutputFiles = append(result.OutputFiles, &repb.OutputFile{Path: fmt.Sprint("out/", n), Digest: digestOfBlob(output)})
	}
	return marshalled(t, result)
}

// imports runs an import that must succeed.
func imports(t *testing.T, directory, url string, flags ...string) (report importer.Report) {
	t.Helper()
	testbed.Must(t, json.Unmarshal([]byte(succeeds(t, append([]string{"import", directory, "--json", "--url", url}, flags...)...)), &report))
	if !report.Finished || report.DoneBytes != report.FoundBytes {
		t.Fatalf("it has not dealt with every file: %+v", report)
	}
	return report
}

func hasCounts(t *testing.T, report importer.Report, blobs, results importer.Counts) {
	t.Helper()
	if report.Blobs != blobs || report.Results != results {
		t.Fatalf("got\n%vwant\n%v", report, importer.Report{Blobs: blobs, Results: results})
	}
}
