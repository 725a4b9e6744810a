package rpc

import (
	"context"
	"encoding/base64"
	"net/url"
	"slices"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/reflection"

	"rackcache/frontends/auth"
	"rackcache/origin"
)

// admit finds the call's client and store, and says why it may not go on.
func (s *Server) admit(c *Call, needs auth.Role) error {
	var sent [][]byte
	if s.options.Gate.HasFile() {
		sent = authorizations(c.Context())
	}
	c.grant = s.options.Gate.Admit(c.Context(), sent)
	c.Identity = c.grant.Identity
	author := s.beginTrace(c)
	if err := c.grant.May(needs); err != nil {
		return err
	}
	c.Store = s.options.Store.Bind(c.Context(), origin.Caller{Tenant: c.Tenant, Login: c.Name, Permit: &c.grant, Author: author})
	return c.Memory.Admit(callBytes)
}

func authorizations(ctx context.Context) (sent [][]byte) {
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

// For returns where to register a generated service whose streams need a role. They
// are admitted to the budget like any other call.
func (s *Server) For(needs auth.Role) reflection.GRPCServer { return registrar{s, needs} }

type registrar struct {
	*Server
	needs auth.Role
}

func (r registrar) RegisterService(service *grpc.ServiceDesc, implementation any) {
	guarded := *service
	guarded.Streams = slices.Clone(service.Streams)
	for i, method := range service.Streams {
		guarded.Streams[i].Handler = r.handler(nil, Method{method.StreamName, r.needs, func(c *Call) error {
			// These streams last for as long as their clients like, so no stop waits for them.
			account := c.replies.connection.account
			account.EndTransfer()
			defer account.BeginTransfer()
			c.Memory.BeginClientWait()
			defer c.Memory.EndClientWait()
			return method.Handler(implementation, c.stream)
		}})
	}
	r.Server.RegisterService(&guarded, implementation)
}
