package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// A Range is part of an object. The zero value is all of it.
type Range struct{ Offset, Length int64 }

// A Reply is an object's headers and its body, which must be closed. A body that is cut
// or stalls goes on from where it was, and ends in io.EOF only after exactly its length.
type Reply struct {
	Info
	// Length is that of the body.
	Length int64
	// Sequential says that Part and Skip cannot be used.
	Sequential bool
	// IsWebPage says that the server calls the body HTML.
	IsWebPage bool
	// Resumes may be set before the first Read.
	Resumes Resumption

	// encoded and decoder are set in a reply that Decoded has made, which uses none of the fields below.
	encoded *Reply
	decoder io.ReadCloser

	ctx    context.Context
	bucket Bucket
	key    string
	limits Limits

	body io.ReadCloser
	dog  *watchdog
	left Range
	// failures counts the connections that have broken since the offset progressAt.
	failures   int
	progressAt int64
}

// A Resumption says with what a body may go on after a cut.
type Resumption int

const (
	// SameVersion goes by the ETag, or else by the time of the last change.
	SameVersion Resumption = iota
	// AnyVersion suits a caller that verifies the whole.
	AnyVersion
	// Never suits a value whose versions cannot be told apart.
	Never
)

// Decoded returns a reply whose body is the size bytes that a decoder makes of the rest of this one.
// Closing it closes both.
func (r *Reply) Decoded(size int64, decoder io.ReadCloser) *Reply {
	decoded := &Reply{Info: r.Info, Length: size, Sequential: true, encoded: r, decoder: decoder}
	decoded.Size = size
	return decoded
}

// progressBytes of a body earn it a new set of attempts.
const progressBytes = 64 << 10

// Get begins to read an object, or part of one.
func (b Bucket) Get(ctx context.Context, key string, part Range, limits Limits) (*Reply, error) {
	r := &Reply{ctx: ctx, bucket: b, key: key, limits: limits}
	err := b.retry(ctx, limits, "s3:GetObject", func(c *call) error {
		got, err := r.request(c, part)
		if err != nil {
			return err
		}
		r.Info = b.transport.decode(got.Metadata, got.ContentLength, got.ETag, got.LastModified)
		r.Sequential = b.cache != nil && aws.ToString(got.AcceptRanges) != "bytes"
		r.IsWebPage = strings.HasPrefix(aws.ToString(got.ContentType), "text/html")
		if part != (Range{}) {
			r.Length, r.Size, err = checkRange(aws.ToString(got.ContentRange), part)
		} else if r.Length = r.Size; got.ContentLength == nil || r.Size < 0 {
			err = r.askSize()
		}
		return r.adopt(c, got.Body, err)
	})
	if err != nil {
		return nil, err
	}
	r.left = Range{part.Offset, r.Length}
	return r, nil
}

// askSize is for a proxy that sends bodies in chunks.
func (r *Reply) askSize() error {
	info, err := r.bucket.Stat(r.ctx, r.key, r.limits)
	if r.Size, r.Length = info.Size, info.Size; err == nil && info.ETag != r.ETag {
		return ErrChanged
	}
	return err
}

// Part begins to read a range of the same version, on a connection of its own. It returns
// a *RangeError if the server serves no ranges.
func (r *Reply) Part(ctx context.Context, part Range) (*Reply, error) {
	other := &Reply{Info: r.Info, Length: part.Length, Resumes: r.Resumes, ctx: ctx, bucket: r.bucket, key: r.key, limits: r.limits, left: part}
	if err := other.reconnect(false); err != nil {
		return nil, err
	}
	return other, nil
}

// Skip passes over bytes that were read by other means. It gives up the connection, and
// the next Read makes a new one.
func (r *Reply) Skip(length int64) {
	_ = r.Close()
	r.left = Range{r.left.Offset + length, r.left.Length - length}
}

// SetLimits changes those of the requests to come.
func (r *Reply) SetLimits(limits Limits) { cmp.Or(r.encoded, r).limits = limits }

func (r *Reply) request(c *call, part Range) (*s3.GetObjectOutput, error) {
	request := &s3.GetObjectInput{Bucket: &r.bucket.Name, Key: &r.key}
	if part != (Range{}) {
		request.Range = new(fmt.Sprintf("bytes=%d-%d", part.Offset, part.Offset+part.Length-1))
	}
	if r.bucket.cache != nil {
		return r.bucket.cache.get(c.ctx, r.key, request.Range)
	}
	got, err := c.sdk.GetObject(c.ctx, request, func(o *s3.Options) {
		if r.limits.PathStyle != nil {
			o.UsePathStyle = *r.limits.PathStyle
		}
	})
	return got, classify(err)
}

// adopt makes a body the reply's, unless there was an error.
func (r *Reply) adopt(c *call, body io.ReadCloser, err error) error {
	if err != nil {
		_ = body.Close()
		return err
	}
	c.timer.Stop()
	r.body, r.dog, c.keep = body, c.watchdog, true
	return nil
}

// reconnect asks for what is left. It compares the versions itself, as some servers
// ignore If-Match. If the server ignores Range too, it may read up to the offset.
func (r *Reply) reconnect(mayDiscard bool) error {
	return r.bucket.retry(r.ctx, r.limits, "s3:GetObject", func(c *call) error {
		got, err := r.request(c, r.left)
		if err != nil {
			return err
		}
		length, size, err := checkRange(aws.ToString(got.ContentRange), r.left)
		changed := aws.ToString(got.ETag) != r.ETag || r.ETag == "" && !aws.ToTime(got.LastModified).Equal(r.Modified)
		switch {
		case changed && r.Resumes != AnyVersion:
			err = ErrChanged
		case got.ContentRange == nil && mayDiscard && aws.ToInt64(got.ContentLength) == r.Size:
			_, err = io.CopyN(discarder{c.watchdog, r.limits.Stall}, got.Body, r.left.Offset)
		case err == nil && (length != r.left.Length || size != r.Size):
			err = ErrChanged
		}
		return r.adopt(c, got.Body, err)
	})
}

