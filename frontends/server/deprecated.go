package server

import (
	"context"
	"io"

	"rackcache/frontends/internal/budget"
	"rackcache/pagecache"
)

// An Intake bounds the memory of messages that cannot be streamed.
//
// Deprecated: Use Body.Receive, or the request's Memory.
type Intake struct{ budget *Budget }

// NewIntake returns an intake with a budget of its own. It does not use the store.
//
// Deprecated: Use Body.Receive, or the request's Memory.
func NewIntake(*pagecache.Store) *Intake { return &Intake{budget.New(budget.DefaultBytes)} }

// Receive reads a message of the given size, or of pagecache.UnknownSize up to io.EOF.
func (in *Intake) Receive(ctx context.Context, client io.Reader, size int64, use func(message []byte) error) error {
	lease := in.budget.Account(nil).NewLease()
	defer lease.Close()
	return lease.Receive(ctx, client, size, MaxMessageBytes, use)
}

// ReceiveBody is Receive for the whole body of a request, of at most limit bytes.
func (in *Intake) ReceiveBody(r *Request, limit int64, use func(message []byte) error) error {
	return r.body.Receive(min(limit, MaxMessageBytes), use)
}

// Shed closes some of the slowest connections, and returns how many that was.
//
// Deprecated: Use Budget.Shed.
func (s *Server) Shed() int { return s.options.Budget.Shed() }

// Scratch lends heap memory for messages. It is not zeroed.
//
// Deprecated: Use Body.Receive, whose memory the budget counts.
var Scratch = (*scratchPool)(budget.Scratch)

type scratchPool budget.ScratchPool

func (p *scratchPool) Get(length int) *[]byte { return (*budget.ScratchPool)(p).Get(length) }
func (p *scratchPool) Put(buffer *[]byte)     { (*budget.ScratchPool)(p).Put(buffer) }
