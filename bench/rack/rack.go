// Package rack owns the load of a rack of build machines, over Bazel's HTTP
// protocol. It runs against any cache, and checks every byte that comes back.
package rack

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/protobuf/proto"

	"rackcache/bench/internal/traffic"
)

const (
	// defaultSharedActions are in every machine's build. One action in ownShare is new.
	defaultSharedActions = 4000
	ownShare             = 10
)

// outputs lists the sizes of outputs, each for one action in so many.
var outputs = [...]struct{ oneIn, bytes int }{{2000, 32 << 20}, {100, 1 << 20}, {8, 64 << 10}, {1, 3 << 10}}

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

type build struct {
	prefix      string
	families    [len(outputs)]*traffic.Family
	hits, bytes atomic.Int64
}

// Run has one build fill the cache, and then all machines build at once.
func Run(ctx context.Context, options Options) (Result, error) {
	b := &build{prefix: strings.TrimRight(options.URL.EscapedPath(), "/")}
	for i, output := range outputs {
		b.families[i] = traffic.NewFamily(output.bytes)
	}
	var newest atomic.Int64
	sharedActions := cmp.Or(options.SharedActions, defaultSharedActions)
	fillers, machines := make([]traffic.Operation, options.Machines), make([]traffic.Operation, options.Machines)
	for i := range machines {
		client, random := newClient(options), rand.New(rand.NewPCG(1, uint64(i)))
		defer client.Close()
		fillers[i] = func() error { return b.perform(client, int(newest.Add(1))) }
		machines[i] = func() error {
			if random.IntN(ownShare) == 0 {
				return fillers[i]()
			}
			return b.perform(client, 1+random.IntN(sharedActions))
		}
	}
	if _, err := traffic.Drive(ctx, fillers, traffic.Times(sharedActions)); err != nil {
		return Result{}, err
	}
	b.bytes.Store(0)
	s, err := traffic.Drive(ctx, machines, traffic.Times(options.Machines*options.Actions))
	if err != nil {
		return Result{}, err
	}
	return Result{s.Wall, s.Quantile(0.5), s.Quantile(0.99), len(s.Latencies), int(b.hits.Load()), b.bytes.Load()}, nil
}

func newClient(options Options) *traffic.Client {
	target := options.URL
	client := &traffic.Client{Address: target.Host, BufferBytes: 64 << 10}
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

// perform takes an action's output from the cache, or else uploads it.
func (b *build) perform(client *traffic.Client, action int) error {
	kind := 0
	for action%outputs[kind].oneIn != 0 {
		kind++
	}
	output := b.families[kind].Blob(action)
	b.bytes.Add(int64(output.Size))
	entry := fmt.Sprintf("%s/ac/%x", b.prefix, sha256.Sum256([]byte(output.Hash)))
	result, err := proto.Marshal(&repb.ActionResult{
		OutputFiles:       []*repb.OutputFile{{Path: "out", Digest: &repb.Digest{Hash: output.Hash, SizeBytes: int64(output.Size)}}},
		ExecutionMetadata: &repb.ExecutedActionMetadata{Worker: "bench"},
	})
	if err != nil {
		return err
	}

	cached, err := client.Get(entry, "")
	switch refusal, _ := errors.AsType[traffic.StatusError](err); {
	case refusal.Status == http.StatusNotFound:
		if err := client.Upload(b.prefix+"/cas/", output); err != nil {
			return err
		}
		return client.Do("PUT", entry, "", io.Discard, result)
	case err != nil:
		return err
	case !bytes.Equal(cached, result):
		return traffic.ErrWrongBytes
	}
	b.hits.Add(1)
	return client.Download(b.prefix+"/cas/"+output.Hash, output)
}
