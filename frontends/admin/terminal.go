package admin

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"rackcache/frontends/admin/internal/recipes"
)

// rateSamples back is where the terminal's rates are measured from.
const rateSamples = 5

// PrintStatus shows a reply from /status?history as text. If the box is not ready
// it also returns why.
func PrintStatus(w io.Writer, reply []byte) error {
	var s status
	if json.Unmarshal(reply, &s) != nil || s.Version == "" {
		return errForeignReply
	}
	if isTerminal(w) { // The recipes fill several screens, and would push the figures off it.
		recipes.Print(w, s.Clients)
		fmt.Fprintln(w)
		s.Clients = nil
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "rackcache %s, up for %v\n", s.Version, time.Duration(s.UptimeSeconds)*time.Second)
	printSettings(table, &s)
	if s.Store != nil {
		printStore(table, s.Store)
	}
	if s.Sizing != nil {
		printSizing(table, s.Sizing)
	}
	printDevices(table, s.Devices)
	printTraffic(table, &s)
	if len(s.Buckets) > 0 {
		fmt.Fprintln(table, "\nBUCKET\tLATENCY\tBACKLOG\tUPLOADED\tLOST\tSTATE")
	}
	for _, b := range s.Buckets {
		state := "ok"
		if b.Problem != "" {
			state = fmt.Sprintf("%q", b.Problem)
		}
		fmt.Fprintf(table, "%s\t%.0f ms\t%d\t%d\t%d\t%s\n", b.Name, 1000*b.LatencySeconds, b.Backlog, b.Uploaded, b.Lost, state)
	}
	recipes.Print(table, s.Clients)
	if err := table.Flush(); err != nil || s.Ready {
		return err
	}
	return fmt.Errorf("the box is not ready: %s", s.Problem)
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}

func printSettings(w io.Writer, s *status) {
	if s.ReloadProblem != "" {
		fmt.Fprintf(w, "The latest reload has failed, so older logins or settings are in force: %q\n", s.ReloadProblem)
	}
	if len(s.NeedRestart) > 0 {
		fmt.Fprintln(w, "Changed settings that take effect only at a restart:", strings.Join(s.NeedRestart, ", "))
	}
	for _, warning := range s.Warnings {
		fmt.Fprintln(w, "Warning:", warning)
	}
}

func size[T int64 | uint64 | float64](bytes T) string { return humanize.IBytes(uint64(bytes)) }

func printStore(w io.Writer, s *storeStatus) {
	lifetime := "nothing has been evicted since the start"
	if s.EvictedAgeSeconds > 0 {
		lifetime = fmt.Sprint("evicted after going unused for ", time.Duration(s.EvictedAgeSeconds)*time.Second)
	}
	switch {
	case s.IndexIsFull:
		lifetime += ", because the index is full; raise --index-memory"
	case s.TooSmall != "":
		lifetime += ", so the store is too small"
	}
	fmt.Fprintf(w, "\ndevice\t%s of %s (%d%%), %d damaged records\n", size(s.RecordBytes), size(s.CapacityBytes), 100*s.RecordBytes/max(s.CapacityBytes, 1), s.Damaged)
	fmt.Fprintf(w, "objects\t%s; %s\n", humanize.Comma(s.Objects), lifetime)
	fmt.Fprintf(w, "content\t%s of plain bytes, stored in %s\n", size(s.PlainBytes), size(s.StoredBytes))
	fmt.Fprintf(w, "memory\t%s of cached bytes, %s of index, which may take %s\n", size(s.MemoryBytes), size(s.IndexBytes), size(s.MaxIndexBytes))
}

func percent(share *float64) string {
	if share == nil {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100**share)
}

func printSizing(w io.Writer, s *sizing) {
	if s.ActionLookups+s.BlobLookups > 0 {
		fmt.Fprintln(w, "\nIN THE LAST DAY, WITH\tACTION HITS\tBLOB HITS")
	}
	for _, e := range s.Estimates {
		note := map[bool]string{true: "estimated", false: "estimated; that size has not filled since the start"}[e.Settled]
		if e.Factor == 1 {
			note = "this box"
		}
		if e.HitRate != nil {
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", size(e.CapacityBytes), percent(e.ActionHitRate), percent(e.BlobHitRate), note)
		}
	}
}

func printDevices(w io.Writer, devices []deviceStatus) {
	if len(devices) > 0 {
		fmt.Fprintln(w, "\nDEVICE\tUSED\tCAPACITY\tOBJECTS\tREAD\tWRITTEN\tREAD LATENCY\tERRORS\tSTATE")
	}
	for _, d := range devices {
		state := "ok"
		if d.Problem != "" {
			state = fmt.Sprintf("lost: %q", d.Problem)
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%d\t%s\t%s\t%.2f ms\t%d\t%s\n", d.Name, size(d.RecordBytes), size(d.CapacityBytes), d.Objects,
			size(d.ReadBytes), size(d.WrittenBytes), 1000*d.ReadLatencySeconds, d.Errors, state)
	}
}

func printTraffic(w io.Writer, s *status) {
	fmt.Fprintln(w, "\nPROTOCOL\tHITS\tMISSES\tOF ACTIONS\tOF BLOBS\tRECEIVED\tSENT\tNOW IN\tNOW OUT\tP99\tREFUSED\tFAILED")
	for i, p := range s.Protocols {
		in, out := 0.0, 0.0
		if n := len(s.History); n > 1 {
			from, to := s.History[max(n-1-rateSamples, 0)], s.History[n-1]
			seconds := float64(to.UnixMilliseconds-from.UnixMilliseconds) / 1000
			in = float64(to.Protocols[i].ReceivedBytes-from.Protocols[i].ReceivedBytes) / seconds
			out = float64(to.Protocols[i].SentBytes-from.Protocols[i].SentBytes) / seconds
		}
		fmt.Fprintf(w, "%s\t%d\t%d\t%s\t%s\t%s\t%s\t%s/s\t%s/s\t%.1f ms\t%d\t%d\n", p.Name, p.Hits, p.Misses,
			percent(shareOf(float64(p.ActionHits), p.ActionHits+p.ActionMisses)), percent(shareOf(float64(p.BlobHits), p.BlobHits+p.BlobMisses)),
			size(p.ReceivedBytes), size(p.SentBytes), size(in), size(out), 1000*p.P99Seconds, p.Refused, p.Failed)
	}
}
