package rpc

import (
	"cmp"
	"context"
	"unsafe"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"

	"rackcache/frontends/bazel/internal/wire"
	"rackcache/frontends/internal/activity"
	"rackcache/frontends/server"
	"rackcache/origin"
)

// Pants still sends RequestMetadata under the name that it had before version 2.
var requestMetadataHeaders = [...]string{"build.bazel.remote.execution.v2.requestmetadata-bin", "google.devtools.remoteexecution.v1test.requestmetadata-bin"}

// Field numbers of RequestMetadata and of ToolDetails.
const (
	toolField, invocationField, mnemonicField, targetField = 1, 3, 5, 6
	toolNameField, toolVersionField                        = 1, 2
)

// scanClaims keeps what comes before any malformed part.
func scanClaims(message []byte) (claims activity.Claims) {
	var scanner wire.Scanner
	for f := scanner.Scan(message); f.Next(); {
		switch {
		case f.IsBytes(invocationField):
			claims.Build = f.Bytes()
		case f.IsBytes(mnemonicField):
			claims.Mnemonic = f.Bytes()
		case f.IsBytes(targetField):
			claims.Target = f.Bytes()
		case f.IsBytes(toolField):
			for tool := f.Enter(); tool.Next(); {
				if tool.IsBytes(toolNameField) {
					claims.Agent = tool.Bytes()
				} else if tool.IsBytes(toolVersionField) {
					claims.Version = tool.Bytes()
				}
			}
		}
	}
	return claims
}

func claimsOf(ctx context.Context) activity.Claims {
	for _, header := range requestMetadataHeaders {
		if values := metadata.ValueFromIncomingContext(ctx, header); len(values) > 0 {
			return scanClaims(unsafe.Slice(unsafe.StringData(values[0]), len(values[0]))) // Claims are only read.
		}
	}
	return activity.Claims{}
}

func (c *Call) forwardedFor() []string {
	return metadata.ValueFromIncomingContext(c.Context(), "x-forwarded-for")
}

// beginTrace comes once the client is known, and returns the author of its uploads.
func (s *Server) beginTrace(c *Call) origin.Author {
	account := c.replies.connection.account
	c.Trace.Claims = claimsOf(c.Context())
	author := server.AuthorOf(c.Name, account, cmp.Or(activity.ToolOf(c.Trace.Agent), s.options.Frontend))
	c.Trace.Client = activity.Client{Tenant: c.Tenant, Login: author.Writer, Address: s.options.Proxies.AddressOf(account.Peer, c.forwardedFor), Tool: author.Tool}
	return author
}

// outcomeOf takes a call that its client has ended for one that was served.
func outcomeOf(code codes.Code) activity.Outcome {
	switch code {
	case codes.OK, codes.NotFound, codes.AlreadyExists, codes.Canceled:
		return activity.Served
	case codes.InvalidArgument, codes.OutOfRange, codes.Unimplemented, codes.Unauthenticated, codes.PermissionDenied, codes.FailedPrecondition, codes.Aborted:
		return activity.Refused
	default:
		return activity.Failed
	}
}
