// Package bucket owns requests to S3, on the AWS SDK: their credentials, time limits,
// retries and errors, and the ways in which compatible servers differ. It reads plain HTTP
// caches by the same rules. It chooses no bucket and keeps no statistics.
package bucket

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/logging"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

const (
	idleConnections = 256
	connectTimeout  = 3100 * time.Millisecond
	// credentialsPause spaces the looks at the SDK's files, and the reloads that refusals cause.
	credentialsPause = time.Second
)

// Settings override the SDK's variables and files, where they are not zero.
type Settings struct {
	Endpoint, Region, Profile string
	PathStyle                 bool
}

// A Client reaches the buckets of one endpoint with one identity.
type Client struct {
	// Attempts is AWS_MAX_ATTEMPTS, or 0.
	Attempts int

	// cache, if set, is read instead of S3, and the fields below are unused.
	cache *httpCache

	settings  Settings
	buildable *awshttp.BuildableClient
	transport transport
	// sdk is replaced whole when credentials may have changed: its signer caches keys by
	// their id, and would not notice a new secret.
	sdk atomic.Pointer[s3.Client]
	// unconditional has the kinds of write for which the server has refused a condition.
	unconditional [writeKinds]atomic.Bool

	mu               sync.Mutex // guards the fields below, and is held during a reload
	files            string     // the sizes and times of the SDK's files at the last load
	looked, reloaded time.Time
}

type connectTimeoutKey struct{}

func dial(ctx context.Context, network, address string) (net.Conn, error) {
	timeout, _ := ctx.Value(connectTimeoutKey{}).(time.Duration)
	return (&net.Dialer{Timeout: cmp.Or(timeout, connectTimeout)}).DialContext(ctx, network, address)
}

// NewClient reads the SDK's settings. It sends no request.
func NewClient(ctx context.Context, settings Settings) (*Client, error) {
	c := &Client{settings: settings, looked: time.Now()}
	c.buildable = awshttp.NewBuildableClient().WithTransportOptions(func(t *http.Transport) {
		t.MaxIdleConns, t.MaxIdleConnsPerHost = idleConnections, idleConnections
		t.DialContext = dial
	})
	return c, c.load(ctx)
}

func (c *Client) load(ctx context.Context) error {
	c.files = describeFiles()
	loaded, err := config.LoadDefaultConfig(ctx, config.WithHTTPClient(c.buildable), config.WithLogger(logging.Nop{}),
		config.WithRegion(c.settings.Region), config.WithDefaultRegion("us-east-1"), config.WithSharedConfigProfile(c.settings.Profile))
	if err != nil {
		return fmt.Errorf("load the AWS settings: %w", err)
	}
	if c.transport.next == nil { // A reload keeps the connections.
		c.transport.next, c.Attempts = loaded.HTTPClient, loaded.RetryMaxAttempts
	}
	c.sdk.Store(s3.NewFromConfig(loaded, func(o *s3.Options) {
		if c.settings.Endpoint != "" {
			o.BaseEndpoint = &c.settings.Endpoint
		}
		o.UsePathStyle, o.HTTPClient = c.settings.PathStyle, &c.transport
		// The SDK's retries have no limit for one attempt, and one quota for all buckets.
		o.Retryer, o.RetryMaxAttempts = aws.NopRetryer{}, 0
		// Some compatible stores keep the framing of the SDK's checksums as content, so
		// uploads carry a Content-MD5 instead.
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
		o.APIOptions = append(o.APIOptions, signOnlyWhatS3Needs)
	}))
	return nil
}

// describeFiles returns a text that changes when one of the SDK's files does.
func describeFiles() (description string) {
	for _, path := range []string{
		cmp.Or(os.Getenv("AWS_SHARED_CREDENTIALS_FILE"), config.DefaultSharedCredentialsFilename()),
		cmp.Or(os.Getenv("AWS_CONFIG_FILE"), config.DefaultSharedConfigFilename()),
	} {
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			description += fmt.Sprintln(path, info.Size(), info.ModTime().UnixNano())
		}
	}
	return description
}

