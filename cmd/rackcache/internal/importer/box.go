package importer

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"
)

const (
	// retryTime outlasts the restart of a box.
	retryTime             = time.Minute
	firstPause, lastPause = 20 * time.Millisecond, 2 * time.Second
	// silenceTime is how long a box may leave a connection, a ping or a request unanswered.
	silenceTime   = time.Minute
	maxReplyBytes = 16 << 20
	// writeBufferBytes saves most of the system calls that gRPC's default of 32 KiB takes.
	writeBufferBytes = 256 << 10
)

// A box is the connections to one. Small blobs go by gRPC, which has batches. The rest goes by
// HTTP, which copies less, stores results as they are, and takes opaque ones too.
type box struct {
	connection *grpc.ClientConn
	blobs      repb.ContentAddressableStorageClient
	streams    bytestream.ByteStreamClient
	http       *http.Client
	baseURL    string
	login      login

	capacityBytes, maxBlobBytes int64
	// hasOrigins says that buckets or other caches stand behind the box, and hasBuckets that it writes to one of them.
	hasOrigins, hasBuckets bool
}

// A login is the value of the Authorization header, or empty.
type login string

// GetRequestMetadata implements credentials.PerRPCCredentials.
func (l login) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	if l == "" {
		return nil, nil
	}
	return map[string]string{"authorization": string(l)}, nil
}

// RequireTransportSecurity implements credentials.PerRPCCredentials.
func (login) RequireTransportSecurity() bool { return false }

func loginOf(o *Options) login {
	if o.Token != "" {
		return login("Bearer " + o.Token)
	} else if o.URL.User == nil {
		return ""
	}
	password, _ := o.URL.User.Password()
	return login("Basic " + base64.StdEncoding.EncodeToString([]byte(o.URL.User.Username()+":"+password)))
}

// dial also finds out what the box holds, and whether the login may write to it.
func dial(ctx context.Context, o *Options) (*box, error) {
	base := url.URL{Scheme: o.URL.Scheme, Host: o.URL.Host, Path: o.URL.Path, RawPath: o.URL.RawPath}
	b := &box{baseURL: strings.TrimRight(base.String(), "/"), login: loginOf(o), http: &http.Client{Transport: &http.Transport{
		TLSClientConfig: o.TLS, MaxIdleConnsPerHost: o.Parallel + 1, DialContext: (&net.Dialer{Timeout: silenceTime}).DialContext,
		TLSHandshakeTimeout: silenceTime, ResponseHeaderTimeout: silenceTime,
	}}}
	// After a redirect, a PUT could end as a GET that succeeds.
	b.http.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	security, port := insecure.NewCredentials(), "80"
	if o.URL.Scheme == "https" {
		security, port = credentials.NewTLS(o.TLS), "443"
	}
	reconnects := backoff.DefaultConfig
	reconnects.BaseDelay, reconnects.MaxDelay = firstPause, lastPause
	var err error
	b.connection, err = grpc.NewClient("passthrough:///"+net.JoinHostPort(o.URL.Hostname(), cmp.Or(o.URL.Port(), port)),
		grpc.WithTransportCredentials(security), grpc.WithPerRPCCredentials(b.login), grpc.WithNoProxy(), grpc.WithWriteBufferSize(writeBufferBytes),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnects, MinConnectTimeout: silenceTime}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: silenceTime, Timeout: silenceTime}))
	if err != nil {
		return nil, err
	}
	b.blobs, b.streams = repb.NewContentAddressableStorageClient(b.connection), bytestream.NewByteStreamClient(b.connection)
	if err := b.learnLimits(ctx); err != nil {
		b.close()
		return nil, err
	}
	return b, nil
}

func (b *box) learnLimits(ctx context.Context) error {
	state, err := b.status(ctx)
	switch {
	case err != nil:
		return err
	case state.Version == "":
		return fmt.Errorf("%s is not a rackcache; --url names the box to import into", b.baseURL)
	case !state.Ready:
		return fmt.Errorf("%s is not ready: %.200q; try again when it is", b.baseURL, state.Problem)
	}
	offer, err := repb.NewCapabilitiesClient(b.connection).GetCapabilities(ctx, &repb.GetCapabilitiesRequest{})
	if err != nil {
		return fmt.Errorf("%s answers HTTP, but not gRPC: %.200q; name the box itself, or a proxy that passes both", b.baseURL, status.Convert(err).Message())
	}
	if !offer.GetCacheCapabilities().GetActionCacheUpdateCapabilities().GetUpdateEnabled() {
		return fmt.Errorf("%s lets this login only read; set RACKCACHE_TOKEN to a token with the role write", b.baseURL)
	}
	b.capacityBytes, b.maxBlobBytes, b.hasOrigins = state.Store.CapacityBytes, offer.GetCacheCapabilities().GetMaxCasBlobSizeBytes(), len(state.Buckets) > 0
	b.hasBuckets = slices.ContainsFunc(state.Buckets, bucketStatus.isWritten)
	return nil
}

