// Package bucket owns single requests to S3, on the AWS SDK: their time limits,
// retries and errors. It chooses no bucket and keeps no statistics.
package bucket

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/logging"
)

const (
	idleConnections = 256
	connectTimeout  = 3100 * time.Millisecond
)

// Settings override the SDK's variables and files, where they are not zero.
type Settings struct {
	Endpoint, Region, Profile string
	PathStyle                 bool
}

// A Client reaches the buckets of one endpoint with one identity.
type Client struct {
	s3 *s3.Client
	// Attempts is AWS_MAX_ATTEMPTS, or 0.
	Attempts int
}

type connectTimeoutKey struct{}

// NewClient reads the SDK's settings. It sends no request.
func NewClient(ctx context.Context, settings Settings) (*Client, error) {
	transport := awshttp.NewBuildableClient().WithTransportOptions(func(t *http.Transport) {
		t.MaxIdleConns, t.MaxIdleConnsPerHost = idleConnections, idleConnections
		t.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
			timeout, _ := ctx.Value(connectTimeoutKey{}).(time.Duration)
			return (&net.Dialer{Timeout: cmp.Or(timeout, connectTimeout)}).DialContext(ctx, network, address)
		}
	})
	loaded, err := config.LoadDefaultConfig(ctx, config.WithHTTPClient(transport), config.WithLogger(logging.Nop{}),
		config.WithRegion(settings.Region), config.WithDefaultRegion("us-east-1"), config.WithSharedConfigProfile(settings.Profile))
	if err != nil {
		return nil, fmt.Errorf("load the AWS settings: %w", err)
	}
	return &Client{Attempts: loaded.RetryMaxAttempts, s3: s3.NewFromConfig(loaded, func(o *s3.Options) {
		if settings.Endpoint != "" {
			o.BaseEndpoint = &settings.Endpoint
		}
		o.UsePathStyle = settings.PathStyle
		// The SDK's retries have no limit for one attempt, and one quota for all buckets.
		o.Retryer, o.RetryMaxAttempts = aws.NopRetryer{}, 0
		// Some compatible stores keep the framing of the SDK's checksums as content.
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
	})}, nil
}

// A Bucket is a name at a Client.
type Bucket struct {
	*Client
	Name string
}

// Labels are what we keep beside an object, in its user metadata.
type Labels struct {
	Meta []byte
	// CRC32C is that of the content in hex, or empty.
	CRC32C string
}

const metaLabel, sumLabel = "rackcache-meta", "rackcache-crc32c"

func (l Labels) encode() map[string]string {
	labels := map[string]string{}
	if len(l.Meta) > 0 {
		labels[metaLabel] = base64.StdEncoding.EncodeToString(l.Meta)
	}
	if l.CRC32C != "" {
		labels[sumLabel] = l.CRC32C
	}
	return labels
}

func decodeLabels(labels map[string]string) Labels {
	meta, _ := base64.StdEncoding.DecodeString(labels[metaLabel]) // The checksum covers it.
	return Labels{Meta: meta, CRC32C: labels[sumLabel]}
}

var errStalled = errors.New("the bucket made no progress in time")

// A watchdog ends a request that makes no progress.
type watchdog struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	timer  *time.Timer
}

func watch(ctx context.Context, timeout time.Duration) *watchdog {
	w := &watchdog{}
	w.ctx, w.cancel = context.WithCancelCause(ctx)
	w.timer = time.AfterFunc(timeout, func() { w.cancel(errStalled) })
	return w
}

func (w *watchdog) stop() {
	w.timer.Stop()
	w.cancel(nil)
}

// explain replaces the "context canceled" that the watchdog has caused.
func (w *watchdog) explain(err error) error {
	if err != nil && errors.Is(context.Cause(w.ctx), errStalled) {
		return errStalled
	}
	return err
}

// within runs a request that has no body to wait for.
func within[T any](ctx context.Context, timeout time.Duration, request func(context.Context) (T, error)) (T, error) {
	dog := watch(ctx, timeout)
	defer dog.stop()
	reply, err := request(dog.ctx)
	return reply, dog.explain(err)
}
