package bucket

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

var (
	// ErrNoKey reports that the object does not exist. After a HEAD, which has no body to
	// tell them apart, the bucket may be missing too.
	ErrNoKey = errors.New("no such key")
	// ErrChanged reports that the object is no longer the version that a request named.
	ErrChanged = errors.New("the object has changed meanwhile")
)

// A RangeError reports a range that the bucket would not or did not serve.
type RangeError struct {
	// Size is that of the object, or -1 if the bucket did not say.
	Size int64
}

func (*RangeError) Error() string { return "the range cannot be satisfied" }

// IsPassing reports whether the same request may succeed in a moment.
func IsPassing(err error) bool {
	status := statusOf(err)
	_, garbled := errors.AsType[*smithy.DeserializationError](err)
	switch {
	case status == http.StatusNotImplemented:
		return false
	case status >= 500, status == http.StatusRequestTimeout, status == http.StatusTooManyRequests:
		return true // The SDK knows neither 429 nor the statuses of proxies.
	case garbled && status < 300, errors.Is(err, errStalled), errors.Is(err, io.ErrUnexpectedEOF):
		return true
	}
	// InternalError can come with the status 200, after a copy or the last step of an upload.
	return hasCode(err, "InternalError", "ServiceUnavailable", "OperationAborted", "ConditionalRequestConflict",
		"BadDigest", "IncompleteBody", "RequestTimeTooSkewed") ||
		retry.IsErrorRetryables(retry.DefaultRetryables).IsErrorRetryable(err).Bool()
}

// IsHopeless reports whether an error is about the object itself, so that no
// later attempt can succeed.
func IsHopeless(err error) bool {
	return hasCode(err, "EntityTooLarge", "KeyTooLongError", "MetadataTooLarge", "InvalidObjectName", "XMinioInvalidObjectName",
		"ExistingObjectIsDirectory", "ObjectParentIsFile")
}

// IsRefusal reports whether the server has answered, and will say the same until someone
// changes a setting.
func IsRefusal(err error) bool {
	return statusOf(err) >= 300 && !IsPassing(err) && !IsHopeless(err)
}

// LacksPermission reports whether the server knows who asks, and does not allow the request.
func LacksPermission(err error) bool {
	return hasCode(err, "AccessDenied", "Forbidden", "Unauthorized", "AllAccessDisabled")
}

// mayBeCredentials goes by the status too, as the reply to a HEAD has no code.
func mayBeCredentials(err error) bool {
	status := statusOf(err)
	return status == http.StatusUnauthorized || status == http.StatusForbidden ||
		hasCode(err, "ExpiredToken", "InvalidToken", "TokenRefreshRequired", "BadRequest")
}

// classify turns the answers that callers act on into this package's errors.
func classify(err error) error {
	switch status := statusOf(err); {
	case hasCode(err, "NoSuchKey", "NotFound"):
		return ErrNoKey
	case status == http.StatusPreconditionFailed:
		return ErrChanged
	case status == http.StatusRequestedRangeNotSatisfiable:
		refusal := &RangeError{Size: -1}
		_, _ = fmt.Sscanf(responseOf(err).Header.Get("Content-Range"), "bytes */%d", &refusal.Size)
		return refusal
	}
	return err
}

// Servers that send no header name the region in their message.
var expectedRegion = regexp.MustCompile(`expect(?:ing|ed) ['"]([A-Za-z0-9_-]{1,40})['"]`)

// diagnose puts the cause, and what to do about it, before an error that an operator can mend.
func (b Bucket) diagnose(err error, permission string) error {
	if err == nil {
		return nil
	}
	if cause := b.causeOf(err, permission); cause != "" {
		return fmt.Errorf("%s: %w", cause, err)
	}
	return err
}

func (b Bucket) causeOf(err error, permission string) string {
	if b.cache != nil {
		return b.cache.causeOf(err)
	}
	var region string
	if match := expectedRegion.FindStringSubmatch(err.Error()); match != nil {
		region = match[1]
	}
	if response := responseOf(err); response != nil && region == "" {
		region = response.Header.Get("X-Amz-Bucket-Region")
	}
	name, unresolved := errors.AsType[*net.DNSError](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	switch ours := b.sdk.Load().Options().Region; {
	case region != "" && region != ours && IsRefusal(err):
		return fmt.Sprintf("the bucket is in the region %s, not %s; add region=%[1]s to its URL", region, ours)
	case hasCode(err, "NoSuchBucket"):
		return fmt.Sprintf("there is no bucket named %s; create it, or correct the name or the endpoint", b.Name)
	case hasCode(err, "InvalidAccessKeyId"):
		return "the server does not know the access key"
	case hasCode(err, "SignatureDoesNotMatch"):
		return "the secret key is wrong"
	case hasCode(err, "ExpiredToken", "InvalidToken", "TokenRefreshRequired"):
		return "the session token has expired or is wrong"
	case hasCode(err, "RequestTimeTooSkewed"):
		return "this machine's clock is far from the server's"
	case LacksPermission(err):
		return "the credentials lack the permission " + permission
	case unresolved && strings.HasPrefix(name.Name, b.Name+"."):
		return "the bucket's own host name does not resolve; most servers other than Amazon's need path-style=true"
	case untrusted:
		return "the server's certificate is not trusted; AWS_CA_BUNDLE names a file of authorities"
	case plain, errors.Is(err, http.ErrSchemeMismatch):
		return "the server does not speak TLS; write http:// in the endpoint, or correct its port"
	case strings.Contains(err.Error(), "get identity:"): // The SDK has no type for it.
		return "there are no credentials; set the AWS variables, or name a profile"
	}
	return ""
}

func hasCode(err error, codes ...string) bool {
	refusal, ok := errors.AsType[smithy.APIError](err)
	return ok && slices.Contains(codes, refusal.ErrorCode())
}

func responseOf(err error) *smithyhttp.Response {
	if failure, ok := errors.AsType[*smithyhttp.ResponseError](err); ok && failure.Response != nil && failure.Response.Response != nil {
		return failure.Response
	}
	return nil
}

// statusOf returns 0 unless the server has answered.
func statusOf(err error) int {
	if response := responseOf(err); response != nil {
		return response.StatusCode
	}
	return 0
}
