// Package machines owns what the machines of a rack ask of a cache, over Bazel's HTTP
// protocol: the mix of actions, and the sizes of their outputs.
package machines

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"sync/atomic"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/protobuf/proto"

	"rackcache/bench/internal/traffic"
)

const (
	// DefaultSharedActions are in every machine's build.
	DefaultSharedActions = 4000
	// One action in ownShare is new.
	ownShare = 10
	// BufferBytes suits a client of which there are hundreds.
	BufferBytes = 64 << 10
)

// outputs lists the sizes of outputs, each for one action in so many.
var outputs = [...]struct{ oneIn, bytes int }{{2000, 32 << 20}, {100, 1 << 20}, {8, 64 << 10}, {1, 3 << 10}}

// A Project is the actions that all machines build.
type Project struct {
	// Hits counts the actions that were cached, and Bytes the outputs of all.
	Hits, Bytes atomic.Int64

	prefix        string
	sharedActions int
	families      [len(outputs)][]*traffic.Family
	newest        atomic.Int64
}

// NewProject returns one that is cached below a path's prefix. Its outputs are slices of code, or random if that is nil.
func NewProject(prefix string, sharedActions int, code []byte) *Project {
	p := &Project{prefix: prefix, sharedActions: sharedActions}
	for i, output := range outputs {
		if code == nil {
			p.families[i] = []*traffic.Family{traffic.NewFamily(output.bytes)}
		} else {
			p.families[i] = traffic.NewFamiliesFrom(code, output.bytes)
		}
	}
	return p
}

// NewAction returns an operation that builds what nobody has. The first of those are the shared actions.
func (p *Project) NewAction(client *traffic.Client) traffic.Operation {
	return func() error { return p.perform(client, int(p.newest.Add(1))) }
}

// Machine returns the operation of the machine of that number, for once the shared actions are cached.
func (p *Project) Machine(number int, client *traffic.Client) traffic.Operation {
	random, newAction := rand.New(rand.NewPCG(1, uint64(number))), p.NewAction(client)
	return func() error {
		if random.IntN(ownShare) == 0 {
			return newAction()
		}
		return p.perform(client, 1+random.IntN(p.sharedActions))
	}
}

// perform takes an action's output from the cache, or else uploads it.
func (p *Project) perform(client *traffic.Client, action int) error {
	kind := 0
	for action%outputs[kind].oneIn != 0 {
		kind++
	}
	families := p.families[kind]
	output := families[action/outputs[kind].oneIn%len(families)].Blob(action)
	p.Bytes.Add(int64(output.Size))
	entry := fmt.Sprintf("%s/ac/%x", p.prefix, sha256.Sum256([]byte(output.Hash)))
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
		if err := client.Upload(p.prefix+"/cas/", output); err != nil {
			return err
		}
		return client.Do("PUT", entry, "", io.Discard, result)
	case err != nil:
		return err
	case !bytes.Equal(cached, result):
		return traffic.ErrWrongBytes
	}
	p.Hits.Add(1)
	return client.Download(p.prefix+"/cas/"+output.Hash, output)
}
