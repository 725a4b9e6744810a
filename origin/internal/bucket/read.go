package bucket

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

// ErrNoKey reports that the bucket exists and the object does not.
var ErrNoKey = errors.New("no such key")

// A RangeError reports a range that the bucket would not or did not serve.
type RangeError struct {
	// Size is that of the object, or -1 if the bucket did not say.
	Size int64
}

func (*RangeError) Error() string { return "the range cannot be satisfied" }

// Limits bound a read. All are required, except Connect and PathStyle.
type Limits struct {
	Connect time.Duration
	// Answer bounds one attempt's wait for headers, and Total that of all.
	Answer, Total time.Duration
	// Stall bounds each wait for more of the body.
	Stall               time.Duration
	Attempts            int
	Backoff, MaxBackoff time.Duration
	PathStyle           *bool
}

// A Range is part of an object. The zero value is all of it.
type Range struct{ Offset, Length int64 }

// A Reply is an object's headers and its body, which must be closed.
type Reply struct {
	io.ReadCloser
	Labels
	// Length is that of the body, and Size that of the object.
	Length, Size int64
	ETag         string
	Modified     time.Time
}

// Get begins to read an object, or part of one.
func (b Bucket) Get(ctx context.Context, key string, part Range, limits Limits) (*Reply, error) {
	ctx = context.WithValue(ctx, connectTimeoutKey{}, limits.Connect)
	deadline, backoff := time.Now().Add(limits.Total), limits.Backoff
	for attempt := 1; ; attempt++ {
		reply, err := b.getOnce(watch(ctx, min(limits.Answer, time.Until(deadline))), key, part, limits)
		backoff = min(backoff, limits.MaxBackoff)
		pause := rand.N(backoff + 1)
		if err == nil || attempt >= limits.Attempts || !isPassing(err) || time.Until(deadline) <= pause {
			return reply, err
		}
		select {
		case <-time.After(pause):
			backoff *= 2
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func isPassing(err error) bool {
	return errors.Is(err, errStalled) || retry.IsErrorRetryables(retry.DefaultRetryables).IsErrorRetryable(err).Bool()
}

func (b Bucket) getOnce(dog *watchdog, key string, part Range, limits Limits) (*Reply, error) {
	request := &s3.GetObjectInput{Bucket: &b.Name, Key: &key}
	if part != (Range{}) {
		request.Range = new(fmt.Sprintf("bytes=%d-%d", part.Offset, part.Offset+part.Length-1))
	}
	got, err := b.s3.GetObject(dog.ctx, request, func(o *s3.Options) {
		if limits.PathStyle != nil {
			o.UsePathStyle = *limits.PathStyle
		}
	})
	if err != nil {
		defer dog.stop()
		return nil, classify(dog.explain(err))
	}
	reply := &Reply{
		Labels: decodeLabels(got.Metadata), Length: aws.ToInt64(got.ContentLength), Size: aws.ToInt64(got.ContentLength),
		ETag: aws.ToString(got.ETag), Modified: aws.ToTime(got.LastModified),
	}
	if part != (Range{}) {
		reply.Length, reply.Size, err = checkRange(aws.ToString(got.ContentRange), part)
	} else if got.ContentLength == nil || reply.Length < 0 {
		err = errors.New("the bucket sent no Content-Length")
	}
	reply.ReadCloser = &body{source: got.Body, dog: dog, stall: limits.Stall, left: reply.Length}
	if err != nil {
		_ = reply.Close()
		return nil, err
	}
	return reply, nil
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

func classify(err error) error {
	if code := codeOf(err); code == "NoSuchKey" {
		return ErrNoKey
	}
	if response := responseOf(err); response != nil && response.StatusCode == http.StatusRequestedRangeNotSatisfiable {
		refusal := &RangeError{Size: -1}
		_, _ = fmt.Sscanf(response.Header.Get("Content-Range"), "bytes */%d", &refusal.Size)
		return refusal
	}
	return err
}

func codeOf(err error) string {
	if refusal, ok := errors.AsType[smithy.APIError](err); ok {
		return refusal.ErrorCode()
	}
	return ""
}

func responseOf(err error) *smithyhttp.Response {
	if failure, ok := errors.AsType[*smithyhttp.ResponseError](err); ok {
		return failure.Response
	}
	return nil
}

// A body ends in io.EOF only after exactly its length.
type body struct {
	source io.ReadCloser
	dog    *watchdog
	stall  time.Duration
	left   int64
}

func (b *body) Read(p []byte) (int, error) {
	b.dog.timer.Reset(b.stall)
	n, err := b.source.Read(p)
	b.dog.timer.Stop()
	switch b.left -= int64(n); {
	case b.left < 0:
		return 0, errors.New("the bucket sent more than it announced")
	case !errors.Is(err, io.EOF):
		return n, b.dog.explain(err)
	case b.left > 0:
		return n, io.ErrUnexpectedEOF
	}
	return n, io.EOF
}

func (b *body) Close() error {
	defer b.dog.stop()
	return b.source.Close()
}

// Size returns an object's size, or ErrNoKey.
func (b Bucket) Size(ctx context.Context, key string, timeout time.Duration) (int64, error) {
	head, err := within(ctx, timeout, func(ctx context.Context) (*s3.HeadObjectOutput, error) {
		return b.s3.HeadObject(ctx, &s3.HeadObjectInput{Bucket: &b.Name, Key: &key})
	})
	if response := responseOf(err); response != nil && response.StatusCode == http.StatusNotFound {
		return 0, ErrNoKey
	}
	if err != nil {
		return 0, err
	}
	return aws.ToInt64(head.ContentLength), nil
}

// List returns up to limit keys that have a prefix, in the order of their names.
func (b Bucket) List(ctx context.Context, prefix string, limit int, timeout time.Duration) (keys []string, err error) {
	for pages := s3.NewListObjectsV2Paginator(b.s3, &s3.ListObjectsV2Input{Bucket: &b.Name, Prefix: &prefix}); pages.HasMorePages() && len(keys) < limit; {
		page, err := within(ctx, timeout, func(ctx context.Context) (*s3.ListObjectsV2Output, error) { return pages.NextPage(ctx) })
		if err != nil {
			return keys, err
		}
		for _, object := range page.Contents {
			keys = append(keys, aws.ToString(object.Key))
		}
	}
	return keys, nil
}

// Presign returns a URL by which anyone can read an object for some time.
func (b Bucket) Presign(ctx context.Context, key string, life time.Duration) (string, error) {
	signed, err := s3.NewPresignClient(b.s3).PresignGetObject(ctx, &s3.GetObjectInput{Bucket: &b.Name, Key: &key}, s3.WithPresignExpires(life))
	if err != nil {
		return "", err
	}
	return signed.URL, nil
}
