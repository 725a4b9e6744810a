package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"rackcache/frontends/server"
	"rackcache/pagecache"
)

// activityShare is the part of --memory that is for recent builds.
func activityShare(memory byteSize) int64 { return min(int64(memory)/64, 64<<20) }

func (s *service) activityBytes() int64 {
	memory, _ := s.Storage.memory()
	return max(activityShare(memory), server.MinActivityBytes)
}

// activityPath returns where a store's builds and history are kept, or "" for a store in memory.
// Outside the service, that is beside a store in files, so that the two are moved and removed together.
func (f *storageFlags) activityPath(store *pagecache.Store) string {
	if len(f.DiskPath) == 0 {
		return ""
	}
	directory, first := stateDirectory(), slices.Min(f.DiskPath)
	if info, err := os.Stat(first); err == nil && os.Getenv("STATE_DIRECTORY") == "" {
		if info.Mode().IsRegular() {
			first = filepath.Dir(first)
		}
		if (info.IsDir() || info.Mode().IsRegular()) && unix.Access(first, unix.W_OK) == nil {
			directory = first
		}
	}
	if directory == "" {
		return ""
	}
	return filepath.Join(directory, fmt.Sprintf("activity-%x.jsonl", store.Secret("activity")[:6]))
}

// keepActivity loads the activity, and saves it from time to time. The function that it
// returns saves it for the last time.
func (s *service) keepActivity(store *pagecache.Store) (stop func()) {
	// A crash loses what came after the last save. Saving takes at most a 200th of a core.
	const shortestPause, pauseFactor = 5 * time.Second, 200
	path := s.Storage.activityPath(store)
	if path == "" {
		if len(s.Storage.DiskPath) > 0 {
			s.Logger.Warn("builds and history cannot be kept across a restart; set STATE_DIRECTORY to a directory that can be written")
		}
		return func() {}
	}
	if err := s.Activity.Load(path); err != nil {
		s.Logger.Warn("some of the earlier builds and history cannot be read", "error", err)
	}
	failing := false
	save := func() {
		s.Activity.Advance(time.Now(), store.Estimate())
		err := s.Activity.Save(path)
		if err != nil && !failing {
			s.Logger.Warn("builds and history cannot be saved, so a restart would lose them", "error", err)
		}
		failing = err != nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for pause := shortestPause; ctx.Err() == nil; {
			select {
			case <-time.After(pause):
			case <-ctx.Done():
			}
			began := time.Now()
			save()
			pause = max(pauseFactor*time.Since(began), shortestPause)
		}
		save() // The stop may have come during the one before.
	}()
	return func() {
		cancel()
		<-stopped
	}
}
