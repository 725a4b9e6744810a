package main

import (
	"fmt"
	"log/slog"
	"math"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/actions"
	"rackcache/frontends/bazel"
	"rackcache/frontends/buck"
	"rackcache/origin"
)

type bucketFlags struct {
	Origin        []origin.Address  `placeholder:"URL" help:"A backing bucket: s3://bucket/prefix?endpoint=…&region=…&path-style=true&profile=…. Or a Bazel cache that is only read: https://user:password@host/prefix, or a bucket of bazel-remote, with layout=bazel-remote. Repeat it for several, the nearest first."`
	OriginRefresh period            `placeholder:"DURATION" default:"7d" help:"An object that is in use is written to the buckets again when its copy there is older than this. 0 turns that off. Default: 7d."`
	HedgeQuantile quantile          `placeholder:"Q" default:"0.99" help:"A read from a bucket that is slower than this share of reads is raced against another. 0 turns that off. Default: 0.99."`
	FetchAllow    wordList[pattern] `placeholder:"BUCKET" help:"A bucket that /fetch may read, or a pattern such as media-*. Repeatable. An empty list allows none. Default: any."`

	BazelInstanceFallback instanceFallback `group:"Bazel" placeholder:"off|bare|mangled" default:"off" help:"After a miss in a named instance, look in the default one, where bazel-remote's results are: under the same key, or under the key that its instance mangling makes. Default: off."`
}

// allowedBuckets is in origin's terms, where no pattern at all allows any bucket.
func (f *bucketFlags) allowedBuckets() []string {
	if f.FetchAllow != nil && len(f.FetchAllow) == 0 {
		return []string{""} // No bucket has that name.
	}
	return texts(f.FetchAllow)
}

// Reading ahead from buckets takes this much of the heap, and this part of --memory. Both
// come out of the quarter that clients' budget leaves.
const readAheadBytes, readAheadShare = 16 << 20, 128

func (f *bucketFlags) options(results *bazel.Service, memory byteSize, logger *slog.Logger) origin.Options {
	return origin.Options{
		Buckets: f.Origin, HedgeQuantile: float64(f.HedgeQuantile), Logger: logger, Refresh: time.Duration(f.OriginRefresh), Probe: true,
		Spaces: slices.Concat(results.Spaces(), buck.Spaces(), actions.Spaces()), ReadAheadBytes: readAheadBytes + int64(memory)/readAheadShare,
		InstanceFallback: instanceFallbacks[f.BazelInstanceFallback],
	}
}

type bazelFlags struct {
	BazelCompleteness onOff `placeholder:"on|off" default:"on" help:"Serve an action result only if all its blobs are present. Turn it off on a shard, whose frontend does that check. Default: on."`
}

func (f *bazelFlags) service(set *metrics.Set) *bazel.Service {
	if f.BazelCompleteness == "off" {
		return bazel.NewShard(set)
	}
	return bazel.NewService(set)
}

type instanceFallback string

var instanceFallbacks = map[instanceFallback]origin.InstanceFallback{"off": origin.NoFallback, "bare": origin.BareFallback, "mangled": origin.MangledFallback}

func (i *instanceFallback) UnmarshalText(text []byte) error {
	if _, known := instanceFallbacks[instanceFallback(text)]; !known {
		return fmt.Errorf(`%q is not "off", "bare" or "mangled"`, text)
	}
	*i = instanceFallback(text)
	return nil
}

type onOff string

func (o *onOff) UnmarshalText(text []byte) error {
	switch string(text) {
	case "on", "true":
		*o = "on"
	case "off", "false":
		*o = "off"
	default:
		return fmt.Errorf(`%q is neither "on" nor "off"`, text)
	}
	return nil
}

// A period is typed as a duration that may start with days, such as 7d, 1d12h or 90m.
type period time.Duration

const day = 24 * time.Hour

var leadingDays = regexp.MustCompile(`^(\d+(?:\.\d+)?)d(\d.*)?$`)

func (p *period) UnmarshalText(text []byte) error {
	days, rest := 0.0, string(text)
	if match := leadingDays.FindStringSubmatch(rest); match != nil {
		days, _ = strconv.ParseFloat(match[1], 64)
		rest = "0s" + match[2]
	}
	length, err := time.ParseDuration(rest)
	if total := days*float64(day) + float64(length); err != nil || length < 0 || total > math.MaxInt64/2 {
		return fmt.Errorf("%q is not a time such as 7d, 36h or 90m, or 0", text)
	}
	*p = period(time.Duration(days*float64(day)) + length)
	return nil
}

func (p period) String() string {
	if length := time.Duration(p); length == 0 || length%day != 0 {
		return length.String()
	}
	return fmt.Sprintf("%dd", time.Duration(p)/day)
}
