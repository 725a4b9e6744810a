package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/dustin/go-humanize/english"

	"rackcache/blockdev"
	"rackcache/pagecache"
	"rackcache/pagecache/volume"
)

type formatCommand struct {
	Path         string   `arg:"" help:"A block device, a file, or a directory to hold the file."`
	DiskCapacity byteSize `placeholder:"SIZE" help:"Size of the store. Default: the device or file, or else 80% of the free space."`
	Force        bool     `env:"-" help:"Destroy what the path holds. One that is mounted or in use is refused all the same."`
}

func (c *formatCommand) Run() error {
	return format(volume.Volume{Path: c.Path, Capacity: int64(c.DiskCapacity)}, c.Force)
}

func format(v volume.Volume, force bool) error {
	defer time.AfterFunc(time.Second, func() { fmt.Fprintln(os.Stderr, "still examining and trimming", v.Path) }).Stop()
	file, err := v.Format(force)
	if err != nil {
		return err
	}
	capacity, err := pagecache.Capacity(file)
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	fmt.Printf("%s now holds an empty store of %v\n", file.Path(), byteSize(capacity).Rounded())
	return nil
}

type reportFlags struct {
	Path []string `arg:"" sep:"none" help:"A block device, a file, or the directory that holds the file."`
	JSON bool     `name:"json" env:"-" help:"Print JSON: an object for one path, and an array for several."`
}

type inspectCommand struct{ reportFlags }

func (c *inspectCommand) Run() error {
	_, err := c.report(blockdev.Peek, pagecache.Inspect)
	return err
}

type checkCommand struct{ reportFlags }

func (c *checkCommand) Run() error {
	reports, err := c.report(blockdev.ReadOnly, pagecache.Check)
	for _, r := range reports {
		if r.Report != nil && r.Damaged > 0 {
			err = errors.Join(err, fmt.Errorf("%s is damaged in %d places; it can still be served, and the objects there are misses", r.Path, r.Damaged))
		}
	}
	return err
}

// A deviceReport has either a report or a problem.
type deviceReport struct {
	Path    string `json:"path"`
	Problem string `json:"problem,omitempty"`
	*pagecache.Report
}

type examination func(blockdev.Device, pagecache.Progress) (*pagecache.Report, error)

// report examines all devices at once, and goes on past one that fails.
func (f *reportFlags) report(access blockdev.Access, examine examination) ([]deviceReport, error) {
	reports, failures := make([]deviceReport, len(f.Path)), make([]error, len(f.Path))
	var examiners sync.WaitGroup
	for i, path := range f.Path {
		examiners.Go(func() {
			reports[i].Path = path
			if reports[i].Report, failures[i] = examinePath(path, access, examine); failures[i] != nil {
				reports[i].Problem = failures[i].Error()
			}
		})
	}
	examiners.Wait()
	encoder, err := json.NewEncoder(os.Stdout), errors.Join(failures...)
	encoder.SetIndent("", "  ")
	switch {
	case len(reports) == 1 && err != nil:
	case len(reports) == 1 && f.JSON:
		err = encoder.Encode(reports[0])
	case f.JSON:
		err = errors.Join(err, encoder.Encode(reports))
	default:
		for i, r := range reports {
			if i > 0 {
				fmt.Println()
			}
			printReport(r)
		}
	}
	return reports, err
}

func examinePath(path string, access blockdev.Access, examine examination) (*pagecache.Report, error) {
	file, err := volume.Volume{Path: path}.Open(access)
	if err != nil {
		return nil, err
	}
	report, err := examine(file, everySecond(func(percent int) { fmt.Fprintf(os.Stderr, "%s: %d%%\r", path, percent) }))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file.Path(), err) // The file stays open, as it may hang.
	}
	return report, file.Close()
}

func printReport(r deviceReport) {
	if fmt.Printf("device    %s\n", r.Path); r.Report == nil {
		fmt.Printf("problem   %s\n", r.Problem)
		return
	}
	fmt.Printf("store     %s, format %d, created %s\n", r.ID, r.Version, r.Created.Format(time.DateTime))
	fmt.Printf("set       %s, of %s\n", r.Set, english.Plural(r.Devices, "device", ""))
	fmt.Printf("capacity  %v in %d pages of %v\n", byteSize(r.CapacityBytes).Rounded(), r.Pages, byteSize(r.PageBytes).Rounded())
	fmt.Printf("pages     %d in use, %d written in all\n", r.PagesInUse, r.PagesWritten)
	fmt.Printf("records   %d, %v\n", r.Records, byteSize(r.RecordBytes).Rounded())
	fmt.Printf("objects   %d\n", r.Objects)
	fmt.Printf("damage    %d found\n", r.Damaged)
	for _, finding := range r.Findings {
		fmt.Println("          " + finding)
	}
}
