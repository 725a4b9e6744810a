package bucket

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"
	"sync"
	"time"

	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"rackcache/pagecache"
)

const (
	// A larger object goes in parts, so that a failure repeats only one.
	minPartBytes = 16 << 20
	maxParts     = 10_000
	partAttempts = 3

	writeStall = 30 * time.Second
	// assemblyTime is what S3 may take to join the parts.
	assemblyTime = 5 * time.Minute
	abortTime    = 2 * time.Second
)

// unsigned spares the SDK a pass over the body. Reads verify the content anyway.
var unsigned = s3.WithAPIOptions(v4.SwapComputePayloadSHA256ForUnsignedPayloadMiddleware)

// IsHopeless reports whether an error is about the object itself, so that no
// later attempt can succeed.
func IsHopeless(err error) bool {
	return slices.Contains([]string{
		"EntityTooLarge", "KeyTooLongError", "MetadataTooLarge", "InvalidObjectName", "XMinioInvalidObjectName",
		"ExistingObjectIsDirectory", "ObjectParentIsFile",
	}, codeOf(err))
}

// Put streams an object from the store into the bucket.
func (b Bucket) Put(ctx context.Context, key string, object *pagecache.Object, labels Labels) error {
	size := object.Size()
	if size > minPartBytes {
		return b.putParts(ctx, key, object, labels)
	}
	return send(ctx, object, 0, size, func(ctx context.Context, content io.Reader) error {
		_, err := b.s3.PutObject(ctx, &s3.PutObjectInput{
			Bucket: &b.Name, Key: &key, Body: content, ContentLength: &size, Metadata: labels.encode(),
		}, unsigned)
		return err
	})
}

func (b Bucket) putParts(ctx context.Context, key string, object *pagecache.Object, labels Labels) (err error) {
	upload, err := within(ctx, writeStall, func(ctx context.Context) (*s3.CreateMultipartUploadOutput, error) {
		return b.s3.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: &b.Name, Key: &key, Metadata: labels.encode()})
	})
	if err != nil {
		return err
	}
	defer func() {
		if err != nil { // If this fails too, only the bucket's lifecycle rule removes the parts.
			_, _ = within(context.WithoutCancel(ctx), abortTime, func(ctx context.Context) (*s3.AbortMultipartUploadOutput, error) {
				return b.s3.AbortMultipartUpload(ctx, &s3.AbortMultipartUploadInput{Bucket: &b.Name, Key: &key, UploadId: upload.UploadId})
			})
		}
	}()

	var parts []types.CompletedPart
	size := object.Size()
	partBytes := max(minPartBytes, size/maxParts+1)
	for offset := int64(0); offset < size; offset += partBytes {
		part := s3.UploadPartInput{
			Bucket: &b.Name, Key: &key, UploadId: upload.UploadId,
			PartNumber: new(int32(len(parts) + 1)), ContentLength: new(min(partBytes, size-offset)),
		}
		tag, err := b.putPart(ctx, part, object, offset)
		if err != nil {
			return err
		}
		parts = append(parts, types.CompletedPart{PartNumber: part.PartNumber, ETag: tag})
	}
	_, err = within(ctx, assemblyTime, func(ctx context.Context) (*s3.CompleteMultipartUploadOutput, error) {
		return b.s3.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{
			Bucket: &b.Name, Key: &key, UploadId: upload.UploadId, MultipartUpload: &types.CompletedMultipartUpload{Parts: parts},
		})
	})
	return err
}

func (b Bucket) putPart(ctx context.Context, part s3.UploadPartInput, object *pagecache.Object, offset int64) (tag *string, err error) {
	for attempt := 1; ; attempt++ {
		err = send(ctx, object, offset, *part.ContentLength, func(ctx context.Context, content io.Reader) error {
			part.Body = content
			stored, err := b.s3.UploadPart(ctx, &part, unsigned)
			if err == nil {
				tag = stored.ETag
			}
			return err
		})
		if err == nil || attempt == partAttempts || !isPassing(err) {
			return tag, err
		}
	}
}

// send lends a request part of an object. The store's error wins over the SDK's.
func send(ctx context.Context, object *pagecache.Object, offset, length int64, request func(context.Context, io.Reader) error) error {
	content := &content{reader: object.NewReader(offset, length), dog: watch(ctx, writeStall)}
	defer content.dog.stop()
	err := content.dog.explain(request(content.dog.ctx, content))
	if failure := content.end(); failure != nil {
		return failure
	}
	return err
}

// content has a lock because net/http may go on reading after a request has returned.
type content struct {
	dog     *watchdog
	mu      sync.Mutex
	reader  *pagecache.Reader // nil once it has ended
	failure error
}

func (c *content) Read(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.reader == nil {
		return 0, fs.ErrClosed
	}
	c.dog.timer.Reset(writeStall)
	n, err := c.reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		c.failure = err
	}
	return n, err
}

func (c *content) end() (failure error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	_ = c.reader.Close()
	c.reader = nil
	return c.failure
}

// Delete removes an object, if there is one.
func (b Bucket) Delete(ctx context.Context, key string) error {
	_, err := within(ctx, writeStall, func(ctx context.Context) (*s3.DeleteObjectOutput, error) {
		return b.s3.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: &b.Name, Key: &key})
	})
	if codeOf(err) == "NoSuchKey" {
		return nil
	}
	return err
}
