// Package activity owns what the box remembers of its clients' requests: recent builds, traffic by
// login and tool, and each protocol's totals with a week of their history. All of it has a bound
// in memory, and outlasts a restart in one file.
//
// The servers give each request a Trace. A frontend tells that of each hit, miss and upload, and the
// trace finds the build. What clients say of themselves is cut short, and never becomes a metric's label.
package activity

import (
	"hash/maphash"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"unicode"

	"github.com/VictoriaMetrics/metrics"
)

// A Log is safe for concurrent use. A nil one records nothing.
type Log struct {
	seed    maphash.Seed
	metrics *metrics.Set
	builds  builds
	results results
	traffic trafficTable
	history history
	// changed says that there is something to save.
	changed atomic.Bool

	mu        sync.Mutex // guards protocols, and changes to instances
	protocols []*Protocol
	instances atomic.Pointer[[]instance]
}

const (
	// MinBytes is the least memory that a log takes when it is full.
	MinBytes = fixedBytes + 4<<20
	// fixedBytes are for the builds' totals, the traffic and the history.
	fixedBytes = 3 << 20
)

// NewLog returns a log that stays within about that much memory, and exports its metrics in a set.
func NewLog(set *metrics.Set, bytes int64) *Log {
	l := &Log{seed: maphash.MakeSeed(), metrics: set}
	half := (max(bytes, MinBytes) - fixedBytes) / 2
	l.builds.maxDetailBytes, l.results.maxBytes = half, half
	l.instances.Store(new([]instance))
	return l
}

func (l *Log) touch() {
	if !l.changed.Load() { // A store would have all cores contend for the line.
		l.changed.Store(true)
	}
}

// An instance is a name that Bazel's results were stored under.
type instance struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
}

const maxInstances = 32

func (l *Log) noteInstance(tenant string, name []byte) {
	isKnown := func(i instance) bool { return i.Namespace == tenant && i.Name == string(name) }
	if len(name) == 0 || slices.ContainsFunc(*l.instances.Load(), isKnown) {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	known := slices.DeleteFunc(slices.Clone(*l.instances.Load()), isKnown)
	l.instances.Store(new(append(known[max(len(known)+1-maxInstances, 0):], instance{tenant, string(name)})))
}

// The most that is kept of a client's texts. A path has room for any key.
const maxNameBytes, maxTargetBytes, maxPathBytes = 100, 300, 4 << 10

// text makes a client's bytes fit for a terminal or a page.
func text[T string | []byte](claimed T, limit int) string {
	return strings.Map(func(c rune) rune {
		if !unicode.IsPrint(c) {
			return '?'
		}
		return c
	}, strings.ToValidUTF8(strings.Clone(string(claimed[:min(len(claimed), limit)])), "?"))
}

// Name is Text for a short one.
func Name(claimed string) string { return text(claimed, maxNameBytes) }

// Text is how the log keeps a client's text, for those who show other text beside it.
func Text(claimed string) string { return text(claimed, maxPathBytes) }

// tools are the names that traffic and stored bytes are kept by. Clients choose among them, by
// how their user agent or their path starts, and so cannot make more.
var tools = [...]struct{ start, name string }{
	{"bazel", "bazel"}, {"buck2", "buck2"}, {"buck", "buck"}, {"pants", "pants"}, {"moon", "moon"}, {"reclient", "reclient"}, {"siso", "siso"},
	{"gradle", "gradle"}, {"apache-maven", "maven"}, {"maven", "maven"}, {"ccache", "ccache"}, {"sccache", "sccache"},
	{"nix", "nix"}, {"please", "please"}, {"go/", "go"}, {"turbo", "turborepo"}, {"buildkit", "buildkit"}, {"go-actions-cache", "buildkit"},
}

// ToolOf returns the tool that a claim names, or "".
func ToolOf(claim []byte) string {
	for _, tool := range tools {
		if n := len(tool.start); len(claim) >= n && claim[0]|' ' == tool.start[0] && strings.EqualFold(string(claim[:n]), tool.start) {
			return tool.name
		}
	}
	return ""
}
