package grpc

import (
	"bytes"
	"fmt"
	"strings"
	"sync"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/encoding/protowire"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/rpc"
	"rackcache/frontends/bazel/internal/wire"
	"rackcache/frontends/internal/activity"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

const (
	// Clients fill a batch by its blobs' bytes alone, and accept a reply of 4 MiB. Each blob
	// adds 79 bytes to that, so the advertised size fits unless they average under 27 bytes.
	advertisedBatchBytes = 1 << 20
	maxBatchBytes        = 3 << 20
	maxBatchItems        = 1 << 16
	// itemBytes are the memory of an item, and of its outcome in the reply.
	itemBytes = 384
)

// Field numbers of the requests and their replies.
const (
	findFunction, findMissing = 3, 2

	batchUpdateFunction                        = 5
	uploadDigest, uploadData, uploadCompressor = 1, 2, 3
	uploadStatus                               = 2

	batchReadCompressors, batchReadFunction          = 3, 4
	downloadData, downloadStatus, downloadCompressor = 2, 3, 4

	batchReplies, replyDigest = 1, 1
	statusCode, statusMessage = 1, 2
)

func (c call) findMissingBlobs(message []byte) (rpc.Message, error) {
	var r request
	if err := r.open(message, findFunction); err != nil {
		return nil, err
	}
	reply := rpc.NewMessage(len(message))
	survey := c.cache.NewSurvey(c.Context(), func(d bazel.Digest) { *reply = d.AppendField(*reply, findMissing) })
	activity.InInstance(&c.Trace, r.instance)
	visit := survey.Add
	if c.Trace.IsLogged() {
		visit = func(d bazel.Digest) {
			c.cache.Mention(d)
			survey.Add(d)
		}
	}
	err := r.eachDigest(subjectField, visit)
	survey.Finish()
	if err != nil {
		return nil, err
	}
	return reply, c.cache.Settle()
}

// An item is one blob of a batch. It fails alone.
type item struct {
	sentDigest []byte // goes back as it came, be it valid or not
	digest     bazel.Digest
	data       []byte
	compressor repb.Compressor_Value
	err        error
}

func (i *item) scanDigest(f *wire.Fields, function bazel.Function) {
	i.sentDigest = f.Bytes()
	i.digest, i.err = bazel.ScanDigest(f, function)
}

type batch struct {
	items []item
	bytes int64
}

func (b *batch) add(i item, bytes int64) error {
	b.items, b.bytes = append(b.items, i), b.bytes+min(bytes, maxBatchBytes+1)
	if b.bytes > maxBatchBytes || len(b.items) > maxBatchItems {
		return fmt.Errorf("%w batch: the limit is %d bytes in %d blobs; send fewer, or use ByteStream",
			bazel.ErrInvalid, maxBatchBytes, maxBatchItems)
	}
	return nil
}

// reserveItems waits for the memory to keep track of a batch's items.
func (c call) reserveItems(message []byte) error {
	var scanner wire.Scanner
	count := int64(0)
	for f := scanner.Scan(message); f.Next() && count <= maxBatchItems; {
		if f.IsBytes(subjectField) {
			count++
		}
	}
	return c.Reserve(count * itemBytes)
}

// each does the work for every item that has not failed yet.
func (c call) each(items []item, work func(*item) error) {
	server.Parallel(len(items), func(n int) {
		if i := &items[n]; i.err == nil {
			if i.err = c.Context().Err(); i.err == nil {
				i.err = work(i)
			}
		}
	})
}

// appendOutcome appends an item's digest and status. Pants needs one even if OK.
func appendOutcome(reply []byte, i *item, statusField protowire.Number) []byte {
	var encoded []byte
	if i.err != nil {
		outcome := rpc.Status(i.err)
		// Words for each miss could make the reply too long, and the digest says it all.
		if encoded = wire.AppendInt(encoded, statusCode, int64(outcome.Code())); outcome.Code() != codes.NotFound {
			encoded = wire.AppendBytes(encoded, statusMessage, strings.ToValidUTF8(outcome.Message(), "?"))
		}
	}
	return wire.AppendBytes(wire.AppendBytes(reply, replyDigest, i.sentDigest), statusField, encoded)
}

func (c call) batchUpdateBlobs(message []byte) (rpc.Message, error) {
	if err := c.reserveItems(message); err != nil {
		return nil, err
	}
	uploads, err := scanUploads(message)
	if err != nil {
		return nil, err
	}
	var decoding sync.Mutex // A batch has one decoder at a time.
	c.each(uploads.items, func(i *item) error { return c.upload(i, &decoding) })
	reply := rpc.NewMessage(len(uploads.items) * itemBytes / 4)
	var one []byte
	for i := range uploads.items {
		one = appendOutcome(one[:0], &uploads.items[i], uploadStatus)
		*reply = wire.AppendBytes(*reply, batchReplies, one)
	}
	return reply, nil
}

func scanUploads(message []byte) (uploads batch, err error) {
	var r request
	if err := r.open(message, batchUpdateFunction); err != nil {
		return uploads, err
	}
	for outer := r.fields(); outer.Next(); {
		if !outer.IsBytes(subjectField) {
			continue
		}
		upload := item{err: errNoDigest}
		for f := outer.Enter(); f.Next(); {
			switch {
			case f.IsBytes(uploadDigest):
				upload.scanDigest(&f, r.function)
			case f.IsBytes(uploadData):
				upload.data = f.Bytes()
			case f.IsVarint(uploadCompressor):
				upload.compressor = repb.Compressor_Value(f.Int())
			}
		}
		size := int64(len(upload.data))
		if upload.compressor != repb.Compressor_IDENTITY && upload.err == nil {
			size = min(size, upload.digest.Size) // The client has counted the blob, which zstd may make longer.
		}
		if err := uploads.add(upload, size); err != nil {
			return uploads, err
		}
	}
	return uploads, r.scanner.Err()
}

func (c call) upload(i *item, decoding *sync.Mutex) error {
	switch i.compressor {
	case repb.Compressor_IDENTITY:
		return c.cache.PutBlob(i.digest, i.data)
	case repb.Compressor_ZSTD:
		upload := c.cache.NewUpload(i.digest)
		defer upload.Close()
		decoding.Lock()
		err := upload.WriteZstd(i.data)
		if decoding.Unlock(); err != nil {
			return err
		}
		return upload.Commit()
	default:
		return fmt.Errorf("%w compressor %v: only zstd is supported", bazel.ErrInvalid, i.compressor)
	}
}

func (c call) batchReadBlobs(message []byte) (rpc.Message, error) {
	if err := c.reserveItems(message); err != nil {
		return nil, err
	}
	downloads, zstd, err := scanDownloads(message)
	if err != nil {
		return nil, err
	}
	if err := c.Reserve(2 * downloads.bytes); err != nil { // Each blob, and its copy in the reply.
		return nil, err
	}
	c.each(downloads.items, func(i *item) error { return c.download(i, zstd) })
	reply := rpc.NewMessage(2*len(message) + int(downloads.bytes))
	var head []byte
	for n := range downloads.items {
		i := &downloads.items[n]
		head = appendOutcome(head[:0], i, downloadStatus)
		if i.compressor != repb.Compressor_IDENTITY {
			head = wire.AppendInt(head, downloadCompressor, int64(i.compressor))
		}
		head = wire.AppendLength(head, downloadData, len(i.data))
		*reply = wire.AppendLength(*reply, batchReplies, len(head)+len(i.data))
		*reply = append(append(*reply, head...), i.data...)
	}
	return reply, nil
}

func scanDownloads(message []byte) (downloads batch, zstd bool, err error) {
	var r request
	if err := r.open(message, batchReadFunction); err != nil {
		return downloads, false, err
	}
	for f := r.fields(); f.Next(); {
		switch {
		case f.IsVarint(batchReadCompressors):
			zstd = zstd || f.Int() == int64(repb.Compressor_ZSTD)
		case f.IsBytes(batchReadCompressors): // Packed, one byte to a value.
			zstd = zstd || bytes.IndexByte(f.Bytes(), byte(repb.Compressor_ZSTD)) >= 0
		case f.IsBytes(subjectField):
			var download item
			download.scanDigest(&f, r.function)
			if err := downloads.add(download, max(download.digest.Size, 0)); err != nil {
				return downloads, false, err
			}
		}
	}
	return downloads, zstd, r.scanner.Err()
}

// download takes a blob as zstd only where that is smaller.
func (c call) download(i *item, zstd bool) error {
	blob, err := c.cache.FindBlob(c.Context(), i.digest, (*origin.BoundStore).Open)
	if err != nil {
		return err
	}
	defer blob.Close()
	if zstd && blob.Local != nil {
		if i.data, err = smallerFrames(blob.Local); i.data != nil || err != nil {
			i.compressor = repb.Compressor_ZSTD
			return c.cache.OfRead(err)
		}
	}
	i.data, err = blob.ReadAll()
	return c.cache.OfRead(err)
}

// smallerFrames returns nil if they are no shorter than the blob.
func smallerFrames(blob *pagecache.Object) (frames []byte, err error) {
	reader := blob.NewZstdReader(0)
	defer reader.Close()
	for !reader.Done() && int64(len(frames)) < blob.Size() {
		chunk, err := reader.Next()
		if err != nil {
			return nil, err
		}
		frames = append(frames, chunk.Bytes...)
		chunk.Release()
	}
	if int64(len(frames)) >= blob.Size() {
		return nil, nil
	}
	return frames, nil
}
