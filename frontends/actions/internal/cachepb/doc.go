// Package cachepb owns the protobuf form of the Twirp cache service's messages.
// `make generate` writes its code from cache.proto.
package cachepb
