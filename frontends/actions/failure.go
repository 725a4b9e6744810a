package actions

import (
	"errors"
	"net/http"

	"rackcache/frontends/server"
	"rackcache/pagecache"
)

// A failure is an error that each of the three protocols has words for.
type failure struct {
	kind    failureKind
	message string
}

func (f failure) Error() string { return f.message }

type failureKind struct {
	status                int
	restKey, twirp, azure string
}

var (
	invalid         = failureKind{http.StatusBadRequest, "ArgumentException", "invalid_argument", "InvalidInput"}
	badBlockList    = failureKind{http.StatusBadRequest, "", "", "InvalidBlockList"}
	tooLarge        = failureKind{http.StatusBadRequest, "ArtifactCacheSizeLimitException", "invalid_argument", "RequestBodyTooLarge"}
	unauthenticated = failureKind{http.StatusUnauthorized, "UnauthorizedRequestException", "unauthenticated", ""}
	denied          = failureKind{http.StatusForbidden, "AccessDeniedException", "permission_denied", "AuthenticationFailed"}
	unknown         = failureKind{http.StatusNotFound, "ArtifactCacheItemNotFoundException", "not_found", "BlobNotFound"}
	noRoute         = failureKind{http.StatusNotFound, "RouteNotFoundException", "bad_route", "ResourceNotFound"}
	duplicate       = failureKind{http.StatusConflict, "ArtifactCacheItemAlreadyExistsException", "already_exists", ""}
	sealed          = failureKind{http.StatusConflict, "ArtifactCacheUploadClosedException", "aborted", "InvalidOperation"}
	badRange        = failureKind{http.StatusRequestedRangeNotSatisfiable, "", "", "InvalidRange"}
	unavailable     = failureKind{http.StatusServiceUnavailable, "ServiceUnavailableException", "unavailable", "ServerBusy"}
)

func failureOf(err error) failure {
	if known, ok := errors.AsType[failure](err); ok {
		return known
	}
	switch {
	case errors.Is(err, pagecache.ErrTooLarge):
		return failure{tooLarge, err.Error()}
	case errors.Is(err, server.ErrCutOff):
		return failure{invalid, err.Error()}
	case errors.Is(err, pagecache.ErrNotFound):
		return failure{unknown, err.Error()}
	}
	return failure{unavailable, err.Error()}
}
