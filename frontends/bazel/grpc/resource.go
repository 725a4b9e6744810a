package grpc

import (
	"fmt"
	"strconv"
	"strings"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"

	"rackcache/frontends/bazel"
	"rackcache/frontends/internal/activity"
)

const maxResourceBytes = 1024

// A resource is what a ByteStream name says. The instance does not matter to a blob.
//
//	[instance/][uploads/<uuid>/]blobs/[function/]<hash>/<size>[/more]
//	[instance/][uploads/<uuid>/]compressed-blobs/zstd/[function/]<hash>/<size>[/more]
type resource struct {
	digest   bazel.Digest
	zstd     bool
	instance string // only for the access log
}

// A direction says which of the two forms a name must have.
type direction bool

const (
	forRead  direction = false
	forWrite direction = true
)

// segments is the rest of a name.
type segments string

func (s *segments) next() string {
	segment, rest, _ := strings.Cut(string(*s), "/")
	*s = segments(rest)
	return segment
}

// parseResource also has the access log name the resource.
func (c call) parseResource(name string, use direction) (resource, error) {
	r, err := parseResource(name, use)
	if activity.InInstance(&c.Trace, r.instance); err == nil {
		c.cache.Mention(r.digest)
	}
	return r, err
}

func parseResource(name string, use direction) (r resource, err error) {
	invalid := func(cause string) (resource, error) {
		return r, fmt.Errorf("%w resource name %.200q: %s", bazel.ErrInvalid, name, cause)
	}
	if len(name) > maxResourceBytes {
		return invalid(fmt.Sprintf("it is longer than %d bytes", maxResourceBytes))
	}
	rest, keyword := segments(name), ""
	for rest != "" && keyword != "uploads" && keyword != "blobs" && keyword != "compressed-blobs" {
		r.instance, keyword = strings.TrimSuffix(name[:len(name)-len(rest)], "/"), rest.next()
	}
	switch {
	case use == forRead && keyword == "uploads":
		return invalid("it names an upload, not a blob")
	case use == forWrite && (keyword != "uploads" || rest.next() == ""):
		return invalid("it has no uploads/<uuid>")
	case use == forWrite:
		keyword = rest.next()
	}
	if r.zstd = keyword == "compressed-blobs"; !r.zstd && keyword != "blobs" {
		return invalid("it has neither blobs nor compressed-blobs")
	}
	if r.zstd && rest.next() != "zstd" {
		return invalid("the only compressor is zstd")
	}

	function, hash := bazel.Guessed, rest.next()
	if named, ok := functionsByName[hash]; ok {
		function, hash = named, rest.next()
	}
	size, err := strconv.ParseUint(rest.next(), 10, 63)
	if err != nil {
		return invalid("a hash and a size must follow")
	}
	if use == forRead && rest != "" {
		return invalid("it goes on after the size")
	}
	r.digest, err = bazel.ParseDigest(function, hash, int64(size))
	return r, err
}

var functionsByName = func() map[string]bazel.Function {
	functions := map[string]bazel.Function{}
	for name, number := range repb.DigestFunction_Value_value {
		functions[strings.ToLower(name)] = bazel.Function(number)
	}
	return functions
}()
