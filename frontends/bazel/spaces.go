package bazel

import (
	"encoding/hex"
	"slices"

	"rackcache/origin"
	"rackcache/pagecache"
)

// blobs are named by their function's number and their hash, for all instances.
// A bucket has them as an HTTP client would put them there, by the hash alone.
var blobs = &origin.Space{
	Namespace: pagecache.NewNamespace("cas"),
	Folder:    "cas/",
	Path: func(name []byte) string {
		if Function(name[0]) == algorithms[blake3Index].function {
			return "cas/blake3-" + hex.EncodeToString(name[1:])
		}
		return "cas/" + hex.EncodeToString(name[1:])
	},
	Verify: func(name []byte) origin.Verifier {
		i := slices.IndexFunc(algorithms[:], func(a algorithm) bool { return a.function == Function(name[0]) })
		return origin.HashVerifier(algorithms[i].newHash(), name[1:])
	},
}

// newResults returns the action cache's keyspace. Its names are the hash's length, the hash and
// the instance. HTTP knows neither an action's function nor its size, so neither is part of them.
func newResults() *origin.Space {
	return &origin.Space{
		Namespace: pagecache.NewNamespace("ac"),
		Path: func(name []byte) string {
			path, instance := "ac/"+hex.EncodeToString(name[1:][:name[0]]), name[1+name[0]:]
			if len(instance) == 0 {
				return path
			}
			return "instances/" + origin.Segment(string(instance)) + "/" + path
		},
	}
}
