package bucket

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"net/url"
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
	// maxCopyBytes is the most that S3 copies in one request.
	maxCopyBytes = 5 << 30
)

var (
	// partLimits try for about half a minute, as giving up wastes the parts before.
	partLimits = Limits{Answer: Background.Answer, Total: time.Hour, Attempts: 12, Backoff: 50 * time.Millisecond, MaxBackoff: 8 * time.Second}
	// assemblyLimits allow for the time that S3 may take to join parts, or to copy.
	assemblyLimits = Limits{Answer: 5 * time.Minute, Total: 15 * time.Minute, Attempts: 8, Backoff: 50 * time.Millisecond, MaxBackoff: 8 * time.Second}
	// abortLimits are short, as a stop waits for them.
	abortLimits = Limits{Answer: 2 * time.Second, Total: 2 * time.Second, Attempts: 4, Backoff: 50 * time.Millisecond, MaxBackoff: time.Second}
)

// unsigned spares the SDK a second pass over the body, which Content-MD5 covers.
var unsigned = s3.WithAPIOptions(v4.SwapComputePayloadSHA256ForUnsignedPayloadMiddleware)

// Content is what an upload sends. Open is called for each pass over a range.
type Content struct {
	Size int64
	Open func(offset, length int64) io.ReadCloser
}

// Stored returns the content of an object of the store.
func Stored(object *pagecache.Object) Content {
	return Content{object.Size(), func(offset, length int64) io.ReadCloser { return object.NewReader(offset, length) }}
}

// Bytes returns content that is in memory.
func Bytes(data []byte) Content {
	return Content{int64(len(data)), func(offset, length int64) io.ReadCloser { return io.NopCloser(bytes.NewReader(data[offset:][:length])) }}
}

// Held returns the content of a version that the bucket has. Reading it fails with
// ErrChanged or ErrNoKey once that version is gone.
func (b Bucket) Held(ctx context.Context, key string, seen Info) Content {
	return Content{seen.Size, func(offset, length int64) io.ReadCloser {
		return &Reply{Info: seen, Length: length, ctx: ctx, bucket: b, key: key, limits: Background, left: Range{offset, length}, progressAt: offset}
	}}
}

// A Condition makes a write fail with ErrChanged unless the key is as it was seen. The
// zero value always holds, and so does any on a server without conditional writes.
type Condition struct{ ifMatch, ifNoneMatch *string }

// IfStill returns the condition that a key has that version, or none if that is nil.
func IfStill(seen *Info) Condition {
	switch {
	case seen == nil:
		return Condition{ifNoneMatch: new("*")}
	case seen.ETag == "":
		return Condition{}
	}
	return Condition{ifMatch: &seen.ETag}
}

// conditionally runs a request again without its condition if the server may have
// refused it for that. A server that takes a condition for one kind of request may not
// know it for another, so each kind remembers for itself.
func (c *Client) conditionally(kind writeKind, when Condition, request func(Condition) error) error {
	if when == (Condition{}) || c.unconditional[kind].Load() {
		return request(Condition{})
	}
	err := request(when)
	if statusOf(err) == http.StatusNotImplemented || hasCode(err, "NotImplemented", "InvalidArgument", "InvalidRequest") {
		if err = request(Condition{}); err == nil {
			c.unconditional[kind].Store(true)
		}
		return err
	}
	if known := classify(err); errors.Is(known, ErrNoKey) || errors.Is(known, ErrChanged) {
		return ErrChanged
	}
	return err
}

type writeKind int

const (
	putKind writeKind = iota
	completeKind
	deleteKind
	writeKinds
)

// Put streams content into the bucket.
func (b Bucket) Put(ctx context.Context, key string, content Content, labels Labels, when Condition) error {
	if content.Size > minPartBytes {
		return b.putParts(ctx, key, content, labels, when)
	}
	return b.conditionally(putKind, when, func(when Condition) error {
		return b.send(ctx, Background, content, Range{0, content.Size}, func(c *call, body io.Reader, sum *string) error {
			_, err := c.sdk.PutObject(c.ctx, &s3.PutObjectInput{
				Bucket: &b.Name, Key: &key, Body: body, ContentLength: &content.Size, ContentMD5: sum, Metadata: b.transport.encode(labels),
				IfMatch: when.ifMatch, IfNoneMatch: when.ifNoneMatch,
			}, unsigned)
			return err
		})
	})
}