func (b *box) close() {
	_ = b.connection.Close() // Every call has ended.
	b.http.CloseIdleConnections()
}

// boxStatus is the part of /status that matters here.
type boxStatus struct {
	Version string `json:"version"`
	Ready   bool   `json:"ready"`
	Problem string `json:"problem"`
	Store   struct {
		CapacityBytes int64 `json:"capacity_bytes"`
	} `json:"store"`
	Buckets []bucketStatus `json:"buckets"`
}

type bucketStatus struct {
	Name     string `json:"name"`
	Problem  string `json:"problem"`
	Backlog  int64  `json:"backlog"`
	Uploaded int64  `json:"uploaded"`
	Lost     int64  `json:"lost"`
}

// isWritten tells a backing bucket from an upstream, which is only read.
func (b bucketStatus) isWritten() bool {
	return strings.HasPrefix(b.Name, "s3://") && !strings.Contains(b.Name, "layout=bazel-remote")
}

func (b *box) status(ctx context.Context) (boxStatus, error) {
	return getJSON[boxStatus](ctx, b, "/status")
}

func getJSON[Reply boxStatus | entryStatus](ctx context.Context, b *box, route string) (reply Reply, err error) {
	text, err := b.request(ctx, http.MethodGet, route, nil, nil)
	if err == nil && json.Unmarshal(text, &reply) != nil {
		err = fmt.Errorf("%s does not answer %s as a rackcache does; --url names the box to import into", b.baseURL, route)
	}
	return reply, err
}

// httpCodes gives HTTP's refusals the codes of gRPC's, so that one rule serves for both.
var httpCodes = map[int]codes.Code{
	http.StatusBadRequest: codes.InvalidArgument, http.StatusNotFound: codes.NotFound,
	http.StatusUnauthorized: codes.Unauthenticated, http.StatusForbidden: codes.PermissionDenied,
	http.StatusTooManyRequests: codes.Unavailable, http.StatusBadGateway: codes.Unavailable,
	http.StatusServiceUnavailable: codes.Unavailable, http.StatusGatewayTimeout: codes.Unavailable,
}

// request retries, and returns the body of a success. Its own header and body may be nil.
func (b *box) request(ctx context.Context, method, route string, header http.Header, body *io.SectionReader) (text []byte, err error) {
	err = retry(ctx, func() error {
		request, err := http.NewRequestWithContext(ctx, method, b.baseURL+route, nil)
		if err != nil {
			return err
		}
		if body != nil {
			request.Body, request.ContentLength = io.NopCloser(io.NewSectionReader(body, 0, body.Size())), body.Size()
		}
		if maps.Copy(request.Header, header); b.login != "" {
			request.Header.Set("Authorization", string(b.login))
		}
		reply, err := b.http.Do(request)
		if err == nil {
			defer reply.Body.Close()
			text, err = io.ReadAll(io.LimitReader(reply.Body, maxReplyBytes))
		}
		switch {
		case isOfFile(err):
			return err
		case err != nil:
			return status.Error(codes.Unavailable, err.Error())
		case reply.StatusCode == http.StatusRequestEntityTooLarge:
			return errTooLarge
		case reply.StatusCode/100 != 2:
			reason, _, _ := strings.Cut(string(text), "\n")
			return status.Errorf(cmp.Or(httpCodes[reply.StatusCode], codes.Unknown), "%s: %s", reply.Status, reason)
		}
		return nil
	})
	return text, err
}

func isOfFile(err error) bool {
	return errors.Is(err, errDamaged) || errors.Is(err, errVanished) || errors.Is(err, errUnreadable)
}

// A refusal is an error of the box that trying again does not cure.
type refusal struct{ *status.Status }

func (r refusal) Error() string {
	if r.Code() == codes.Unauthenticated || r.Code() == codes.PermissionDenied {
		return fmt.Sprintf("the box refuses this login: %.400q", r.Message())
	}
	return fmt.Sprintf("the box has failed: %.400q", r.Message())
}

func refusedWith(err error, code codes.Code) bool {
	r, ok := errors.AsType[refusal](err)
	return ok && r.Code() == code
}

func mayPass(code codes.Code) bool {
	return code == codes.Unavailable || code == codes.ResourceExhausted || code == codes.Aborted || code == codes.Internal
}

// retry repeats an attempt while the box is away or overloaded, for retryTime after its first failure.
func retry(ctx context.Context, attempt func() error) error {
	var firstFailure time.Time
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		err := attempt()
		outcome, ofBox := status.FromError(err)
		if err == nil || !ofBox {
			return err
		}
		if firstFailure.IsZero() {
			firstFailure = time.Now()
		}
		if !mayPass(outcome.Code()) || time.Since(firstFailure) > retryTime {
			return refusal{outcome}
		}
		if err := sleep(ctx, pause); err != nil {
			return err
		}
	}
}

func sleep(ctx context.Context, pause time.Duration) error {
	select {
	case <-time.After(pause):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
