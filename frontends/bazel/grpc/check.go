package grpc

import "rackcache/frontends/bazel/internal/rpc"

// CheckLibrary says why a Server cannot work with the grpc-go that the program was built with, or
// returns nil. A Server uses that library's internals, so call it once at start-up.
func CheckLibrary() error { return rpc.CheckLibrary() }
