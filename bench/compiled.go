package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/zstd"

	"rackcache/bench/internal/traffic"
)

// compiler is the content of the blobs that compress: the Go compiler's binary.
var compiler = sync.OnceValues(func() ([]byte, error) {
	directory, err := exec.Command("go", "env", "GOTOOLDIR").Output()
	if err != nil {
		return nil, fmt.Errorf("go env: %w", err)
	}
	return os.ReadFile(filepath.Join(strings.TrimSpace(string(directory)), "compile"))
})

// clientEncoder has the level and the window that Bazel's has.
var clientEncoder = sync.OnceValues(func() (*zstd.Encoder, error) {
	return zstd.NewWriter(nil, zstd.WithWindowSize(2*mib), zstd.WithEncoderCRC(false))
})

// A corpus is blobs of compiled code: slices from all over the binary, each with a serial number.
type corpus struct {
	families []*traffic.Family
	// frames hold each family's common bytes, so that the load compresses nothing while it is timed.
	frames map[*traffic.Family][]byte
	issued atomic.Int64
}

func newCorpus(size int) (*corpus, error) {
	code, err := compiler()
	encoder, encoderError := clientEncoder()
	if err = errors.Join(err, encoderError); err != nil {
		return nil, err
	}
	c := &corpus{families: traffic.NewFamiliesFrom(code, size), frames: map[*traffic.Family][]byte{}}
	for _, f := range c.families {
		c.frames[f] = encoder.EncodeAll(f.Common, nil)
	}
	return c, nil
}

func (c *corpus) blob(number int) blob { return c.families[number%len(c.families)].Blob(number) }

// Fresh implements source.
func (c *corpus) Fresh() blob { return c.blob(int(c.issued.Add(1) - 1)) }

func (c *corpus) first(count int) []blob {
	blobs := make([]blob, count)
	for i := range blobs {
		blobs[i] = c.blob(i)
	}
	return blobs
}

// A form is how a corpus's blobs travel.
type form func(*corpus) dialer

func plainHTTPForm(*corpus) dialer { return bazelHTTP }

// zstdForm is ByteStream as Bazel uses it with --remote_cache_compression.
func zstdForm(c *corpus) dialer {
	return func(s *instance) (func() transport, func() error, error) {
		newPlain, hangUp, err := overByteStream(s)
		return func() transport { return &zstdStream{byteStream: newPlain().(byteStream), corpus: c} }, hangUp, err
	}
}

type zstdStream struct {
	byteStream
	*corpus
}

func zstdName(b blob) string { return fmt.Sprintf("compressed-blobs/zstd/%s/%d", b.Hash, b.Size) }

func (c *zstdStream) upload(b blob) error {
	encoder, _ := clientEncoder() // The corpus has used it.
	common, last := c.frames[b.Family], encoder.EncodeAll(b.Serial[:], nil)
	frames, piece := io.MultiReader(bytes.NewReader(common), bytes.NewReader(last)), make([]byte, pieceBytes)
	return c.write(zstdName(b), len(common)+len(last), func(_, length int) []byte {
		_, _ = io.ReadFull(frames, piece[:length])
		return piece[:length]
	})
}

var clientDecoders = sync.Pool{New: func() any {
	decoder, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1)) // The option is valid.
	return decoder
}}

func (c *zstdStream) download(b blob) error {
	var frames bytes.Buffer
	if err := c.read(zstdName(b), &frames); err != nil {
		return err
	}
	decoder, check := clientDecoders.Get().(*zstd.Decoder), b.Checker()
	defer clientDecoders.Put(decoder)
	err := decoder.Reset(bytes.NewReader(frames.Bytes()))
	if err == nil {
		_, err = decoder.WriteTo(check)
	}
	return check.Complete(err)
}

// fillWithCode uploads that many blobs of a new corpus.
func (r *run) fillWithCode(s *instance, up form, size, count int) (*corpus, error) {
	c, err := newCorpus(size)
	if err == nil {
		err = r.fillFrom(c, up(c), s, 4, count) // With more at once, a peer outgrows its cap on memory.
	}
	return c, err
}

func codeUploads(up form, size int) preparer {
	return func(_ *run, s *instance) (workload, error) {
		c, err := newCorpus(size)
		if err != nil {
			return workload{}, err
		}
		return uploadsOf(up(c), s, c)
	}
}

func codeDownloads(up, down form, size int) preparer {
	return func(r *run, s *instance) (workload, error) {
		c, err := r.fillWithCode(s, up, size, warmCount(size))
		if err != nil {
			return workload{}, err
		}
		return warmDownloadsOf(down(c), s, c.first(warmCount(size)))
	}
}

func (r *run) compiledCodeRows() (rows []row) {
	add := func(name string, size int, target float64, a access, prepare preparer, flags ...string) {
		rows = append(rows, row{sized("Code: "+name, size), a, inFlight(2 * size), []float64{target}, alike(prepare, r.rackcache(flags...), stockBazelRemote)})
	}
	sizes := []int{16 * kib, 128 * kib, 8 * mib}
	for _, size := range sizes {
		add("zstd Read", size, 2, readOnly, codeDownloads(zstdForm, zstdForm, size))
	}
	add("zstd Read, uploaded plain,", 128*kib, 2, readOnly, codeDownloads(plainHTTPForm, zstdForm, 128*kib))
	for _, size := range sizes {
		add("zstd Write", size, 3, writing, codeUploads(zstdForm, size))
	}
	add("plain GET, uploaded as zstd,", 128*kib, 4, readOnly, codeDownloads(zstdForm, plainHTTPForm, 128*kib))
	add("plain PUT, --compress always,", 128*kib, 1.5, writing, codeUploads(plainHTTPForm, 128*kib), "--compress", "always")
	return rows
}

// compressedStore shows how much compiled code a store holds, and what reading it from the device costs.
func compressedStore(r *run) error {
	const blobBytes, blobs = 128 * kib, 3 * gib / (128 * kib)
	printHeader("Compiled code in blobs of 128 KiB", "Measured", "Compared with", "Ratio", "Target")
	for _, up := range []struct {
		name string
		form form
	}{{"as zstd", zstdForm}, {"plain with `--compress always`", plainHTTPForm}} {
		err := r.with(r.rackcache("--disk-capacity", "1GiB", "--compress", "always"), func(s *instance) error {
			_, err := r.fillWithCode(s, up.form, blobBytes, blobs)
			held, metricError := s.metric("store_plain_bytes")
			printRow("Held by a full store, uploaded "+up.name, fmt.Sprintf("%.2f GiB", held/gib), "its capacity, 1 GiB", fmt.Sprintf("%.2f", held/gib), verdict(held >= 2.1*gib, "%.1f", 2.1))
			return errors.Join(err, metricError)
		})
		if err != nil {
			return err
		}
	}
	cold := func(r *run, s *instance) (workload, error) {
		c, err := r.fillWithCode(s, zstdForm, blobBytes, blobs/2)
		if err != nil {
			return workload{}, err
		}
		return downloadsOf(zstdForm(c), s, c.first(blobs/2))
	}
	return r.with(r.rackcache("--memory", fmt.Sprint(coldMemory)), func(s *instance) error {
		return r.besideCappedPeer(s, stockBazelRemote, "Cold zstd reads for each CPU-second", cold, sample.PerCPUSecond, 1)
	})
}
