package main

import (
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"rackcache/bench/internal/traffic"
)

// saveInBlocks uploads an archive as the npm client does, in 64 MiB blocks that are
// eight at a time, and checks it.
func (r *run) saveInBlocks(s *instance, key string, f *traffic.Family, blocks int) (upload, commit time.Duration, err error) {
	client := actions{traffic.Dial(s.address)}
	path, err := client.call("CreateCacheEntry", key)
	if err != nil {
		return 0, 0, err
	}
	var begun atomic.Int64
	sent, err := r.apply(s, workload{newClient: func() operation {
		return func() error {
			number := int(begun.Add(1)) - 1
			return traffic.Dial(s.address).Do("PUT", fmt.Sprintf("%s&comp=block&blockid=%04d", path, number), "", io.Discard, f.Common, f.Blob(number).Slice(f.Size-8, 8))
		}
	}}, 8, traffic.Times(blocks))
	list := []byte("<BlockList>")
	for number := range blocks {
		list = fmt.Appendf(list, "<Latest>%04d</Latest>", number)
	}
	began := time.Now()
	if err == nil {
		err = client.Do("PUT", path+"&comp=blocklist", "", io.Discard, append(list, "</BlockList>"...))
	}
	if err == nil {
		_, err = client.call("FinalizeCacheEntryUpload", key)
	}
	if commit = time.Since(began); err == nil {
		path, err = client.call("GetCacheEntryDownloadURL", key)
	}
	for number := 0; number < blocks && err == nil; number++ {
		check := f.Blob(number).Checker()
		err = check.Complete(client.Do("GET", path, fmt.Sprintf("Range: bytes=%d-%d\r\n", number*f.Size, (number+1)*f.Size-1), check))
	}
	return sent.Wall, commit, err
}

func manyBlocks(r *run, s *instance) error {
	const clients = 10
	f := traffic.NewFamily(64 * mib)
	_, err := r.apply(s, workload{newClient: func() operation {
		return func() error {
			_, _, err := r.saveInBlocks(s, f.Fresh().Hash, f, 8)
			return err
		}
	}}, clients, traffic.Times(clients))
	return err
}

// actionsCosts shows that a commit copies nothing, and that lookups stay cheap.
func actionsCosts(r *run) error {
	printHeader("GitHub Actions", "Measured", "Target")
	return r.with(r.rackcache(), func(s *instance) error {
		upload, commit, err := r.saveInBlocks(s, "large", traffic.NewFamily(64*mib), 32)
		if err != nil {
			return err
		}
		share := 100 * commit.Seconds() / upload.Seconds()
		printRow("Commit of 2 GiB", fmt.Sprintf("%s, %.2f%% of its upload", short(commit), share), verdict(share < 1, "%d%%", 1))

		var rates []float64
		for _, more := range []int{1000, 99_000} {
			f, err := r.fill(overActions, s, 100, more)
			if err != nil {
				return err
			}
			entries := f.First(1000)
			taken, err := r.measure(s, func(*run, *instance) (workload, error) {
				return workload{newClient: func() operation {
					client, n := actions{traffic.Dial(s.address)}, 0
					return func() error { // By a prefix that a sixteenth of all entries have.
						n++
						_, err := client.call("GetCacheEntryDownloadURL", entries[n%len(entries)].Hash[:1])
						return err
					}
				}}, nil
			}, 32)
			if err != nil {
				return err
			}
			rates = append(rates, taken.PerCPUSecond())
		}
		printRow("A lookup among 100,000 entries, over one among 1,000", fmt.Sprintf("%.2f times the CPU", rates[0]/rates[1]), verdict(rates[0] <= 2*rates[1], "%d", 2))
		return nil
	})
}
