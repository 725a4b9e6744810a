package main

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"rackcache/frontends/auth"

	"rackcache/bench/internal/traffic"
)

// available says whether a peer is to be measured.
func (r *run) available(p product) bool {
	return p.program == r.binary || p.program == r.earlier || r.against.MatchString(p.name) && installed(p.program)
}

func (r *run) compareAll() error {
	origin := newObjectServer(traffic.NewFamily(pageBytes), func() time.Duration { return 0 })
	defer origin.Close()
	logins := filepath.Join(r.directory, "auth")
	token, err := auth.AddToken(logins, auth.Identity{Name: "bench", Role: auth.Write})
	if err != nil {
		return err
	}
	cert, err := newCertificate(r.directory)
	if err != nil {
		return err
	}
	if err := r.compareRows(slices.Concat(r.rows(logins, token), r.compiledCodeRows(), r.tlsRows(cert), r.coldRows())); err != nil {
		return err
	}
	return r.besideNginx(origin)
}

func (r *run) compareRows(rows []row) error {
	rows = slices.DeleteFunc(rows, func(w row) bool { return !r.only.MatchString(w.name) })
	if len(rows) == 0 {
		return nil
	}
	fmt.Print("\n## side by side\n\n")
	printHeader("Work", "Server", "Per CPU-second", "Spread", "Ours over this", "Target", "Per second", "p50", "p99")
	for _, w := range rows {
		if err := r.compare(w); err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
	}
	if r.chart == "" {
		return nil
	}
	return writeChart(r.chart, r.bars)
}

// withEarlier adds the build that -earlier names, set up as the first contender is.
func (r *run) withEarlier(contenders []contender) []contender {
	if r.earlier == "" {
		return contenders
	}
	earlier := contenders[0]
	earlier.name, earlier.program = "the earlier "+earlier.name, r.earlier
	return append(slices.Clip(contenders), earlier)
}

// compare measures a row, and prints it.
func (r *run) compare(w row) error {
	w.contenders = r.withEarlier(w.contenders)
	turns := r.turnsOnNewServers
	if w.access == readOnly {
		turns = r.turnsOnRunningServers
	}
	samples, err := turns(w.contenders, w.inFlight)
	if err != nil {
		return err
	}
	for i, c := range w.contenders {
		if len(samples[i]) == 0 {
			printRow("", c.name, "not run", "", "", "", "", "", "")
			continue
		}
		middle, spread := median(samples[i])
		name, ratio, target := w.name, "", ""
		if times := middleOf(ratiosByRound(samples[0], samples[i])); i > 0 {
			name, ratio = "", fmt.Sprintf("%.2f", times)
			if c.program == bazelRemote.program {
				r.bars = append(r.bars, bar{w.name, times})
			}
			if i <= len(w.targets) {
				target = verdict(times >= w.targets[i-1], "%.3g", w.targets[i-1])
			}
		}
		printRow(name, c.name, count(middle.PerCPUSecond()), fmt.Sprintf("%.0f%%", 100*spread), ratio, target,
			count(middle.PerSecond()), short(middle.Quantile(0.5)), short(middle.Quantile(0.99)))
	}
	return nil
}

// median returns the middle sample by work for its CPU, and that figure's range as a share of it.
func median(samples []sample) (middle sample, spread float64) {
	sorted := slices.SortedFunc(slices.Values(samples), func(a, b sample) int { return cmp.Compare(a.PerCPUSecond(), b.PerCPUSecond()) })
	middle = sorted[len(sorted)/2]
	return middle, (sorted[len(sorted)-1].PerCPUSecond() - sorted[0].PerCPUSecond()) / middle.PerCPUSecond()
}

// ratiosByRound compares turns of the same round, as a machine's speed drifts between rounds.
func ratiosByRound(ours, theirs []sample) []float64 {
	ratios := make([]float64, len(ours))
	for round := range ratios {
		ratios[round] = ours[round].PerCPUSecond() / theirs[round].PerCPUSecond()
	}
	return ratios
}

func rangeOf(ratios []float64) string {
	return fmt.Sprintf("%.2f to %.2f", slices.Min(ratios), slices.Max(ratios))
}

func middleOf(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func verdict[T int | float64 | string](met bool, format string, target T) string {
	if met {
		return fmt.Sprintf(format, target) + ", met"
	}
	return fmt.Sprintf(format, target) + ", **missed**"
}

func count(n float64) string {
	if n < 100 {
		return fmt.Sprintf("%.1f", n)
	}
	return humanize.Comma(int64(n + 0.5))
}

func short(d time.Duration) string {
	if d >= time.Second {
		return fmt.Sprintf("%.2f s", d.Seconds())
	}
	return fmt.Sprintf("%.3g ms", d.Seconds()*1000)
}

func size[T int | int64 | float64](bytes T) string {
	return strings.Replace(humanize.IBytes(uint64(bytes)), ".0 ", " ", 1)
}

func printRow(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

func printHeader(titles ...string) {
	printRow(titles...)
	fmt.Println(strings.Repeat("|---", len(titles)) + "|")
}
