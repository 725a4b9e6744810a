package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/url"

	"rackcache/bench/internal/traffic"
	"rackcache/bench/rack"
)

// An estimate is a box's own, of its hit rate at a multiple of its capacity.
type estimate struct {
	Factor  float64
	HitRate float64 `json:"action_hit_rate"`
}

// sizeEstimates sets what a box of 1 GiB estimates for other sizes beside what boxes of those sizes hit.
func sizeEstimates(r *run) error {
	printHeader("Load", "Capacity", "Hit rate", "Estimated by the box of 1 GiB", "Difference", "Target")
	for _, load := range []struct {
		name  string
		apply func(*instance) error
	}{{"Zipf 1.05 with scans", r.replayOverHTTP}, {"The rack's, with 2.2 GiB of shared outputs", r.buildOnManyOutputs}} {
		estimates, err := r.estimatesAfter(gib, load.apply)
		for _, e := range estimates {
			capacity, measured := int64(e.Factor*gib), estimates
			if e.Factor != 1 && err == nil {
				measured, err = r.estimatesAfter(capacity, load.apply)
			}
			if err != nil {
				return err
			}
			// A box's figure for its own size is its count of hits.
			if actual, points := measured[1].HitRate, 100*(e.HitRate-measured[1].HitRate); e.Factor == 1 {
				printRow(load.name, size(capacity), fmt.Sprintf("%.1f%%", 100*actual), "", "", "")
			} else {
				printRow(load.name, size(capacity), fmt.Sprintf("%.1f%%", 100*actual), fmt.Sprintf("%.1f%%", 100*e.HitRate),
					fmt.Sprintf("%+.1f points", points), verdict(math.Abs(points) <= 2, "%d", 2))
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *run) estimatesAfter(capacity int64, apply func(*instance) error) ([]estimate, error) {
	var status struct {
		Sizing struct{ Estimates []estimate }
	}
	err := r.with(r.rackcache("--disk-capacity", fmt.Sprint(capacity), "--memory", "256MiB"), func(s *instance) error {
		if err := apply(s); err != nil {
			return err
		}
		reply, err := s.probe("/status")
		return errors.Join(err, json.Unmarshal([]byte(reply), &status))
	})
	return status.Sizing.Estimates, err
}

// replayOverHTTP asks for each object of the trace, and uploads what it misses.
func (r *run) replayOverHTTP(s *instance) error {
	client, content := traffic.Dial(s.address), traffic.NewFamily(256*kib).Fresh().Slice(0, 256*kib)
	defer client.Close()
	for _, object := range trace(1.05) {
		path := fmt.Sprint("/kv/", object)
		err := client.Do("GET", path, "Range: bytes=0-0\r\n", io.Discard)
		if refusal, _ := errors.AsType[traffic.StatusError](err); refusal.Status == http.StatusNotFound {
			err = client.Do("PUT", path, "", io.Discard, content[:traceBytes(object)])
		}
		if err = errors.Join(err, r.ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) buildOnManyOutputs(s *instance) error {
	_, err := rack.Run(r.ctx, rack.Options{URL: &url.URL{Scheme: "http", Host: s.address}, Machines: 16, Actions: 12_500, SharedActions: 60_000})
	return err
}