func (b Bucket) putParts(ctx context.Context, key string, content Content, labels Labels, when Condition) (err error) {
	var id *string
	err = b.retry(ctx, Background, "s3:PutObject", func(c *call) error {
		upload, err := c.sdk.CreateMultipartUpload(c.ctx, &s3.CreateMultipartUploadInput{Bucket: &b.Name, Key: &key, Metadata: b.transport.encode(labels)})
		if err == nil {
			id = upload.UploadId
		}
		return err
	})
	if err != nil {
		return err
	}
	defer func() {
		if err != nil { // If this fails too, only the bucket's lifecycle rule removes the parts.
			_ = b.retry(context.WithoutCancel(ctx), abortLimits, "s3:AbortMultipartUpload", func(c *call) error {
				_, err := c.sdk.AbortMultipartUpload(c.ctx, &s3.AbortMultipartUploadInput{Bucket: &b.Name, Key: &key, UploadId: id})
				return err
			})
		}
	}()

	var parts []types.CompletedPart
	partBytes := max(minPartBytes, content.Size/maxParts+1)
	for offset := int64(0); offset < content.Size; offset += partBytes {
		number, length := new(int32(len(parts)+1)), min(partBytes, content.Size-offset)
		err := b.send(ctx, partLimits, content, Range{offset, length}, func(c *call, body io.Reader, sum *string) error {
			stored, err := c.sdk.UploadPart(c.ctx, &s3.UploadPartInput{
				Bucket: &b.Name, Key: &key, UploadId: id, PartNumber: number, Body: body, ContentLength: &length, ContentMD5: sum,
			}, unsigned)
			if err == nil {
				parts = append(parts, types.CompletedPart{PartNumber: number, ETag: stored.ETag})
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	err = b.conditionally(completeKind, when, func(when Condition) error {
		return b.retry(ctx, assemblyLimits, "s3:PutObject", func(c *call) error {
			_, err := c.sdk.CompleteMultipartUpload(c.ctx, &s3.CompleteMultipartUploadInput{
				Bucket: &b.Name, Key: &key, UploadId: id, MultipartUpload: &types.CompletedMultipartUpload{Parts: parts},
				IfMatch: when.ifMatch, IfNoneMatch: when.ifNoneMatch,
			})
			return err
		})
	})
	if hasCode(err, "NoSuchUpload") { // An earlier attempt may have succeeded, and its reply been lost.
		return ErrChanged
	}
	return err
}

// send lends each attempt a range of the content, and its Content-MD5, which a bucket
// with Object Lock demands. The content's error wins over the SDK's.
func (b Bucket) send(ctx context.Context, limits Limits, content Content, part Range, request func(c *call, body io.Reader, sum *string) error) error {
	sum, reader := md5.New(), content.Open(part.Offset, part.Length)
	_, failure := io.Copy(sum, reader)
	if _ = reader.Close(); failure != nil {
		return failure
	}
	return b.retry(ctx, limits, "s3:PutObject", func(c *call) error {
		body := &upload{reader: content.Open(part.Offset, part.Length), dog: c.watchdog, stall: limits.Answer}
		err := request(c, body, new(base64.StdEncoding.EncodeToString(sum.Sum(nil))))
		return cmp.Or(body.end(), err)
	})
}

// An upload has a lock because net/http may go on reading after a request has returned.
type upload struct {
	dog     *watchdog
	stall   time.Duration
	mu      sync.Mutex
	reader  io.ReadCloser // nil once it has ended
	failure error
}

func (u *upload) Read(p []byte) (int, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.reader == nil {
		return 0, fs.ErrClosed
	}
	u.dog.timer.Reset(u.stall)
	n, err := u.reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		u.failure = err
	}
	return n, err
}

func (u *upload) end() (failure error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	_ = u.reader.Close()
	u.reader = nil
	return u.failure
}

// Renew makes a version new in the eyes of a lifecycle rule, by having the server copy
// it onto itself. It returns errors.ErrUnsupported if that takes an upload instead.
func (b Bucket) Renew(ctx context.Context, key string, seen Info) error {
	if seen.Size > maxCopyBytes {
		return errors.ErrUnsupported
	}
	limits := assemblyLimits
	limits.Attempts = Background.Attempts
	err := b.retry(ctx, limits, "s3:GetObject and s3:PutObject", func(c *call) error {
		_, err := c.sdk.CopyObject(c.ctx, &s3.CopyObjectInput{
			Bucket: &b.Name, Key: &key, CopySource: new((&url.URL{Path: b.Name + "/" + key}).EscapedPath()), CopySourceIfMatch: IfStill(&seen).ifMatch,
			// S3 refuses a copy onto itself that does not replace something.
			MetadataDirective: types.MetadataDirectiveReplace, Metadata: b.transport.encode(seen.Labels),
		})
		return classify(err)
	})
	switch {
	case errors.Is(err, ErrNoKey):
		return ErrChanged
	case IsRefusal(err):
		return errors.Join(errors.ErrUnsupported, err)
	}
	return err
}

// Delete removes an object, if there is one.
func (b Bucket) Delete(ctx context.Context, key string, when Condition) error {
	return b.conditionally(deleteKind, when, func(when Condition) error {
		return b.retry(ctx, Background, "s3:DeleteObject", func(c *call) error {
			_, err := c.sdk.DeleteObject(c.ctx, &s3.DeleteObjectInput{Bucket: &b.Name, Key: &key, IfMatch: when.ifMatch})
			if errors.Is(classify(err), ErrNoKey) {
				return nil
			}
			return err
		})
	})
}
