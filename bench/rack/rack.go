// Package rack owns the load of a rack of build machines, over Bazel's HTTP
// protocol. It runs against any cache, and checks every byte that comes back.
package rack

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"net"
	"net/url"
	"strings"
	"time"

	"rackcache/bench/internal/machines"
	"rackcache/bench/internal/traffic"
)

// Options say where to build, and how much.
type Options struct {
	URL      *url.URL
	Token    string
	Insecure bool
	// TLS, if set, takes the place of Insecure.
	TLS *tls.Config
	// Machines each go through Actions, one at a time.
	Machines, Actions int
	// SharedActions is how many they choose among. Zero means 4,000, whose outputs are 150 MiB.
	SharedActions int
}

// A Result describes the machines' builds, without the one that filled the cache.
type Result struct {
	Took, Median, P99 time.Duration // the last two are of one action
	Actions, Hits     int
	Bytes             int64
}

func (r Result) String() string {
	return fmt.Sprintf("%d actions in %v: %.0f a second, %.0f MiB/s, %d%% hits; an action took %v at the median and %v at p99",
		r.Actions, r.Took.Round(time.Millisecond), float64(r.Actions)/r.Took.Seconds(), float64(r.Bytes>>20)/r.Took.Seconds(),
		100*r.Hits/r.Actions, r.Median.Round(10*time.Microsecond), r.P99.Round(10*time.Microsecond))
}

// Run has one build fill the cache, and then all machines build at once.
func Run(ctx context.Context, options Options) (Result, error) {
	sharedActions := cmp.Or(options.SharedActions, machines.DefaultSharedActions)
	project := machines.NewProject(strings.TrimRight(options.URL.EscapedPath(), "/"), sharedActions, nil)
	fillers, builders := make([]traffic.Operation, options.Machines), make([]traffic.Operation, options.Machines)
	for i := range builders {
		client := newClient(options)
		defer client.Close()
		fillers[i], builders[i] = project.NewAction(client), project.Machine(i, client)
	}
	if _, err := traffic.Drive(ctx, fillers, traffic.Times(sharedActions)); err != nil {
		return Result{}, err
	}
	project.Bytes.Store(0)
	s, err := traffic.Drive(ctx, builders, traffic.Times(options.Machines*options.Actions))
	if err != nil {
		return Result{}, err
	}
	return Result{s.Wall, s.Quantile(0.5), s.Quantile(0.99), len(s.Latencies), int(project.Hits.Load()), project.Bytes.Load()}, nil
}

func newClient(options Options) *traffic.Client {
	target := options.URL
	client := &traffic.Client{Address: target.Host, BufferBytes: machines.BufferBytes}
	if target.Port() == "" {
		client.Address = net.JoinHostPort(target.Hostname(), map[string]string{"http": "80", "https": "443"}[target.Scheme])
	}
	if target.Scheme == "https" {
		client.TLS = cmp.Or(options.TLS, &tls.Config{InsecureSkipVerify: options.Insecure})
	}
	if password, _ := target.User.Password(); options.Token != "" {
		client.Headers = "Authorization: Bearer " + options.Token + "\r\n"
	} else if target.User != nil {
		client.Headers = "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(target.User.Username()+":"+password)) + "\r\n"
	}
	return client
}
