// Package failure owns the classes of errors that clients are told of, and the one
// table of what each class is called in each protocol.
package failure

import (
	"errors"
	"fmt"
	"net/http"

	"google.golang.org/grpc/codes"

	"rackcache/frontends/auth"
	"rackcache/pagecache"
)

// A Class is a kind of failure, by its name in each protocol.
type Class struct {
	HTTP int
	GRPC codes.Code
	// These are for the three protocols of GitHub Actions.
	Twirp, Azure, REST string
}

// The classes. Clients retry those with the status 503.
var (
	Miss            = &Class{http.StatusNotFound, codes.NotFound, "not_found", "BlobNotFound", "ArtifactCacheItemNotFoundException"}
	NoRoute         = &Class{http.StatusNotFound, codes.Unimplemented, "bad_route", "ResourceNotFound", "RouteNotFoundException"}
	Invalid         = &Class{http.StatusBadRequest, codes.InvalidArgument, "invalid_argument", "InvalidInput", "ArgumentException"}
	BadParts        = &Class{http.StatusBadRequest, codes.InvalidArgument, "invalid_argument", "InvalidBlockList", "ArgumentException"}
	CutOff          = &Class{http.StatusBadRequest, codes.Canceled, "invalid_argument", "InvalidInput", "ArgumentException"}
	TooLarge        = &Class{http.StatusRequestEntityTooLarge, codes.InvalidArgument, "invalid_argument", "RequestBodyTooLarge", "ArtifactCacheSizeLimitException"}
	BadEncoding     = &Class{http.StatusUnsupportedMediaType, codes.Unimplemented, "invalid_argument", "InvalidInput", "ArgumentException"}
	BadRange        = &Class{http.StatusRequestedRangeNotSatisfiable, codes.OutOfRange, "out_of_range", "InvalidRange", "ArgumentException"}
	Unauthenticated = &Class{http.StatusUnauthorized, codes.Unauthenticated, "unauthenticated", "AuthenticationFailed", "UnauthorizedRequestException"}
	Denied          = &Class{http.StatusForbidden, codes.PermissionDenied, "permission_denied", "AuthenticationFailed", "AccessDeniedException"}
	Exists          = &Class{http.StatusConflict, codes.AlreadyExists, "already_exists", "BlobAlreadyExists", "ArtifactCacheItemAlreadyExistsException"}
	Conflict        = &Class{http.StatusConflict, codes.Aborted, "aborted", "InvalidOperation", "ArtifactCacheUploadClosedException"}
	Overloaded      = &Class{http.StatusServiceUnavailable, codes.ResourceExhausted, "unavailable", "ServerBusy", "ServiceUnavailableException"}
	Unavailable     = &Class{http.StatusServiceUnavailable, codes.Unavailable, "unavailable", "ServerBusy", "ServiceUnavailableException"}
)

// These are to be wrapped with the details.
var (
	ErrInvalid = Invalid.Errorf("invalid")
	ErrCutOff  = CutOff.Errorf("the request body was cut off")
)

// foreign has the errors of packages that know no protocol. The first match
// counts: a read that the device failed also matches ErrNotFound.
var foreign = [...]struct {
	err   error
	class *Class
}{
	{pagecache.ErrUnavailable, Unavailable},
	{pagecache.ErrNotFound, Miss},
	{pagecache.ErrTooLarge, TooLarge},
	{pagecache.ErrExists, Exists},
	{pagecache.ErrNoRoom, Overloaded},
	{auth.ErrUnknown, Unauthenticated},
	{auth.ErrDenied, Denied},
}

type classified struct {
	class   *Class
	message string
}

func (e *classified) Error() string { return e.message }

// Errorf returns an error of the class. It wraps nothing.
func (c *Class) Errorf(format string, args ...any) error {
	return &classified{c, fmt.Sprintf(format, args...)}
}

// ClassOf returns the class of an error, or nil for nil. One that nobody has
// classified is Unavailable, as its cause may pass.
func ClassOf(err error) *Class {
	if err == nil {
		return nil
	}
	for _, known := range foreign {
		if errors.Is(err, known.err) {
			return known.class
		}
	}
	if own, ok := errors.AsType[*classified](err); ok {
		return own.class
	}
	return Unavailable
}

// WithStatus returns the class of a refusal that came before a route's handler.
func WithStatus(status int) *Class {
	for _, class := range [...]*Class{Invalid, TooLarge, Unauthenticated, Denied} {
		if class.HTTP == status {
			return class
		}
	}
	return Unavailable
}

// IsMiss reports whether an error says that an object is absent, and not that the
// box has failed to find out.
func IsMiss(err error) bool { return ClassOf(err) == Miss }

// OfRead turns the loss of part of an open object into a miss, so that its client
// makes the object anew instead of asking again.
func OfRead(err error) error {
	if errors.Is(err, pagecache.ErrLost) {
		return fmt.Errorf("%w: %w", pagecache.ErrNotFound, err)
	}
	return err
}
