package origin

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/url"
	"strings"
)

const sha256Digits = 2 * sha256.Size

// A bazelPath is the path of a blob or a result in our own buckets, taken apart. Upstreams
// hold nothing else.
type bazelPath struct {
	isBlob, isBLAKE3 bool
	instance, hash   string
}

// parseBazelPath reports false for any other path, such as one of a tenant, and for an
// instance whose Segment is cut short.
func parseBazelPath(path string) (p bazelPath, ok bool) {
	if rest, named := strings.CutPrefix(path, "instances/"); named {
		var segment string
		var err error
		segment, path, _ = strings.Cut(rest, "/")
		if p.instance, err = url.PathUnescape(strings.ReplaceAll(segment, "=", "%")); err != nil || segment == "" || Segment(p.instance) != segment || strings.Contains(segment, "~") {
			return p, false
		}
	}
	if p.hash, p.isBlob = strings.CutPrefix(path, "cas/"); p.isBlob {
		p.hash, p.isBLAKE3 = strings.CutPrefix(p.hash, "blake3-")
		ok = p.instance == ""
	} else {
		p.hash, ok = strings.CutPrefix(path, "ac/")
	}
	return p, ok && isHex(p.hash)
}

// An InstanceFallback says under which key of the default instance bazel-remote has kept the
// result of a named one. Its back ends are read by that rule, where NoFallback means the bare key.
type InstanceFallback int

// The first has Bazel's frontend make no second lookup.
const (
	NoFallback InstanceFallback = iota
	BareFallback
	MangledFallback
)

// InstanceFallback returns that of the Options.
func (s *BoundStore) InstanceFallback() InstanceFallback { return s.instanceFallback }

// MangledKey returns the key of an instance's result in a bazel-remote that runs with
// --enable_ac_key_instance_mangling. The hash is the action's, in hex.
func MangledKey(hash, instance string) [sha256.Size]byte {
	return sha256.Sum256([]byte(hash + instance))
}

// A location is a key, below an upstream's prefix, under which it may hold an object.
type location struct {
	key string
	// compressed says that the body has the format of package casblob.
	compressed bool
}

// locate returns the places at which an upstream may hold a path. There are none for what it cannot hold.
func (u *upstream) locate(path string) (p bazelPath, places []location) {
	path, ours := strings.CutPrefix(path, tenantFolder(u.address.tenant))
	p, ok := parseBazelPath(path)
	switch {
	case !ours || !ok:
		return p, nil
	case u.address.bazelRemote:
		return p, u.locateInBackEnd(p)
	case p.isBlob:
		return p, []location{{key: "cas/" + p.hash}}
	case p.instance == "":
		return p, []location{{key: "ac/" + p.hash}}
	case !isPlainPath(p.instance): // A client's name must not lead out of the prefix.
		return p, nil
	}
	// Another rackcache routes by the raw path, so the escape keeps an instance such as "kv" from its other caches.
	return p, []location{{key: fmt.Sprintf("%%%02X%s/ac/%s", p.instance[0], p.instance[1:], p.hash)}}
}

// locateInBackEnd follows what bazel-remote writes to S3, or to an HTTP server behind it.
// The second place is that of its uncompressed mode, or of results that it did not validate.
func (u *upstream) locateInBackEnd(p bazelPath) []location {
	if p.isBLAKE3 || len(p.hash) != sha256Digits {
		return nil
	}
	name := p.hash
	if p.instance != "" && u.instanceFallback == MangledFallback {
		key := MangledKey(p.hash, p.instance)
		name = hex.EncodeToString(key[:])
	}
	if !u.address.isHTTP() {
		name = name[:2] + "/" + name
	}
	if p.isBlob {
		return []location{{key: "cas.v2/" + name, compressed: true}, {key: "cas/" + name}}
	}
	return []location{{key: "ac/" + name}, {key: "raw/" + name}}
}

// isPlainPath reports whether no server could take a text for another path than itself.
func isPlainPath(text string) bool {
	for segment := range strings.SplitSeq(text, "/") {
		if segment == "" || Segment(segment) != segment {
			return false
		}
	}
	return true
}
