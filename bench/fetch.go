package main

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"path"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/bench/internal/traffic"
)

const pageBytes = 16 * mib

// An objectServer stands in for S3. In any bucket, the key of a blob is its number.
type objectServer struct {
	*httptest.Server
	family *traffic.Family
	gets   atomic.Int64
}

func newObjectServer(f *traffic.Family, delay func() time.Duration) *objectServer {
	s := &objectServer{family: f}
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.gets.Add(1)
		select {
		case <-time.After(delay()):
		case <-r.Context().Done():
			return
		}
		number, _ := strconv.Atoi(path.Base(r.URL.Path))
		b := f.Blob(number)
		w.Header().Set("ETag", strconv.Quote(b.Hash))
		http.ServeContent(w, r, "", time.Unix(1, 0), bytes.NewReader(b.Slice(0, b.Size)))
	}))
	return s
}

func (r *run) fetchingFrom(origin *objectServer, flags ...string) product {
	p := r.rackcache(flags...)
	p.endpoint = origin.URL
	return p
}

func nginxSlices(origin *objectServer) product {
	return nginx(fmt.Sprintf("slice 16m; proxy_cache pages; proxy_cache_key $uri$slice_range; proxy_cache_valid 200 206 1h; "+
		"proxy_set_header Range $slice_range; proxy_http_version 1.1; proxy_pass %s;", origin.URL))
}

func fetchPath(number int) string { return "/fetch/bucket/" + strconv.Itoa(number) }

// warmRanges reads ranges at random, of objects of one page that are all cached.
func warmRanges(origin *objectServer, length int) preparer {
	return func(_ *run, s *instance) (workload, error) {
		blobs, client := origin.family.First(warmCount(pageBytes)), traffic.Dial(s.address)
		for i := range 2 * len(blobs) {
			if err := client.GetRange(fetchPath(i/2), blobs[i/2], 0, pageBytes); err != nil {
				return workload{}, err
			}
		}
		before := sync.OnceValue(origin.gets.Load) // Other servers may be filled before the first read.
		return workload{
			newClient: func() operation {
				client := traffic.Dial(s.address)
				return func() error {
					before()
					i := rand.IntN(len(blobs))
					return client.GetRange(fetchPath(i), blobs[i], rand.IntN(pageBytes-length+1), length)
				}
			},
			finish: func() error {
				if misses := origin.gets.Load() - before(); misses > 0 {
					return fmt.Errorf("%d requests were misses", misses)
				}
				return nil
			},
		}, nil
	}
}

// hedging reads cold objects from two buckets that now and then stall.
func hedging(r *run) error {
	const reads, clients = 20_000, 32
	printHeader("Two buckets: 20 ms, but 1 s for 0.5% of requests", "p50", "p99", "p99.9", "Origin requests for each read")
	var tails []time.Duration
	var extra float64
	for _, quantile := range []string{"0", "0.99"} {
		origin := newObjectServer(traffic.NewFamily(4*kib), func() time.Duration {
			if rand.IntN(200) == 0 {
				return time.Second
			}
			return 20 * time.Millisecond
		})
		err := r.with(r.fetchingFrom(origin, "--hedge-quantile", quantile), func(s *instance) error {
			var taken atomic.Int64
			read, err := r.apply(s, workload{newClient: func() operation {
				client := &traffic.Client{Address: s.address, Headers: "C0-Bucket: one\r\nC0-Bucket: two\r\n"}
				return func() error {
					number := int(taken.Add(1))
					return client.GetRange(fetchPath(number), origin.family.Blob(number), 0, origin.family.Size)
				}
			}}, clients, traffic.Times(reads))
			if err == nil {
				tails, extra = append(tails, read.Quantile(0.999)), float64(origin.gets.Load())/reads
				printRow("`--hedge-quantile "+quantile+"`", short(read.Quantile(0.5)), short(read.Quantile(0.99)), short(read.Quantile(0.999)), fmt.Sprintf("%.3f", extra))
			}
			return err
		})
		if origin.Close(); err != nil {
			return err
		}
	}
	gain := tails[0].Seconds() / tails[1].Seconds()
	printRow("Target", "", "", verdict(gain >= 10, "%.1f times lower, of 10", gain), verdict(extra <= 1.05, "%.2f", 1.05))
	return coalescing(r)
}

func coalescing(r *run) error {
	const clients = 1000
	origin := newObjectServer(traffic.NewFamily(pageBytes), func() time.Duration { return 200 * time.Millisecond })
	defer origin.Close()
	return r.with(r.fetchingFrom(origin), func(s *instance) error {
		_, err := r.apply(s, workload{newClient: func() operation {
			return func() error {
				return traffic.Dial(s.address).GetRange(fetchPath(0), origin.family.Blob(0), rand.IntN(pageBytes-4*kib), 4*kib)
			}
		}}, clients, traffic.Times(clients))
		fmt.Printf("\nOrigin GETs for 1,000 clients on one cold page: %d (target %s).\n", origin.gets.Load(), verdict(origin.gets.Load() == 1, "%d", 1))
		return err
	})
}
