package main

import (
	"fmt"
	"slices"
)

// A pairing is one of our protocols, and the nginx that does the same job.
type pairing struct {
	protocol    string
	ours, nginx contender
}

func (r *run) pairings(origin *objectServer, size int) []pairing {
	files := contender{nginxWebDAV, downloads(bazelHTTP, size)}
	proxy := contender{nginxSlices(origin), warmRanges(origin, size)}
	files.name, proxy.name = "nginx, from files", "nginx, as a caching proxy"
	// They all run at once, so each takes less of the disk.
	box := r.fetchingFrom(origin, "--disk-capacity", "1GiB")
	over := func(protocol string, dial dialer) pairing {
		return pairing{protocol, contender{box, downloads(dial, size)}, files}
	}
	return []pairing{
		over("Bazel's HTTP", bazelHTTP),
		over("/kv", overHTTP("/kv/", "")),
		over("Buck binary", overBuck(false)),
		over("Buck Thrift", overBuck(true)),
		over("Actions download", overActionsDownloads),
		over("Actions lookup and download", overActions),
		{"/fetch", contender{box, warmRanges(origin, size)}, proxy},
	}
}

// besideNginx sets reads over each of our HTTP protocols beside nginx's.
// -only chooses among names such as "nginx 16 MiB /kv".
func (r *run) besideNginx(origin *objectServer) error {
	titled := false
	for _, size := range readSizes {
		pairings := slices.DeleteFunc(r.pairings(origin, size), func(p pairing) bool {
			return !r.only.MatchString(sized("nginx", size) + " " + p.protocol)
		})
		if len(pairings) == 0 {
			continue
		}
		if !titled {
			titled = true
			fmt.Print("\n## nginx\n\n")
			printHeader("Reads of", "Server", "Per CPU-second", "Spread", "Over nginx", "Range of the ratio", "Per second", "p50", "p99")
		}
		if err := r.comparePairings(size, pairings); err != nil {
			return fmt.Errorf("%s: %w", sized("nginx", size), err)
		}
	}
	return nil
}

func (r *run) comparePairings(bytes int, pairings []pairing) error {
	var contenders []contender
	var yardsticks []int // for each contender, the index of its nginx
	yardstick := -1
	for _, p := range pairings {
		if yardstick < 0 || contenders[yardstick].name != p.nginx.name {
			yardstick = len(contenders)
			contenders, yardsticks = append(contenders, p.nginx), append(yardsticks, yardstick)
		}
		p.ours.name = "rackcache, " + p.protocol
		for _, c := range r.withEarlier([]contender{p.ours}) {
			contenders, yardsticks = append(contenders, c), append(yardsticks, yardstick)
		}
	}
	samples, err := r.turnsOnRunningServers(contenders, inFlight(bytes))
	if err != nil {
		return err
	}
	label := size(bytes)
	for i, c := range contenders {
		if len(samples[i]) == 0 {
			printRow(label, c.name, "not run", "", "", "", "", "", "")
		} else {
			middle, spread := median(samples[i])
			ratio, ratioRange := "", ""
			if theirs := samples[yardsticks[i]]; i != yardsticks[i] && len(theirs) > 0 {
				ratios := ratiosByRound(samples[i], theirs)
				ratio, ratioRange = fmt.Sprintf("%.2f", middleOf(ratios)), rangeOf(ratios)
			}
			printRow(label, c.name, count(middle.PerCPUSecond()), fmt.Sprintf("%.0f%%", 100*spread), ratio, ratioRange,
				count(middle.PerSecond()), short(middle.Quantile(0.5)), short(middle.Quantile(0.99)))
		}
		label = ""
	}
	return nil
}
