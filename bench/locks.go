package main

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"rackcache/bench/internal/traffic"
	"rackcache/frontends/auth"
)

// readLocks takes mutex profiles of a server that is told it has 32 cores. On one,
// threads wait only when a holder is preempted, so this shows which locks a path
// takes and not what they would cost.
func readLocks(r *run) error {
	origin := newObjectServer(traffic.NewFamily(pageBytes), func() time.Duration { return 0 })
	defer origin.Close()
	logins := filepath.Join(r.directory, "profilers")
	token, err := auth.AddToken(logins, auth.Identity{Name: "bench", Role: auth.Admin})
	if err != nil {
		return err
	}
	printHeader("Reads", "Locks that were waited for, by their holders")
	for _, load := range []struct {
		name    string
		prepare preparer
		memory  int
	}{
		{"HTTP, 128 KiB from RAM", downloads(bazelHTTP, 128*kib), gib},
		{"HTTP, 4 KiB from the device", coldDownloads(bazelHTTP, 4*kib), 4 * coldMemory},
		{"GetActionResult", getResults, gib},
		{"/fetch", warmRanges(origin, 4*kib), gib},
	} {
		p := r.fetchingFrom(origin, "--auth-file", logins, "--anonymous", "write", "--memory", fmt.Sprint(load.memory))
		p.variables = []string{"GOMAXPROCS=32"}
		err := r.with(p, func(s *instance) error {
			profile, err := r.profileLocks(s, token, load.prepare)
			printRow(load.name, strings.Join(lockHolders(profile), ", "))
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *run) profileLocks(s *instance, token string, prepare preparer) (string, error) {
	const seconds = 4
	w, err := prepare(r, s)
	if err != nil {
		return "", err
	}
	var load errgroup.Group
	load.Go(func() error {
		_, err := r.apply(s, w, 64, traffic.During(seconds*time.Second))
		return err
	})
	profile, err := traffic.Dial(s.address).Get(fmt.Sprint("/debug/pprof/mutex?debug=1&seconds=", seconds), "Authorization: Bearer "+token+"\r\n")
	return string(profile), errors.Join(err, load.Wait())
}

// lockHolders reads a profile in text form: "cycles waits @ addresses", and then a line
// for each frame. It counts mutexes and channels, and not the runtime's own locks.
func lockHolders(profile string) (holders []string) {
	waits := map[string]int{}
	count, counts := 0, false
	for line := range strings.Lines(profile) {
		fields := strings.Fields(line)
		if len(fields) < 3 {
			continue
		}
		switch function, _, _ := strings.Cut(fields[2], "+"); {
		case function == "@":
			count, _ = strconv.Atoi(fields[1])
			counts = false
		case strings.HasPrefix(function, "sync.") || strings.HasPrefix(function, "runtime.chan"):
			counts = true
		case counts && !strings.HasPrefix(function, "runtime."):
			waits[path.Base(function)] += count
			counts = false
		}
	}
	for _, holder := range slices.Sorted(maps.Keys(waits)) {
		holders = append(holders, fmt.Sprintf("`%s` %d", holder, waits[holder]))
	}
	return holders
}