// current returns the SDK's client, with the keys that its files hold now. A file that
// cannot be loaded leaves the old keys in force.
func (c *Client) current(ctx context.Context) *s3.Client {
	if c.cache == nil && c.mu.TryLock() {
		defer c.mu.Unlock()
		if time.Since(c.looked) > credentialsPause {
			if c.looked = time.Now(); describeFiles() != c.files {
				_ = c.load(ctx)
			}
		}
	}
	return c.sdk.Load()
}

// renewCredentials reports whether there are others than those that were refused. It
// also reaches sources that have no file, such as a credential_process.
func (c *Client) renewCredentials(ctx context.Context, refused *s3.Client) bool {
	c.mu.Lock()
	if c.sdk.Load() == refused && (time.Since(c.reloaded) > credentialsPause || describeFiles() != c.files) {
		c.reloaded = time.Now()
		_ = c.load(ctx)
	}
	c.mu.Unlock()
	keysOf := func(sdk *s3.Client) (keys [3]string) {
		if provider := sdk.Options().Credentials; provider != nil {
			found, _ := provider.Retrieve(ctx)
			keys = [3]string{found.AccessKeyID, found.SecretAccessKey, found.SessionToken}
		}
		return keys
	}
	return keysOf(c.sdk.Load()) != keysOf(refused)
}

// signOnlyWhatS3Needs takes out two additions of the SDK's. Google's storage, and some
// proxies, change Accept-Encoding before the signature is checked; the transport sets it
// after signing. And x-id is a parameter that servers other than Amazon's do not know.
func signOnlyWhatS3Needs(stack *middleware.Stack) error {
	if _, signs := stack.Finalize.Get("Signing"); !signs { // A presigned URL is made by other steps.
		return nil
	}
	return stack.Finalize.Insert(middleware.FinalizeMiddlewareFunc("SignOnlyWhatS3Needs",
		func(ctx context.Context, in middleware.FinalizeInput, next middleware.FinalizeHandler) (middleware.FinalizeOutput, middleware.Metadata, error) {
			if request, ok := in.Request.(*smithyhttp.Request); ok {
				request.Header.Del("Accept-Encoding")
				query := request.URL.Query()
				query.Del("x-id")
				request.URL.RawQuery = query.Encode()
			}
			return next.HandleFinalize(ctx, in)
		}), "Signing", middleware.Before)
}

// A transport sends signed requests, and reads the server's clock off the replies.
type transport struct {
	next aws.HTTPClient
	clock
}

func (t *transport) Do(request *http.Request) (*http.Response, error) {
	// Otherwise net/http would unpack an object that is stored with a Content-Encoding.
	request.Header.Set("Accept-Encoding", "identity")
	sent := time.Now()
	response, err := t.next.Do(request)
	if err == nil {
		t.observe(response.Header.Get("Date"), sent, time.Now())
	}
	return response, err
}

// A clock is how far the server's is ahead of ours. Times in a bucket are by the server's
// clock, so that a box whose own is wrong cannot outrank the others.
type clock struct{ ahead atomic.Int64 }

// observe keeps its estimate, which starts at zero, unless a reply contradicts it. A Date
// has whole seconds, so clocks that are kept in step are more exact than any correction.
func (c *clock) observe(header string, sent, received time.Time) {
	date, err := http.ParseTime(header)
	ours := date.Add(-c.offset())
	if err == nil && (ours.Before(sent.Add(-2*time.Second)) || ours.After(received.Add(time.Second))) {
		c.ahead.Store(int64(date.Add(time.Second / 2).Sub(received)))
	}
}

func (c *clock) offset() time.Duration { return time.Duration(c.ahead.Load()) }

// ClockOffset returns how far the server's clock is ahead of ours, or zero if the two
// agree within a second or two.
func (c *Client) ClockOffset() time.Duration { return c.transport.offset() }

// A Bucket is a name at a Client.
type Bucket struct {
	*Client
	Name string
}
