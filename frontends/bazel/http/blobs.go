package http

import (
	"errors"
	"fmt"
	"strconv"

	"rackcache/frontends/bazel"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/pagecache"
)

func (f frontend) getBlob(r *server.Request, digest bazel.Digest) error {
	blob, err := f.cache.FindBlob(r.Context(), digest, r.Finder())
	if err != nil {
		return err
	}
	// A range and HEAD's length are about the plain bytes, which are also the answer for a
	// blob that is still arriving, and for a client that must be told the length.
	part := r.Header("Range")
	if part != nil || r.HTTP.IsHead() || blob.Local == nil || !r.TakesChunks() || !server.Accepts(r.Header("Accept-Encoding"), "zstd") {
		return f.cache.OfRead(r.SendFound(blob, part))
	}
	r.HTTP.Response.Header.SetContentEncoding("zstd")
	r.HTTP.Response.Header.Set("Vary", "Accept-Encoding")
	r.SendStream(server.Octets, pagecache.UnknownSize, compressedBlob{blob.Local.NewZstdReader(0), blob.Local})
	return nil
}

type compressedBlob struct {
	*pagecache.Reader
	blob *pagecache.Object
}

func (b compressedBlob) Close() error { return errors.Join(b.Reader.Close(), b.blob.Close()) }

func isZstd(r *server.Request) (bool, error) {
	switch encoding := r.HTTP.Request.Header.ContentEncoding(); string(encoding) {
	case "", "identity":
		return false, nil
	case "zstd":
		return true, nil
	default:
		return false, failure.BadEncoding.Errorf("unsupported Content-Encoding %q; send zstd or plain bytes", encoding)
	}
}

// plainSize returns the size of a body after decompression, or pagecache.UnknownSize.
func plainSize(r *server.Request, compressed bool) (int64, error) {
	declared := r.Header("X-Digest-SizeBytes")
	if declared == nil && compressed {
		return pagecache.UnknownSize, nil
	}
	if declared == nil {
		return r.Body().Length(), nil
	}
	size, err := strconv.ParseUint(string(declared), 10, 63)
	if err != nil {
		return 0, fmt.Errorf("%w X-Digest-SizeBytes: %q is not a size", bazel.ErrInvalid, declared)
	}
	return int64(size), nil
}

func (f frontend) putBlob(r *server.Request, digest bazel.Digest) error {
	compressed, err := isZstd(r)
	if err != nil {
		return err
	}
	if digest.Size, err = plainSize(r, compressed); err != nil {
		return err
	}
	upload := f.cache.NewUpload(digest)
	defer upload.Close()
	if compressed {
		err = upload.ReadZstd(r.Body())
	} else {
		_, err = upload.ReadFrom(r.Body())
	}
	if err != nil {
		return err
	}
	return upload.Commit()
}
