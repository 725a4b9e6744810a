package grpc

import (
	"cmp"
	"fmt"
	"math"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/wire"
)

// Every request of the cache services starts with these two fields.
const instanceField, subjectField = 1, 2

// A request is a message whose digest function is known. That field comes after
// the digests, so each request is gone through twice.
type request struct {
	message  []byte
	instance []byte
	function bazel.Function
	scanner  wire.Scanner
}

// open checks the outermost fields. The function's number differs among requests.
func (r *request) open(message []byte, functionField protowire.Number) (err error) {
	r.message, r.function = message, bazel.Guessed
	for f := r.fields(); f.Next() && err == nil; {
		if f.IsBytes(instanceField) {
			r.instance = f.Bytes()
		} else if f.IsVarint(functionField) {
			r.function, err = functionOf(f.Int())
		}
	}
	return cmp.Or(err, r.scanner.Err())
}

// functionOf guesses for a client that names no function, as Buck2 does even for BLAKE3.
func functionOf(number int64) (bazel.Function, error) {
	if number < 0 || number > math.MaxInt32 {
		return 0, fmt.Errorf("%w digest: the function %d is not supported", bazel.ErrInvalid, number)
	}
	return cmp.Or(bazel.Function(number), bazel.Guessed), nil
}

func (r *request) fields() wire.Fields { return r.scanner.Scan(r.message) }

var errNoDigest = fmt.Errorf("%w request: it has no digest", bazel.ErrInvalid)

// subject returns the digest that the request is about.
func (r *request) subject() (d bazel.Digest, err error) {
	err = errNoDigest
	for f := r.fields(); f.Next(); {
		if f.IsBytes(subjectField) {
			d, err = bazel.ScanDigest(&f, r.function)
		}
	}
	if r.scanner.Err() != nil {
		return d, r.scanner.Err()
	}
	return d, err
}

// eachDigest visits the digests in a repeated field, and stops at a bad one.
func (r *request) eachDigest(number protowire.Number, visit func(bazel.Digest)) error {
	for f := r.fields(); f.Next(); {
		if f.IsBytes(number) {
			d, err := bazel.ScanDigest(&f, r.function)
			if err != nil {
				return err
			}
			visit(d)
		}
	}
	return r.scanner.Err()
}

// decode is for requests that are neither frequent nor long.
func (c call) decode(message []byte, into proto.Message) error {
	return c.cache.Decode(message, into, proto.UnmarshalOptions{DiscardUnknown: true})
}
