package main

import (
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"rackcache/bench/rack"
)

// rackOfMachines counts the server's time for the build that fills the cache too.
func rackOfMachines(r *run) error {
	printHeader("200 machines, 200 actions each", "Builds took", "Server CPU", "p50 of an action", "p99")
	for _, p := range []product{r.rackcache(), bazelRemote} {
		if !r.available(p) {
			continue
		}
		err := r.with(p, func(s *instance) error {
			before := s.cpuTime()
			result, err := rack.Run(r.ctx, rack.Options{URL: &url.URL{Scheme: "http", Host: s.address}, Machines: 200, Actions: 200})
			if err == nil {
				printRow(p.name, short(result.Took), short(s.cpuTime()-before), short(result.Median), short(result.P99))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// goBuilds times a real build, each time from an empty local cache.
func goBuilds(r *run) error {
	helper, err := filepath.Abs(r.binary)
	if err != nil {
		return err
	}
	printHeader("`go build std` from an empty local cache", "Took")
	return r.with(r.rackcache(), func(s *instance) error {
		build := func(name, cacheProgram string) error {
			cmd := exec.CommandContext(r.ctx, "go", "build", "std")
			cmd.Dir = s.directory
			cmd.Env = append(os.Environ(), "GOCACHE="+s.path(name), "GOCACHEPROG="+cacheProgram, "GOTOOLCHAIN=local", "GOPROXY=off", "CGO_ENABLED=0")
			began := time.Now()
			if output, err := cmd.CombinedOutput(); err != nil {
				return fmt.Errorf("%w: %s", err, output)
			}
			printRow(name, short(time.Since(began)))
			return nil
		}
		err := build("Without a box", "")
		for i, name := range []string{"With an empty box", "With a warm box"} {
			if err == nil {
				err = build(name, fmt.Sprintf("%s gocacheprog --url http://%s --dir %s", helper, s.address, s.path(fmt.Sprint(i))))
			}
		}
		return err
	})
}
