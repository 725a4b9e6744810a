package main

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"
	"google.golang.org/genproto/googleapis/bytestream"

	"rackcache/bench/internal/traffic"
	"rackcache/blockdev/testbed"
)

// memoryBound compares the peak RSS under the hungriest loads with promise 6.
func memoryBound(r *run) error {
	const memory, allowance = 256 * mib, 256 * mib
	printHeader("Load, with `--memory 256MiB`", "Peak RSS", "Bound")
	for _, load := range []struct {
		name  string
		apply func(*run, *instance) error
	}{
		{"A blob of 4 GiB up and down, over gRPC", hugeBlob},
		{"200 zstd streams of 16 MiB at once: up, down, and down plain", manyZstdStreams},
		{"A Buck artifact of 2 GiB up and down", hugeArtifact},
		{"Actions: ten clients, with eight blocks of 64 MiB each", manyBlocks},
	} {
		err := r.with(r.rackcache("--disk-capacity", "10GiB", "--memory", fmt.Sprint(memory)), func(s *instance) error {
			if err := load.apply(r, s); err != nil {
				return err
			}
			peak, err := s.memory("VmHWM")
			index, indexError := s.metric("store_index_bytes")
			if err := errors.Join(err, indexError); err != nil {
				return err
			}
			bound := memory + allowance + int64(index)
			printRow(load.name, size(peak), verdict(peak <= bound, "%s", size(bound)))
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func hugeBlob(_ *run, s *instance) error {
	const size = 4 * gib
	sent, received := sha256.New(), sha256.New()
	if _, err := io.CopyN(sent, testbed.Stream(1), size); err != nil {
		return err
	}
	conn, err := dialGRPC(s)
	if err != nil {
		return err
	}
	defer conn.Close()
	client, content, piece := byteStream{bytestream.NewByteStreamClient(conn)}, testbed.Stream(1), make([]byte, pieceBytes)
	name := fmt.Sprintf("blobs/%x/%d", sent.Sum(nil), size)
	err = client.write(name, size, func(_, length int) []byte {
		_, _ = content.Read(piece[:length])
		return piece[:length]
	})
	if err == nil {
		err = client.read(name, received)
	}
	if err == nil && !bytes.Equal(sent.Sum(nil), received.Sum(nil)) {
		return traffic.ErrWrongBytes
	}
	return err
}

func hugeArtifact(_ *run, s *instance) error {
	client, b := buck{traffic.Dial(s.address), true}, traffic.NewFamily(2*gib).Fresh()
	if err := client.upload(b); err != nil {
		return err
	}
	return client.download(b)
}

func manyZstdStreams(r *run, s *instance) error {
	const streams = 200
	c, err := newCorpus(16 * mib)
	if err != nil {
		return err
	}
	widest, err := zstd.NewWriter(nil, zstd.WithWindowSize(8*mib))
	if err != nil {
		return err
	}
	for f := range c.frames {
		c.frames[f] = widest.EncodeAll(f.Common, nil)
	}
	conn, err := dialGRPC(s)
	if err != nil {
		return err
	}
	defer conn.Close()
	plain := byteStream{bytestream.NewByteStreamClient(conn)}
	compressed := &zstdStream{plain, c}
	_, err = r.apply(s, repeating(func() error {
		b := c.Fresh()
		return errors.Join(compressed.upload(b), compressed.download(b), plain.download(b))
	}), streams, traffic.Times(streams))
	return err
}
