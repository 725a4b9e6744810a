package bucket

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

// ViaHeader lists the boxes that a request to an HTTP cache has come through.
const ViaHeader = "Rackcache-Via"

// ErrUnusableReply reports a success of an HTTP cache that cannot be taken for the object.
var ErrUnusableReply = errors.New("the server's reply cannot be used")

// HTTPSettings locate a cache that serves each key as a path.
type HTTPSettings struct {
	// Server is a scheme, a host and perhaps a port.
	Server         string
	User, Password string
	// CA, Cert and Key name PEM files, or are empty.
	CA, Cert, Key string
}

// An httpCache takes the SDK's place for Get and Stat. It gives its answers the SDK's
// types, so that retries, resumed bodies and the classes of errors are those of a bucket.
type httpCache struct {
	HTTPSettings
	// transport follows no redirect, which could carry the password elsewhere.
	transport *http.Transport
}

// NewHTTPClient returns a client that can only Get and Stat. Its keys must be escaped
// as paths. It sends no request.
func NewHTTPClient(settings HTTPSettings) (*Client, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if settings.CA != "" {
		authorities, err := os.ReadFile(settings.CA)
		if config.RootCAs = x509.NewCertPool(); err != nil {
			return nil, err
		} else if !config.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, fmt.Errorf("%s holds no certificate in PEM", settings.CA)
		}
	}
	if settings.Cert != "" {
		pair, err := tls.LoadX509KeyPair(settings.Cert, settings.Key)
		if err != nil {
			return nil, err
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return &Client{cache: &httpCache{settings, &http.Transport{
		Proxy: http.ProxyFromEnvironment, DialContext: dial, TLSClientConfig: config,
		MaxIdleConnsPerHost: idleConnections, IdleConnTimeout: time.Minute, MaxResponseHeaderBytes: 64 << 10,
	}}}, nil
}

type viaKey struct{}

// WithVia sets the ViaHeader of the requests that are made with a context.
func WithVia(ctx context.Context, boxes string) context.Context {
	return context.WithValue(ctx, viaKey{}, boxes)
}

// send returns only a response that has the object, or part of it.
func (h *httpCache) send(ctx context.Context, method, key string, part *string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, h.Server+"/"+key, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("User-Agent", "rackcache")
	request.Header.Set("Accept-Encoding", "identity")
	if boxes, _ := ctx.Value(viaKey{}).(string); boxes != "" {
		request.Header.Set(ViaHeader, boxes)
	}
	if part != nil {
		request.Header.Set("Range", *part)
	}
	if h.User+h.Password != "" {
		request.SetBasicAuth(h.User, h.Password)
	}
	response, err := h.transport.RoundTrip(request)
	if err != nil {
		return nil, &smithyhttp.RequestSendError{Err: err}
	}
	status, encoding := response.StatusCode, response.Header.Get("Content-Encoding")
	switch {
	case status == http.StatusNotFound, status == http.StatusGone, status == http.StatusNoContent:
		err = ErrNoKey
	case status != http.StatusOK && (status != http.StatusPartialContent || part == nil):
		err = &smithyhttp.ResponseError{Response: &smithyhttp.Response{Response: response}, Err: errors.New(http.StatusText(status))}
	case encoding != "" && encoding != "identity":
		err = fmt.Errorf("%w: it has the encoding %.20q, which was not asked for", ErrUnusableReply, encoding)
	default:
		return response, nil
	}
	discard(response)
	return nil, classify(err)
}

// discard reads a short body to its end, which keeps the connection for the next request.
func discard(response *http.Response) {
	_, _ = io.CopyN(io.Discard, response.Body, 16<<10)
	_ = response.Body.Close()
}

func (h *httpCache) get(ctx context.Context, key string, part *string) (*s3.GetObjectOutput, error) {
	response, err := h.send(ctx, http.MethodGet, key, part) //nolint:bodyclose // The Reply closes it.
	if err != nil {
		return nil, err
	}
	return outputOf(response), nil
}

func (h *httpCache) head(ctx context.Context, key string) (*s3.HeadObjectOutput, error) {
	response, err := h.send(ctx, http.MethodHead, key, nil)
	if err != nil {
		return nil, err
	}
	defer discard(response)
	got := outputOf(response)
	if got.ContentLength == nil {
		return nil, fmt.Errorf("%w: it answers a HEAD without a Content-Length; turn off whatever filters its replies", ErrUnusableReply)
	}
	return &s3.HeadObjectOutput{ContentLength: got.ContentLength, ETag: got.ETag, LastModified: got.LastModified}, nil
}

func outputOf(response *http.Response) *s3.GetObjectOutput {
	header := func(name string) *string {
		if value := response.Header.Get(name); value != "" {
			return &value
		}
		return nil
	}
	got := &s3.GetObjectOutput{
		Body: response.Body, ETag: header("ETag"), ContentRange: header("Content-Range"),
		AcceptRanges: header("Accept-Ranges"), ContentType: header("Content-Type"),
	}
	if response.ContentLength >= 0 {
		got.ContentLength = &response.ContentLength
	}
	if modified, err := http.ParseTime(response.Header.Get("Last-Modified")); err == nil {
		got.LastModified = &modified
	}
	return got
}

func (h *httpCache) causeOf(err error) string {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	switch status := statusOf(err); {
	case status == http.StatusUnauthorized && h.User+h.Password == "":
		return "the server wants a login; write it as user:password@ before the host"
	case status == http.StatusUnauthorized, status == http.StatusForbidden:
		return "the server does not accept the login, or does not let it read"
	case status/100 == 3:
		return "the server redirects, and redirects are not followed; name the final address"
	case untrusted:
		return "the server's certificate is not trusted; ca=FILE in the URL names a file of authorities"
	case plain:
		return "the server does not speak TLS; write http://, or correct the port"
	case strings.Contains(err.Error(), "malformed HTTP response"): // net/http has no type for it.
		return "the server does not speak HTTP/1; name its HTTP port, and not that for gRPC"
	}
	return ""
}

// IsBadRequest reports whether the server has answered with the status 400.
func IsBadRequest(err error) bool { return statusOf(err) == http.StatusBadRequest }
