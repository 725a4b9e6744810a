package grpc

import (
	"context"
	"errors"
	"fmt"
	"time"

	assetpb "github.com/bazelbuild/remote-apis/build/bazel/remote/asset/v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/asset"
	"rackcache/frontends/bazel/internal/mirror"
	"rackcache/frontends/bazel/internal/rpc"
)

// An AssetHost is a host that FetchBlob may download from, or a pattern of them. It is read from text.
type AssetHost = mirror.Host

// AssetCredentials are what the box sends to such hosts.
type AssetCredentials = mirror.Credentials

// LoadAssetCredentials reads a netrc file. No path gives no credentials.
func LoadAssetCredentials(path string) (AssetCredentials, error) { return mirror.LoadCredentials(path) }

// AllowAssets replaces the hosts that FetchBlob downloads from, of which a new server has none.
func (s *Server) AllowAssets(hosts []AssetHost, credentials AssetCredentials) {
	s.assets.SetClient(mirror.NewClient(hosts, credentials, mirror.Network{}))
}

func (s *Server) fetchBlob(c call) error {
	message := &assetpb.FetchBlobRequest{}
	var request *asset.Request
	err := c.Receive(func(encoded []byte) (err error) {
		if len(encoded) > asset.MaxRequestBytes {
			return fmt.Errorf("%w request: it has %d bytes; the limit is %d", bazel.ErrInvalid, len(encoded), asset.MaxRequestBytes)
		}
		if err = c.decode(encoded, message); err == nil {
			request, err = asset.NewRequest(message)
		}
		return err
	})
	if err == nil {
		err = c.Memory.Admit(request.HeldBytes())
	}
	if err != nil {
		return err
	}

	patience, isRequested := patienceOf(c.Context(), message.GetTimeout().AsDuration())
	ctx, cancel := context.WithTimeout(c.Context(), patience)
	defer cancel()
	answer, err := s.assets.Fetch(ctx, asset.Caller{Grant: c.Grant(), Store: &c.Store}, request)
	outcome := status.New(codes.OK, "")
	failure, mirrorsFailed := errors.AsType[*asset.Failure](err)
	switch {
	case err == nil:
		c.cache.Mention(answer.Digest)
	case c.Context().Err() != nil:
		return c.Context().Err()
	case errors.Is(err, asset.ErrUnfinished):
		if outcome = status.New(codes.DeadlineExceeded, err.Error()); !isRequested {
			return outcome.Err() // Clients retry only an error of the call.
		}
	case mirrorsFailed && string(c.Trace.Agent) == "bazel":
		return status.Error(failureCodes[failure.Cause].forBazel, failure.Text)
	case mirrorsFailed:
		outcome = status.New(failureCodes[failure.Cause].inReply, failure.Text)
	default:
		return err
	}

	if err != nil {
		// A client that ignores the status then fails to read the blob, and saves no empty file.
		answer.Digest = request.Asset.NoDigest()
	}
	if answer.URL == "" && len(request.URLs) > 0 {
		answer.URL = request.URLs[0]
	}
	reply, err := rpc.Encode(&assetpb.FetchBlobResponse{
		Status: outcome.Proto(), Uri: answer.URL, BlobDigest: answer.Digest.Proto(), DigestFunction: request.Asset.Function(),
	})
	if err != nil {
		return err
	}
	return c.Send(reply)
}

// The API has a mirror's failure in the reply's status. Bazel ignores that before 8.2, but every
// release shows an error of the call. It also retries some codes of those, which would download
// a wrong or an oversized file six times.
var failureCodes = [...]struct{ inReply, forBazel codes.Code }{
	mirror.Refused:     {codes.PermissionDenied, codes.PermissionDenied},
	mirror.Missing:     {codes.NotFound, codes.NotFound},
	mirror.Denied:      {codes.PermissionDenied, codes.PermissionDenied},
	mirror.TooLarge:    {codes.ResourceExhausted, codes.FailedPrecondition},
	mirror.Mismatch:    {codes.Aborted, codes.FailedPrecondition},
	mirror.TimedOut:    {codes.DeadlineExceeded, codes.DeadlineExceeded},
	mirror.Unreachable: {codes.Unavailable, codes.Unavailable},
}

// patienceOf returns how long a call waits for its download, and whether that is the request's
// own timeout. It ends just before the deadline, so that the client's error can name the URL.
func patienceOf(ctx context.Context, timeout time.Duration) (patience time.Duration, isRequested bool) {
	patience = 24 * time.Hour // No download lasts that long.
	if deadline, limited := ctx.Deadline(); limited {
		left := time.Until(deadline)
		patience = left - min(left/10, time.Second)
	}
	if timeout > 0 && timeout < patience {
		return timeout, true
	}
	return patience, false
}
