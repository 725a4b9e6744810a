package server

import (
	"cmp"
	"log/slog"
	"net/http"
	"net/netip"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/budget"
	"rackcache/origin"
)

// Activity is the box's memory of builds, traffic and history. Servers may share one.
type Activity = activity.Log

// MinActivityBytes is the least memory that an Activity takes when it is full.
const MinActivityBytes = activity.MinBytes

// NewActivity returns one that stays within about that much memory.
func NewActivity(set *metrics.Set, bytes int64) *Activity {
	Describe(set, Histogram, activity.LatencyMetric, "The time from a request's headers until its reply is written.")
	Describe(set, Counter, activity.ErrorMetric, "Requests that were refused for the client's mistake or lack of a right, or that failed. A miss is neither.")
	return activity.NewLog(set, bytes)
}

// AuthorOf returns who stores what a client uploads: its login, or else its certificate.
func AuthorOf(login string, connection *budget.Account, tool string) origin.Author {
	if login == "" {
		return origin.Author{Writer: connection.Certificate, Tool: tool}
	}
	return origin.Author{Writer: login, Tool: tool, Note: connection.Certificate}
}

// AddressOf is ClientOf without a port. It asks for the header only behind a trusted proxy.
func (p *Proxies) AddressOf(peer netip.AddrPort, forwardedFor func() []string) netip.Addr {
	if p.trust(peer.Addr()) {
		if client, err := netip.ParseAddr(p.ClientOf(peer, forwardedFor())); err == nil {
			return client
		}
	}
	return peer.Addr()
}

// beginTrace comes once the route is known.
func (r *Request) beginTrace() {
	options, agent := &r.server.options, r.HTTP.UserAgent()
	tool := activity.ToolOf(agent)
	if tool == "" && r.route.Tool != nil {
		tool = r.route.Tool(r.Path)
	}
	r.author = AuthorOf(r.Name, r.account, cmp.Or(tool, r.route.Frontend))
	r.Trace.Client = activity.Client{Tenant: r.Tenant, Login: r.author.Writer, Address: options.Proxies.AddressOf(r.account.Peer, r.forwardedFor), Tool: r.author.Tool}
	r.Trace.Agent = agent
	r.Trace.Attach(options.Activity, r.route.protocol)
}

// SetWriter is for a client that a frontend has verified by itself. It must come before
// any other use of the request's store or trace.
func (r *Request) SetWriter(writer, note string) {
	r.author.Writer, r.author.Note, r.Trace.Login = writer, note, writer
	r.Store = r.Store.WritingAs(r.author)
}

// outcomeOf takes a miss, and a key that exists already, for answers like any other.
func outcomeOf(status int) activity.Outcome {
	switch {
	case status >= http.StatusInternalServerError:
		return activity.Failed
	case status < http.StatusBadRequest, status == http.StatusNotFound, status == http.StatusConflict, status == http.StatusPreconditionFailed:
		return activity.Served
	}
	return activity.Refused
}

// CountAs counts a request by the status that it would have had, where its protocol answers otherwise.
func CountAs(trace *activity.Trace, status int) { trace.SetOutcome(outcomeOf(status)) }

// CallerFields returns the part of an access log's line that all protocols have.
func CallerFields(trace *activity.Trace, subject *activity.Subject) slog.Attr {
	fields := []slog.Attr{slog.String("caller", activity.LoginName(trace.Login)), slog.String("namespace", trace.Tenant), slog.String("tool", trace.Tool)}
	for _, field := range []slog.Attr{slog.String("build", subject.Build), slog.String("instance", subject.Instance), slog.String("key", subject.Key)} {
		if field.Value.String() != "" {
			fields = append(fields, field)
		}
	}
	if subject.Keys > 1 {
		fields = append(fields, slog.Int("keys", subject.Keys))
	}
	return slog.GroupAttrs("", fields...)
}
