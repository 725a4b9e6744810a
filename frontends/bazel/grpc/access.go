package grpc

import (
	"context"
	"encoding/base64"
	"errors"
	"net/url"
	"slices"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"

	"rackcache/frontends/auth"
)

func (s *Server) admit(ctx context.Context, needs auth.Role) (auth.Identity, error) {
	var sent [][]byte
	if s.options.Gate.HasFile() {
		sent = credentials(ctx)
	}
	client := s.options.Gate.Identify(sent)
	switch err := client.May(needs); {
	case errors.Is(err, auth.ErrUnknown):
		return client, status.Error(codes.Unauthenticated, err.Error())
	case err != nil:
		return client, status.Error(codes.PermissionDenied, err.Error())
	}
	return client, nil
}

func credentials(ctx context.Context) (sent [][]byte) {
	for _, authorization := range metadata.ValueFromIncomingContext(ctx, "authorization") {
		sent = append(sent, []byte(authorization))
	}
	// Bazel leaves the login of grpc://user:password@host in the authority.
	for _, authority := range metadata.ValueFromIncomingContext(ctx, ":authority") {
		if end := strings.LastIndexByte(authority, '@'); end >= 0 {
			login, _ := url.PathUnescape(authority[:end]) // A broken one is then a wrong one.
			sent = append(sent, base64.StdEncoding.AppendEncode([]byte("Basic "), []byte(login)))
		}
	}
	return sent
}

// forReaders puts reflection, which has only streams, behind a login.
type forReaders struct {
	reflection.GRPCServer
	server *Server
}

func (r forReaders) RegisterService(service *grpc.ServiceDesc, implementation any) {
	guarded := *service
	guarded.Streams = slices.Clone(service.Streams)
	for i, method := range service.Streams {
		guarded.Streams[i].Handler = func(implementation any, stream grpc.ServerStream) error {
			if _, err := r.server.admit(stream.Context(), auth.Read); err != nil {
				return err
			}
			return method.Handler(implementation, stream)
		}
	}
	r.GRPCServer.RegisterService(&guarded, implementation)
}
