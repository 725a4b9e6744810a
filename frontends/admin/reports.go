package admin

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"rackcache/frontends/internal/activity"
	"rackcache/frontends/server"
)

var errForeignReply = errors.New("the reply is not that of a rackcache")

// printReply decodes a reply, and has show write it as a table.
func printReply[T any](w io.Writer, reply []byte, show func(table io.Writer, decoded T)) error {
	var decoded T
	if json.Unmarshal(reply, &decoded) != nil {
		return errForeignReply
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	show(table, decoded)
	return table.Flush()
}

func clock(t time.Time) string { return t.In(time.Local).Format(time.DateTime) }

func when(t time.Time) string { return clock(t) + " (" + humanize.Time(t) + ")" }

func length(seconds float64) time.Duration {
	if seconds < 10 {
		return time.Duration(seconds * float64(time.Second)).Round(time.Millisecond)
	}
	return time.Duration(seconds * float64(time.Second)).Round(time.Second)
}

func namespaceName(namespace string) string { return cmp.Or(namespace, "(shared)") }

// PrintBuilds shows a reply from /status/builds as a list.
func PrintBuilds(w io.Writer, reply []byte) error {
	return printReply(w, reply, func(w io.Writer, builds []activity.Build) {
		if len(builds) == 0 {
			fmt.Fprintln(w, "There is no build that this login may see.")
			return
		}
		fmt.Fprintln(w, "ID\tSTARTED\tTOOK\tTOOL\tLOGIN\tNAMESPACE\tHITS\tMISSES\tWORK AVOIDED\tRECEIVED\tSENT")
		for _, b := range builds {
			fmt.Fprintf(w, "%s\t%s\t%v\t%s\t%s\t%s\t%d\t%d\t%v\t%s\t%s\n", b.ID, clock(b.Started), length(b.Ended.Sub(b.Started).Seconds()), b.Tool, b.Login,
				namespaceName(b.Namespace), b.Hits, b.Misses, length(b.WorkAvoidedSeconds), size(b.ReceivedBytes), size(b.SentBytes))
		}
	})
}

// PrintBuildDetails shows a reply from /status/builds that has details. It lists up to that many results of each build.
func PrintBuildDetails(w io.Writer, reply []byte, maxResults int) error {
	return printReply(w, reply, func(w io.Writer, builds []activity.Build) {
		if len(builds) == 0 {
			fmt.Fprintln(w, "No build that this login may see is known to have read or missed such a target.")
		}
		for i := range builds {
			if i > 0 {
				fmt.Fprintln(w)
			}
			printBuild(w, &builds[i])
			printDetails(w, &builds[i].Details, maxResults)
		}
	})
}

func printBuild(w io.Writer, b *activity.Build) {
	fmt.Fprintf(w, "build\t%s\ntool\t%s\n", b.ID, cmp.Or(b.Agent, b.Tool))
	fmt.Fprintf(w, "login\t%s, from %s, in the namespace %s\n", b.Login, b.Address, namespaceName(b.Namespace))
	fmt.Fprintf(w, "started\t%s, and took %v\n", when(b.Started), length(b.Ended.Sub(b.Started).Seconds()))
	fmt.Fprintf(w, "actions\t%d hits, %d misses\n", b.Hits, b.Misses)
	for _, reason := range slices.Sorted(maps.Keys(b.MissReasons)) {
		fmt.Fprintf(w, "\t%d: %s\n", b.MissReasons[reason], reason)
	}
	fmt.Fprintf(w, "work avoided\t%v, by the %d hits that say how long they took\n", length(b.WorkAvoidedSeconds), b.TimedHits)
	fmt.Fprintf(w, "blobs\t%d hits, %d misses\n", b.BlobHits, b.BlobMisses)
	fmt.Fprintf(w, "traffic\t%s received in %d uploads, %s sent, %d errors\n", size(b.ReceivedBytes), b.Uploads, size(b.SentBytes), b.Errors)
}

func printDetails(w io.Writer, d *activity.Details, maxResults int) {
	target := func(a activity.Action) string { return cmp.Or(strings.TrimSpace(a.Target+" "+a.Mnemonic), "-") }
	if len(d.FirstMisses) > 0 {
		fmt.Fprintln(w, "\nFIRST MISSES\tPATH\tREASON")
	}
	for _, m := range d.FirstMisses {
		fmt.Fprintf(w, "%s\t%s\t%s\n", target(m.Action), m.Path, explanation(m.Explanation, m.Time, "before"))
	}
	if len(d.LargestUploads) > 0 {
		fmt.Fprintln(w, "\nLARGEST UPLOADS\tPATH\tSIZE")
	}
	for _, u := range d.LargestUploads {
		fmt.Fprintf(w, "%s\t%s\t%s\n", target(u.Action), u.Path, size(u.Size))
	}
	if len(d.Results) > 0 {
		fmt.Fprintln(w, "\nHITS\tPATH")
	}
	for _, a := range d.Results[:min(len(d.Results), maxResults)] {
		fmt.Fprintf(w, "%s\t%s\n", target(a), a.Path)
	}
	if more := max(len(d.Results)-maxResults, 0) + d.MoreResults; more > 0 {
		fmt.Fprintf(w, "There are %d more. To find one, add --target and a part of its name.\n", more)
	}
	if d.Trimmed {
		fmt.Fprintln(w, "\nSome details have made room for those of later builds.")
	}
}

// explanation words a reason as of a time.
func explanation(why activity.Explanation, at time.Time, ago string) string {
	text, since := string(why.Reason), length(at.Sub(why.Since).Seconds())
	if why.Detail != "" {
		text += ": " + why.Detail
	}
	switch {
	case why.Since.IsZero():
		return text
	case why.Reason == activity.NotKnown:
		return fmt.Sprintf("%s; it had been absent for %v at least", text, since)
	}
	return fmt.Sprintf("%s %v %s", text, max(since, 0), ago)
}

// PrintEntry shows a reply from /status/entry.
func PrintEntry(w io.Writer, reply []byte) error {
	return printReply(w, reply, func(w io.Writer, e server.Entry) {
		if len(e.Matches) == 0 {
			printEntry(w, &e)
		}
		for i := range e.Matches {
			if i > 0 {
				fmt.Fprintln(w)
			}
			printEntry(w, &e.Matches[i])
		}
	})
}

func printEntry(w io.Writer, e *server.Entry) {
	fmt.Fprintf(w, "path\t%s\nnamespace\t%s\n", e.Path, namespaceName(e.Namespace))
	if !e.Present {
		fmt.Fprintf(w, "a miss\t%s\n", explanation(e.Explanation, time.Now(), "ago"))
	}
	if e.Size == nil {
		return
	}
	fmt.Fprintf(w, "writer\t%s\n", strings.Join(slices.DeleteFunc([]string{e.Writer, e.WriterNote, e.Tool}, func(s string) bool { return s == "" }), ", "))
	fmt.Fprintf(w, "written\t%s\nsize\t%s\n", when(e.Written), size(*e.Size))
	if e.LastUse.IsZero() {
		fmt.Fprintln(w, "last use\tnot known, as it is only in a bucket")
	} else {
		fmt.Fprintf(w, "last use\t%s\n", when(e.LastUse))
	}
	if len(e.Outputs) > 0 {
		fmt.Fprintln(w, "\nOUTPUT\tSIZE\tPATH\tSTATE")
	}
	for _, o := range e.Outputs {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", o.Name, size(o.Size), o.Path, map[bool]string{true: "present", false: "gone"}[o.Present])
	}
	if e.MoreOutputs > 0 {
		fmt.Fprintf(w, "There are %d more.\n", e.MoreOutputs)
	}
}

// PrintUsage shows a reply from /status/usage.
func PrintUsage(w io.Writer, reply []byte) error {
	return printReply(w, reply, func(w io.Writer, rows []usageRow) {
		fmt.Fprintln(w, "NAMESPACE\tLOGIN\tTOOL\tSTORED\tPLAIN\tOBJECTS\tREQUESTS\tRECEIVED\tSENT")
		for _, r := range rows {
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%d\t%d\t%s\t%s\n", namespaceName(r.Namespace), r.Login, cmp.Or(r.Tool, "-"),
				size(r.StoredBytes), size(r.PlainBytes), r.Objects, r.Requests, size(r.ReceivedBytes), size(r.SentBytes))
		}
	})
}

