package importer

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// namedFiles is how many of the files that are passed over get a warning of their own.
const namedFiles = 20

// A Report says how far an import has come. Its JSON is what --json prints.
type Report struct {
	// Finished says that every file that was found has been dealt with.
	Finished bool   `json:"finished"`
	Blobs    Counts `json:"blobs"`
	Results  Counts `json:"results"`
	// Ignored counts what lies among the entries, and is none by its name or its type.
	Ignored int64 `json:"ignored"`
	// The bytes are the files' sizes: of all, of those dealt with, and of those imported.
	FoundBytes    int64   `json:"found_bytes"`
	DoneBytes     int64   `json:"done_bytes"`
	ImportedBytes int64   `json:"imported_bytes"`
	Seconds       float64 `json:"seconds"`
	// Activity is what is being done, unless that is sending.
	Activity string `json:"-"`
}

// Counts are of files. Once an import has finished, the others add up to Found.
type Counts struct {
	Found    int64 `json:"found"`
	Imported int64 `json:"imported"`
	// Present were on the box already.
	Present int64 `json:"present"`
	// Purged are results that the box knows to have been purged or replaced.
	Purged int64 `json:"purged"`
	// Superseded are results with a newer file for the same key.
	Superseded int64 `json:"superseded"`
	// TooOld would have been evicted by the files that were used after them.
	TooOld   int64 `json:"too_old"`
	TooLarge int64 `json:"too_large"`
	// Damaged are cut short, still being written, or not what their names say.
	Damaged    int64 `json:"damaged"`
	Vanished   int64 `json:"vanished"`
	Unreadable int64 `json:"unreadable"`
}

// These say why one file is not sent. Any other error ends the import.
var (
	errPresent    = errors.New("on the box already")
	errPurged     = errors.New("purged or replaced on the box")
	errSuperseded = errors.New("superseded")
	errTooOld     = errors.New("too old to fit")
	errTooLarge   = errors.New("too large for the box")
	errDamaged    = errors.New("cut short or damaged")
	errVanished   = errors.New("vanished")
	errUnreadable = errors.New("unreadable")
)

// A tally is the count of the files with one outcome.
type tally struct {
	outcome error
	count   *int64
	// warned says that the operator may want to look at such a file.
	warned bool
}

func (c *Counts) notImported() [8]tally {
	return [...]tally{
		{errPresent, &c.Present, false}, {errPurged, &c.Purged, false}, {errSuperseded, &c.Superseded, false},
		{errTooOld, &c.TooOld, false}, {errVanished, &c.Vanished, false},
		{errTooLarge, &c.TooLarge, true}, {errDamaged, &c.Damaged, true}, {errUnreadable, &c.Unreadable, true},
	}
}

func (c Counts) done() int64 {
	done := c.Imported
	for _, t := range c.notImported() {
		done += *t.count
	}
	return done
}

func (c Counts) String() string {
	parts := []string{humanize.Comma(c.Found) + " found", humanize.Comma(c.Imported) + " imported"}
	for _, t := range c.notImported() {
		if *t.count > 0 {
			parts = append(parts, humanize.Comma(*t.count)+" "+t.outcome.Error())
		}
	}
	return strings.Join(parts, ", ")
}

// String is the summary for a terminal.
func (r Report) String() string {
	text := fmt.Sprintf("blobs    %v\nresults  %v\n", r.Blobs, r.Results)
	if r.Ignored > 0 {
		text += fmt.Sprintf("ignored  %s that are not cache entries\n", humanize.Comma(r.Ignored))
	}
	return text + fmt.Sprintf("sent     %s of %s in %.1f s\n", humanize.IBytes(uint64(r.ImportedBytes)), humanize.IBytes(uint64(r.FoundBytes)), r.Seconds)
}

// Progress is one line about an import that is under way.
func (r Report) Progress() string {
	line := fmt.Sprintf("%d%%: %s of %s files, %s of %s", 100*r.DoneBytes/max(r.FoundBytes, 1),
		humanize.Comma(r.Blobs.done()+r.Results.done()), humanize.Comma(r.Blobs.Found+r.Results.Found),
		humanize.IBytes(uint64(r.DoneBytes)), humanize.IBytes(uint64(r.FoundBytes)))
	if r.Activity != "" {
		return line + "; " + r.Activity
	}
	return fmt.Sprintf("%s; sending %s/s", line, humanize.IBytes(uint64(float64(r.ImportedBytes)/max(r.Seconds, 1))))
}

func (r *Report) countsOf(e *entry) *Counts {
	if e.isBlob() {
		return &r.Blobs
	}
	return &r.Results
}

// Report may be called while Run is under way.
func (i *Import) Report() Report {
	i.mu.Lock()
	defer i.mu.Unlock()
	report := i.report
	report.Seconds = time.Since(i.began).Round(time.Millisecond).Seconds()
	return report
}

func (i *Import) update(change func(*Report)) {
	i.mu.Lock()
	defer i.mu.Unlock()
	change(&i.report)
}

func (i *Import) setActivity(activity string) { i.update(func(r *Report) { r.Activity = activity }) }

func (i *Import) warn(message string) { i.update(func(*Report) { i.options.Warn(message) }) }

// settle counts a file, which was imported if err is nil. It returns an error that is not about the file alone.
func (i *Import) settle(e *entry, err error) error {
	i.mu.Lock()
	defer i.mu.Unlock()
	r, counts := &i.report, i.report.countsOf(e)
	if err == nil {
		counts.Imported, r.ImportedBytes, r.DoneBytes = counts.Imported+1, r.ImportedBytes+e.fileBytes, r.DoneBytes+e.fileBytes
		return nil
	}
	for _, t := range counts.notImported() {
		if !errors.Is(err, t.outcome) {
			continue
		}
		*t.count, r.DoneBytes = *t.count+1, r.DoneBytes+e.fileBytes
		if t.warned && *t.count <= namedFiles {
			i.options.Warn(fmt.Sprintf("passing over %s: %v", e.path(), err))
		}
		return nil
	}
	return err
}
