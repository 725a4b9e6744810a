package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"rackcache/cmd/rackcache/internal/flagtype"
)

// boxFlags are those of a command that asks a running box.
type boxFlags struct {
	URL webAddress `default:"http://127.0.0.1:8080" placeholder:"URL" help:"The box. Default: http://127.0.0.1:8080."`
	tokenFlag
	flagtype.ClientTLS
	JSON bool `name:"json" env:"-" help:"Print JSON."`
}

// A question is a request to a box.
type question struct {
	method string
	// route is escaped, and may have a query.
	route string
	// patience is zero for no limit.
	patience time.Duration
}

func withQuery(route string, query url.Values) string {
	for name := range query {
		if query.Get(name) == "" {
			query.Del(name)
		}
	}
	if len(query) == 0 {
		return route
	} else if strings.Contains(route, "?") {
		return route + "&" + query.Encode()
	}
	return route + "?" + query.Encode()
}

// show prints the answer as it came, or as text.
func (f *boxFlags) show(q question, text func(io.Writer, []byte) error) error {
	body, _, err := f.ask(q)
	if err != nil {
		return err
	} else if f.JSON {
		_, err := os.Stdout.Write(body)
		return err
	}
	return text(os.Stdout, body)
}

// ask returns the body of an answer, or an error that says what to do next.
func (f *boxFlags) ask(q question) ([]byte, http.Header, error) {
	const maxReplyBytes = 16 << 20
	config, err := f.Config()
	if err != nil {
		return nil, nil, err
	}
	base := *f.URL.Parsed
	base.RawQuery, base.Fragment = "", ""
	request, err := http.NewRequest(q.method, strings.TrimRight(base.String(), "/")+q.route, nil)
	if err != nil {
		return nil, nil, fmt.Errorf("%.200q is not a path: %w", q.route, withoutURL(err))
	}
	if f.Token != "" {
		request.Header.Set("Authorization", "Bearer "+f.Token)
	}
	transport := &http.Transport{TLSClientConfig: config, DialContext: (&net.Dialer{Timeout: 10 * time.Second}).DialContext}
	reply, err := (&http.Client{Transport: transport, Timeout: q.patience}).Do(request)
	if failure, ok := errors.AsType[*net.OpError](err); ok && failure.Op == "dial" || os.IsTimeout(err) {
		return nil, nil, fmt.Errorf("no box answers at %v: %w", f.URL, flagtype.WithAdvice(withoutURL(err)))
	} else if err != nil {
		return nil, nil, fmt.Errorf("cannot talk to %v: %w", f.URL, flagtype.WithAdvice(withoutURL(err)))
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(io.LimitReader(reply.Body, maxReplyBytes))
	if err != nil || reply.StatusCode/100 == 2 {
		return body, reply.Header, err
	}
	reason, _, _ := strings.Cut(string(body), "\n")
	return nil, nil, f.explain(reply, reason)
}

func (f *boxFlags) explain(reply *http.Response, reason string) error {
	switch box, unknown := f.URL, reply.StatusCode == http.StatusUnauthorized; {
	case unknown && strings.Contains(reason, "without an auth file"):
		return fmt.Errorf("%v answers: %.400q", box, reason)
	case unknown && f.Token == "" && box.Parsed.User == nil:
		return fmt.Errorf("%v needs a login; set RACKCACHE_TOKEN", box)
	case unknown && strings.Contains(reason, "token expired"):
		return fmt.Errorf("%v refuses this login: %.200q; rackcache token rotate makes a new one", box, reason)
	case unknown:
		return fmt.Errorf("%v refuses this login: %.200q; if the token is new, reload the box", box, reason)
	case reason == "no such route" && strings.Trim(box.Parsed.Path, "/") != "":
		return fmt.Errorf("%v answers %s: %.200q; give --url without a path, unless a proxy needs one", box, reply.Status, reason)
	case reason == "no such route":
		return fmt.Errorf("%v answers %s: %.200q; it may run an older release", box, reply.Status, reason)
	default:
		return fmt.Errorf("%v answers %s: %.400q", box, reply.Status, reason)
	}
}