// A discarder takes each write as progress.
type discarder struct {
	dog   *watchdog
	stall time.Duration
}

func (d discarder) Write(p []byte) (int, error) {
	d.dog.timer.Reset(d.stall)
	return len(p), nil
}

// checkRange accepts the range that was asked for, cut short only by the object's end.
func checkRange(contentRange string, part Range) (length, size int64, err error) {
	var first, last int64
	if _, err := fmt.Sscanf(contentRange, "bytes %d-%d/%d", &first, &last, &size); err != nil ||
		first != part.Offset || first >= size || last != min(part.Offset+part.Length, size)-1 {
		return 0, 0, &RangeError{Size: -1}
	}
	return last - first + 1, size, nil
}

// Read implements io.Reader.
func (r *Reply) Read(p []byte) (int, error) {
	if r.decoder != nil {
		return r.decoder.Read(p)
	}
	for r.left.Length > 0 {
		if r.body == nil {
			if err := r.reconnect(true); err != nil {
				return 0, err
			}
		}
		r.dog.timer.Reset(r.limits.Stall)
		n, err := r.body.Read(p[:min(int64(len(p)), r.left.Length)])
		r.dog.timer.Stop()
		if r.left = (Range{r.left.Offset + int64(n), r.left.Length - int64(n)}); n > 0 || err == nil {
			return n, nil // An error comes again.
		}
		if err = r.dog.explain(err); errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		_ = r.Close()
		if r.left.Offset-r.progressAt >= progressBytes {
			r.failures, r.progressAt = 0, r.left.Offset
		}
		if r.failures++; r.failures >= r.limits.Attempts || r.Resumes == Never {
			return 0, err
		}
		select {
		case <-time.After(min(r.limits.Backoff<<(r.failures-1), r.limits.MaxBackoff)):
		case <-r.ctx.Done():
			return 0, r.ctx.Err()
		}
	}
	return 0, io.EOF
}

// Close ends the request.
func (r *Reply) Close() error {
	if r.decoder != nil {
		return errors.Join(r.decoder.Close(), r.encoded.Close())
	}
	if r.body == nil {
		return nil
	}
	defer r.dog.stop()
	body := r.body
	r.body = nil
	return body.Close()
}

// Stat describes an object, or returns ErrNoKey.
func (b Bucket) Stat(ctx context.Context, key string, limits Limits) (info Info, err error) {
	err = b.retry(ctx, limits, "s3:GetObject, or s3:ListBucket for a key that is absent", func(c *call) error {
		head, err := b.head(c, key)
		if statusOf(err) == http.StatusNotFound {
			return ErrNoKey
		} else if err != nil {
			return err
		}
		info = b.transport.decode(head.Metadata, head.ContentLength, head.ETag, head.LastModified)
		return nil
	})
	return info, err
}

func (b Bucket) head(c *call, key string) (*s3.HeadObjectOutput, error) {
	if b.cache != nil {
		return b.cache.head(c.ctx, key)
	}
	return c.sdk.HeadObject(c.ctx, &s3.HeadObjectInput{Bucket: &b.Name, Key: &key})
}

// List visits the keys that have a prefix and come after another, in the order of their
// names, until visit returns false. The limits are for each page.
func (b Bucket) List(ctx context.Context, prefix, after string, limits Limits, visit func(key string) bool) error {
	return b.ListSince(ctx, prefix, after, time.Time{}, limits, visit)
}

// ListSince is List without the keys that the server says were last changed before a time.
func (b Bucket) ListSince(ctx context.Context, prefix, after string, since time.Time, limits Limits, visit func(key string) bool) error {
	request := s3.ListObjectsV2Input{Bucket: &b.Name, Prefix: &prefix}
	if after != "" {
		request.StartAfter = &after
	}
	for {
		var page *s3.ListObjectsV2Output
		err := b.retry(ctx, limits, "s3:ListBucket", func(c *call) (err error) {
			page, err = c.sdk.ListObjectsV2(c.ctx, &request)
			return err
		})
		if err != nil {
			return err
		}
		var last string
		for _, object := range page.Contents {
			old := object.LastModified != nil && object.LastModified.Before(since)
			// Some servers ignore start-after.
			if last = aws.ToString(object.Key); last > after && !old && !visit(last) {
				return nil
			}
		}
		token := aws.ToString(page.NextContinuationToken)
		switch {
		case !aws.ToBool(page.IsTruncated):
			return nil
		case token != "" && token != aws.ToString(request.ContinuationToken):
			request.ContinuationToken = &token
		case token == "" && last > cmp.Or(aws.ToString(request.StartAfter), after): // And some give no token.
			request.StartAfter, request.ContinuationToken = &last, nil
		default:
			return errors.New("the bucket's listing does not advance")
		}
	}
}

// Presign returns a URL by which anyone can read an object for some time.
func (b Bucket) Presign(ctx context.Context, key string, life time.Duration) (string, error) {
	signed, err := s3.NewPresignClient(b.current(ctx)).PresignGetObject(ctx, &s3.GetObjectInput{Bucket: &b.Name, Key: &key}, s3.WithPresignExpires(life))
	if err != nil {
		return "", err
	}
	return signed.URL, nil
}
