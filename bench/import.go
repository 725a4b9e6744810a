package main

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"github.com/dustin/go-humanize"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"

	"rackcache/origin/origintest"
)

// An oldCache is a directory of compiled code, as bazel-remote would have written it.
type oldCache struct {
	compressed                bool
	blobBytes, blobs, results int

	directory string
	// files has the blobs first.
	files []string
}

// importSpeed sets rackcache import beside two limits on it: cat of the same files, and one
// core that only reads, decompresses and hashes them, as the box's one core must too.
func importSpeed(r *run) error {
	printHeader("Directory", "Page cache", "Import", "cat", "Hashing", "Speed over cat's", "Speed over hashing's", "The box's core was busy")
	for _, c := range []*oldCache{
		{compressed: true, blobBytes: 4 * kib, blobs: 8000, results: 2000},
		{compressed: true, blobBytes: 128 * kib, blobs: 2048, results: 512},
		{compressed: true, blobBytes: 8 * mib, blobs: 32},
		{blobBytes: 128 * kib, blobs: 2048, results: 512},
		{blobBytes: 8 * mib, blobs: 32},
	} {
		c.directory = filepath.Join(r.directory, "old")
		if err := errors.Join(c.compare(r), os.RemoveAll(c.directory)); err != nil {
			return err
		}
	}
	return nil
}

func (c *oldCache) compare(r *run) error {
	if err := c.write(); err != nil {
		return err
	}
	form := "zstd"
	if !c.compressed {
		form = "plain"
	}
	name := fmt.Sprintf("%s blobs of %s, %s", humanize.Comma(int64(c.blobs)), size(c.blobBytes), form)
	if c.results > 0 {
		name += fmt.Sprintf("; %s results", humanize.Comma(int64(c.results)))
	}
	for _, state := range []string{"cold", "warm"} {
		var imports, cats, hashes, overCat, overHashing, busy []float64
		for range r.rounds {
			var catTime, hashTime, importTime, boxTime float64
			err := r.with(r.rackcache("--disk-capacity", "1GiB"), func(s *instance) (err error) {
				if catTime, err = c.timed(state == "cold", c.cat); err != nil {
					return err
				}
				if hashTime, err = c.timed(state == "cold", c.hash); err != nil {
					return err
				}
				before := s.cpuTime()
				importTime, err = c.timed(state == "cold", func() error { return c.importInto(r, s) })
				boxTime = (s.cpuTime() - before).Seconds()
				return err
			})
			if err != nil {
				return err
			}
			imports, cats, hashes = append(imports, importTime), append(cats, catTime), append(hashes, hashTime)
			overCat, overHashing, busy = append(overCat, catTime/importTime), append(overHashing, hashTime/importTime), append(busy, boxTime/importTime)
		}
		seconds := func(times []float64) string { return fmt.Sprintf("%.2f s", middleOf(times)) }
		printRow(name, state, seconds(imports), seconds(cats), seconds(hashes),
			fmt.Sprintf("%.2f", middleOf(overCat)), fmt.Sprintf("%.2f", middleOf(overHashing)), fmt.Sprintf("%.0f%%", 100*middleOf(busy)))
		name = ""
	}
	return nil
}

func (c *oldCache) write() error {
	code, err := newCorpus(c.blobBytes)
	if err != nil {
		return err
	}
	add := func(name string, content []byte) error {
		path := filepath.Join(c.directory, name)
		c.files = append(c.files, path)
		return errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, content, 0o600))
	}
	for _, b := range code.first(c.blobs) {
		name, content := fmt.Sprintf("cas.v2/%.2[1]s/%[1]s-1.v1", b.Hash), b.Slice(0, b.Size)
		if c.compressed {
			name, content = fmt.Sprintf("cas.v2/%.2[1]s/%[1]s-%[2]d-1", b.Hash, b.Size), origintest.CompressedBlob(content)
		}
		if err := add(name, content); err != nil {
			return err
		}
	}
	for _, b := range code.first(c.results) {
		encoded, err := proto.Marshal(&repb.ActionResult{OutputFiles: []*repb.OutputFile{{Path: "output", Digest: &repb.Digest{Hash: b.Hash, SizeBytes: int64(b.Size)}}}})
		if err = errors.Join(err, add(fmt.Sprintf("ac.v2/%.2[1]s/%[1]s-1", b.Hash), encoded)); err != nil {
			return err
		}
	}
	syscall.Sync()
	return nil
}

// timed returns the seconds that work takes, if cold after the files' content has been dropped from the page cache.
func (c *oldCache) timed(cold bool, work func() error) (float64, error) {
	for i := 0; cold && i < len(c.files); i++ {
		file, err := os.Open(c.files[i])
		if err != nil {
			return 0, err
		}
		if err := errors.Join(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), file.Close()); err != nil {
			return 0, err
		}
	}
	began := time.Now()
	err := work()
	return time.Since(began).Seconds(), err
}

func (c *oldCache) cat() error {
	return exec.Command("find", c.directory, "-type", "f", "-exec", "cat", "{}", "+").Run()
}

func (c *oldCache) hash() error {
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1))
	if err != nil {
		return err
	}
	defer decoder.Close()
	buffer := make([]byte, 256*kib)
	for _, path := range c.files[:c.blobs] {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		// The wrapper hides the file's WriteTo, which would allocate a buffer for each file.
		plain, hash := io.Reader(struct{ io.Reader }{file}), sha256.New()
		if c.compressed {
			plain, err = decoder, decoder.Reset(file)
		}
		_, copyError := io.CopyBuffer(hash, plain, buffer)
		if err := errors.Join(err, copyError, file.Close()); err != nil {
			return err
		} else if !strings.HasPrefix(filepath.Base(path), fmt.Sprintf("%x", hash.Sum(nil))) {
			return fmt.Errorf("%s has another hash", path)
		}
	}
	return nil
}

func (c *oldCache) importInto(r *run, s *instance) error {
	output, err := exec.CommandContext(r.ctx, r.binary, "import", c.directory, "--url", "http://"+s.address, "--json").Output()
	var report struct{ Blobs, Results struct{ Imported int } }
	if err = errors.Join(err, json.Unmarshal(output, &report)); err == nil && (report.Blobs.Imported != c.blobs || report.Results.Imported != c.results) {
		return fmt.Errorf("not all was imported: %s", output)
	}
	return err
}
