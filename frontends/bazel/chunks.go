package bazel

import (
	"context"
	"errors"
	"fmt"
	"hash"
	"io"

	"rackcache/frontends/bazel/internal/fastcdc"
	"rackcache/frontends/internal/failure"
	"rackcache/pagecache"
)

// Splice stores a blob that is the given chunks in order. It reads them to
// verify the digest, and shares their bytes on the device.
func (c *Cache) Splice(ctx context.Context, d Digest, chunks []Digest) error {
	left := d.Size
	for _, chunk := range chunks {
		left = max(left-chunk.Size, -1)
	}
	if left != 0 {
		return fmt.Errorf("%w splice: the chunks' sizes do not add up to %d", ErrInvalid, d.Size)
	}
	u := c.NewUpload(d)
	defer u.Close()
	for _, chunk := range chunks {
		if err := errors.Join(ctx.Err(), u.splice(ctx, chunk)); err != nil {
			return err
		}
	}
	return u.Commit()
}

func (u *Upload) splice(ctx context.Context, d Digest) error {
	chunk, err := u.cache.open(ctx, d)
	if err != nil {
		return err
	}
	defer chunk.Close()
	reader := chunk.NewReader(0, d.Size)
	defer reader.Close()
	if _, err := io.Copy(u.hash, reader); err != nil {
		return failure.OfRead(err)
	}
	u.size += d.Size
	if u.writer == nil {
		return nil
	}
	return u.writer.Splice(chunk, 0, d.Size)
}

// Split cuts a blob by FastCDC 2020, and makes each chunk a blob that shares its
// bytes. The chunks are then as safe from eviction as fresh uploads, but stay out of the buckets.
func (c *Cache) Split(ctx context.Context, d Digest) ([]Digest, error) {
	blob, err := c.OpenBlob(ctx, d)
	if err != nil {
		return nil, err
	}
	defer blob.Close()
	d, _ = c.resolve(d) // The chunks have the function of the whole.
	reader := blob.NewReader(0, d.Size)
	defer reader.Close()
	s := &splitter{ctx: ctx, chunker: fastcdc.New(fastcdc.Advised, d.Size), like: d, hash: d.newHash()}
	if _, err := reader.WriteTo(s); err != nil {
		return nil, failure.OfRead(err)
	}

	offset := int64(0)
	for _, chunk := range s.chunks {
		if err := c.storeSlice(chunk, blob, offset); err != nil {
			return nil, err
		}
		offset += chunk.Size
	}
	return s.chunks, c.Settle()
}

func (c *Cache) storeSlice(d Digest, blob *pagecache.Object, offset int64) error {
	if c.holds(d) {
		return nil
	}
	w := c.store.NewWriter(d.Size)
	defer w.Close()
	if err := w.Splice(blob, offset, d.Size); err != nil {
		return err
	}
	return w.CommitDerived(blobs.Key(d.name()))
}

// A splitter collects the digests of the chunks in what is written to it.
type splitter struct {
	ctx     context.Context
	chunker *fastcdc.Chunker
	like    Digest // has the function
	hash    hash.Hash
	size    int64
	chunks  []Digest
}

func (s *splitter) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		n, ends := s.chunker.Take(rest)
		s.hash.Write(rest[:n])
		s.size, rest = s.size+int64(n), rest[n:]
		if ends {
			s.chunks = append(s.chunks, s.like.sumOf(s.hash, s.size))
			s.hash.Reset()
			s.size = 0
		}
	}
	return len(p), s.ctx.Err()
}
