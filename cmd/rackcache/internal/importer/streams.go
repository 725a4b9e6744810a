package importer

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"strconv"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc/codes"
)

const (
	// maxKeptBytes is the largest blob whose zstd frames a box stores as they come.
	maxKeptBytes = 64 << 20
	// pieceBytes is the size of the blobs that a larger one is joined from. A cold read of a range decodes from its piece's start.
	pieceBytes = 16 << 20
)

func (i *Import) sendLargeBlob(ctx context.Context, e *entry) error {
	// Unlike FindMissingBlobs, this asks about the box's own devices alone.
	err := retry(ctx, func() error {
		reply, err := i.box.streams.QueryWriteStatus(ctx, &bytestream.QueryWriteStatusRequest{ResourceName: fmt.Sprintf("uploads/import/blobs/%s/%d", e.hash, e.plainBytes)})
		if reply.GetComplete() {
			return errPresent
		}
		return err
	})
	if err != nil {
		return err
	}
	c, err := i.files.openContent(e)
	if err != nil {
		return err
	}
	defer c.close()
	if c.header.Compressed && e.plainBytes > maxKeptBytes {
		// A busy box may evict the first piece before the last has come. The blob is then sent whole.
		if err := i.box.writeInPieces(ctx, e.digest(), c); !refusedWith(err, codes.NotFound) {
			return ofBlob(err)
		}
	}
	return ofBlob(i.box.write(ctx, e.digest(), c.header.Compressed, c.section(c.start, c.end)))
}

// writeInPieces keeps the box from compressing a large blob again. Each run of the file's
// chunks becomes a blob of its own, and the box joins those without a copy.
func (b *box) writeInPieces(ctx context.Context, whole *repb.Digest, c *content) error {
	splice := &repb.SpliceBlobRequest{BlobDigest: whole}
	offsets, chunks := c.header.Offsets, max(pieceBytes/c.header.ChunkBytes, 1)
	for leftBytes := whole.GetSizeBytes(); leftBytes > 0; {
		chunks = min(chunks, int64(len(offsets)-1))
		piece, hash := &repb.Digest{SizeBytes: min(chunks*c.header.ChunkBytes, leftBytes)}, sha256.New()
		if err := c.copyPlain(hash, c.section(offsets[0], offsets[chunks]), piece.SizeBytes); err != nil {
			return err
		}
		piece.Hash = hex.EncodeToString(hash.Sum(nil))
		if err := b.write(ctx, piece, true, c.section(offsets[0], offsets[chunks])); err != nil {
			return err
		}
		splice.ChunkDigests, offsets, leftBytes = append(splice.ChunkDigests, piece), offsets[chunks:], leftBytes-piece.SizeBytes
	}
	return retry(ctx, func() error {
		_, err := b.blobs.SpliceBlob(ctx, splice)
		return err
	})
}

// write sends a blob by HTTP, which a box reads straight into its store.
func (b *box) write(ctx context.Context, d *repb.Digest, compressed bool, data *io.SectionReader) error {
	header := http.Header{}
	if compressed {
		header.Set("Content-Encoding", "zstd")
		header.Set("X-Digest-SizeBytes", strconv.FormatInt(d.GetSizeBytes(), 10))
	}
	_, err := b.request(ctx, http.MethodPut, "/cas/"+d.GetHash(), header, data)
	return err
}