// PrintPurge shows a reply from /purge.
func PrintPurge(w io.Writer, reply []byte) error {
	return printReply(w, reply, func(w io.Writer, p server.PurgeReport) {
		counts := fmt.Sprintf("%d objects on this box", p.Objects)
		if p.BucketObjects > 0 || p.Unfinished {
			counts += fmt.Sprintf(" and %d in the buckets", p.BucketObjects)
		}
		if p.Removed {
			fmt.Fprintf(w, "Removed what %q wrote: %s.\n", p.Writer, counts)
		} else {
			fmt.Fprintf(w, "A purge of what %q wrote would remove %s. Nothing was removed; for that, add --yes.\n", p.Writer, counts)
		}
		switch {
		case p.Unannounced:
			fmt.Fprintln(w, "No bucket has taken the purge, so other boxes still serve these entries. This box goes on trying, but without a device it forgets the purge when it stops. Run this again once a bucket works.")
		case p.Unfinished && p.Removed:
			fmt.Fprintln(w, "The rest in the buckets is no longer served, and is removed in the background. The box's log says when that is done.")
		case p.Unfinished:
			fmt.Fprintln(w, "The buckets may hold more, as they could not be gone through in time.")
		}
		if p.StillValid {
			fmt.Fprintln(w, "This login can still write. If its token has leaked, run rackcache token revoke, and reload each box, before the purge.")
		}
	})
}
