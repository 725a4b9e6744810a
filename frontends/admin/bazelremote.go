package admin

import (
	"runtime"
	"runtime/debug"
	"sync"
	"time"
)

// bazelRemoteStatus has the fields of bazel-remote's /status, under its names, for the
// scripts of those who come from it. The sizes are zero while the index loads.
type bazelRemoteStatus struct {
	CurrSize         int64
	UncompressedSize int64
	// ReservedSize is zero, as no room is set aside ahead of an upload. It counts in CurrSize as it arrives.
	ReservedSize  int64
	MaxSize       int64
	NumFiles      int64
	ServerTime    int64
	GitCommit     string
	GitTags       string
	NumGoroutines int
}

func describeAsBazelRemote(version string, store *storeStatus) bazelRemoteStatus {
	s := bazelRemoteStatus{ServerTime: time.Now().Unix(), GitCommit: builtFrom(), GitTags: version, NumGoroutines: runtime.NumGoroutine()}
	if store != nil {
		s.CurrSize, s.UncompressedSize, s.MaxSize, s.NumFiles = store.RecordBytes, store.PlainBytes, store.CapacityBytes, store.Objects
	}
	return s
}

// builtFrom returns the commit, which is unknown to a build outside a repository.
var builtFrom = sync.OnceValue(func() string {
	if build, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range build.Settings {
			if setting.Key == "vcs.revision" {
				return setting.Value
			}
		}
	}
	return ""
})
