package origin

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"rackcache/origin/casblob"
	"rackcache/origin/internal/bucket"
)

// An upstream is a cache of Bazel's blobs and results that is only read: an HTTP cache, or
// the back end of a bazel-remote. It is raced, retried and verified as any backing is. This
// file translates its keys and bodies, and superseded.go keeps its outdated values away.
type upstream struct {
	*backing
	// plainFirst says that the last blob was found uncompressed, as the next will probably be.
	plainFirst atomic.Bool
	// unusableLogged is when an unusable reply was last logged, in Unix nanoseconds.
	unusableLogged atomic.Int64
}

// upstreamIDStart begins each upstream's id, so that its records are known for such when it is no longer named.
const upstreamIDStart = "upst"

func (id bucketID) isUpstream() bool { return string(id[:len(upstreamIDStart)]) == upstreamIDStart }

func (b *backing) readOnly() bool { return b.upstream != nil }

// mayHold is false for a path that an upstream has no place for.
func (b *backing) mayHold(path string) bool {
	if !b.readOnly() {
		return true
	}
	_, places := b.upstream.locate(path)
	return len(places) > 0
}

// absentPath is one that no client can store.
func (b *backing) absentPath() string {
	if !b.readOnly() {
		return probeFolder + "absent"
	}
	return tenantFolder(b.address.tenant) + "cas/" + strings.Repeat("0", sha256Digits)
}

// tryPlaces calls try for each place of a path, until one has it.
func (u *upstream) tryPlaces(path string, try func(p bazelPath, at location) error) error {
	p, places := u.locate(path)
	if p.isBlob && u.plainFirst.Load() {
		slices.Reverse(places)
	}
	for _, at := range places {
		switch err := try(p, at); {
		case errors.Is(err, bucket.ErrNoKey), errors.Is(err, casblob.ErrInvalid):
		case bucket.IsBadRequest(err) && len(p.hash) != sha256Digits: // That is how bazel-remote lacks other hashes.
		default:
			if err == nil && p.isBlob {
				u.plainFirst.Store(!at.compressed)
			} else if errors.Is(err, bucket.ErrUnusableReply) {
				u.logUnusable(at.key, err)
			}
			return err
		}
	}
	return bucket.ErrNoKey
}

// unusablePause spaces the lines about unusable replies, which can come with every request.
const unusablePause = time.Minute

// logUnusable is needed because such a server answers the health check well, and so never counts as down for long.
func (u *upstream) logUnusable(key string, err error) {
	now, last := time.Now().UnixNano(), u.unusableLogged.Load()
	if time.Duration(now-last) > unusablePause && u.unusableLogged.CompareAndSwap(last, now) {
		u.logger.Error("an upstream's replies cannot be used; they are misses", "bucket", u.address, "key", u.prefix+key, "error", err)
	}
}

// withoutLabels drops what means something only in a bucket of our own.
func withoutLabels(info bucket.Info) bucket.Info {
	return bucket.Info{Size: info.Size, ETag: info.ETag, Modified: info.Modified}
}

var errWebPage = fmt.Errorf("%w: it is a web page instead of a result", bucket.ErrUnusableReply)

const (
	// A result of up to maxPageBytes is looked at, and sniffBytes are all that net/http's sniffing considers.
	maxPageBytes, sniffBytes = 1 << 20, 512
)

// unlessWebPage catches a proxy's login or error page by its type or its start, as a result has no checksum.
func unlessWebPage(reply *bucket.Reply) (*bucket.Reply, error) {
	if reply.IsWebPage {
		_ = reply.Close()
		return nil, errWebPage
	} else if reply.Length > maxPageBytes {
		return reply, nil
	}
	start := make([]byte, min(sniffBytes, reply.Length))
	_, err := io.ReadFull(reply, start)
	if err == nil && strings.HasPrefix(http.DetectContentType(start), "text/html") {
		err = errWebPage
	}
	if err != nil {
		_ = reply.Close()
		return nil, err
	}
	return reply.Decoded(reply.Length, io.NopCloser(io.MultiReader(bytes.NewReader(start), reply))), nil
}

// get begins to read the plain bytes of a path.
func (u *upstream) get(ctx context.Context, path string, limits bucket.Limits) (reply *bucket.Reply, err error) {
	err = u.tryPlaces(path, func(p bazelPath, at location) (err error) {
		if reply, err = u.bucket.Get(ctx, u.prefix+at.key, bucket.Range{}, limits); err != nil {
			return err
		}
		switch reply.Info = withoutLabels(reply.Info); {
		case at.compressed:
			reply, err = u.decompress(ctx, path, reply)
		case p.isBlob: // Its hash is the check. Servers give one blob several ETags.
			reply.Resumes = bucket.AnyVersion
		case reply.ETag == "" && reply.Modified.IsZero():
			reply.Resumes = bucket.Never
		}
		if !p.isBlob && u.address.isHTTP() {
			reply, err = unlessWebPage(reply)
		}
		return err
	})
	return reply, err
}

// stat describes the plain bytes of a path, or returns bucket.ErrNoKey.
func (u *upstream) stat(ctx context.Context, path string, limits bucket.Limits) (info bucket.Info, err error) {
	err = u.tryPlaces(path, func(_ bazelPath, at location) (err error) {
		if at.compressed {
			info, err = u.statCompressed(ctx, u.prefix+at.key, limits)
		} else {
			info, err = u.bucket.Stat(ctx, u.prefix+at.key, limits)
		}
		return err
	})
	return withoutLabels(info), err
}

// statCompressed reads the start of a blob, since a HEAD would give its compressed size.
func (u *upstream) statCompressed(ctx context.Context, key string, limits bucket.Limits) (bucket.Info, error) {
	reply, err := u.bucket.Get(ctx, key, bucket.Range{Length: casblob.PrefixBytes}, limits)
	if _, refused := errors.AsType[*bucket.RangeError](err); refused {
		reply, err = u.bucket.Get(ctx, key, bucket.Range{}, limits)
	}
	if err != nil {
		return bucket.Info{}, err
	}
	defer reply.Close()
	prefix := make([]byte, min(casblob.PrefixBytes, reply.Length))
	if _, err := io.ReadFull(reply, prefix); err != nil {
		return bucket.Info{}, err
	}
	header, err := casblob.ParsePrefix(prefix)
	info := reply.Info
	info.Size = header.PlainBytes
	return info, err
}

// probe asks for a blob that cannot exist. Only a GET tells a missing bucket from a missing key.
func (u *upstream) probe(ctx context.Context) error {
	_, places := u.locate(u.absentPath())
	reply, err := u.bucket.Get(ctx, u.prefix+places[0].key, bucket.Range{}, probeLimits)
	switch {
	case errors.Is(err, bucket.ErrNoKey):
		return nil
	case bucket.IsBadRequest(err) && u.address.isHTTP() && u.address.bazelRemote:
		return fmt.Errorf("layout=bazel-remote is for a server that bazel-remote wrote to; leave it out to read a running bazel-remote: %w", err)
	case err != nil:
		return err
	}
	_ = reply.Close()
	return errors.New("the server answers with content for a blob that cannot exist, so it is no Bazel cache")
}
