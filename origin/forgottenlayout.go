package origin

import (
	"context"
	"errors"
	"regexp"
	"slices"
	"strings"
)

var errForgottenLayout = errors.New("bazel-remote has written to this place, and without layout=bazel-remote in the URL the box reads none of that, " +
	"and writes its own objects among them; add the option, and give a bucket that is written to a prefix of its own")

// isBazelRemoteBlob matches that program's keys in either storage mode. Ours have no folder below cas/.
var isBazelRemoteBlob = regexp.MustCompile(`^cas(\.v2)?/[0-9a-f]{2}/[0-9a-f]{64}$`).MatchString

// checkLayout returns errForgottenLayout for a backing bucket that holds bazel-remote's blobs,
// unless one of the origins reads them. A listing that fails is the probe's to report.
func (b *backing) checkLayout(ctx context.Context, origins []*backing) error {
	readsTheirs := func(other *backing) bool {
		return other.address.bazelRemote && other.address.place() == b.address.place()
	}
	if b.readOnly() || slices.ContainsFunc(origins, readsTheirs) {
		return nil
	}
	for _, folder := range []string{"cas.v2/", "cas/"} {
		var first string
		_ = b.bucket.List(ctx, b.prefix+folder, "", probeLimits, func(key string) bool {
			first = strings.TrimPrefix(key, b.prefix)
			return false
		})
		if isBazelRemoteBlob(first) {
			return errForgottenLayout
		}
	}
	return nil
}
