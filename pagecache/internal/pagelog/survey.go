package pagelog

import (
	"fmt"
	"sync"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
)

const (
	footerReaders  = 32
	summaryReaders = 8
)

// A Survey says where the log begins and ends. A clean stop and a crash leave
// the same thing: sealed pages from Tail up to Open, and Open itself unsealed.
type Survey struct {
	layout.Checkpoint
	Open layout.Generation
	// Entries is how many records the sealed pages hold, to size an index by.
	Entries int

	open *scan
}

// Survey reads every footer, and scans the page after the newest.
func (r *Ring) Survey() (*Survey, error) {
	footers, err := r.readFooters()
	if err != nil {
		return nil, err
	}
	image, err := blockdev.NewHugeArena(r.PageBytes)
	if err != nil {
		return nil, err
	}
	defer image.Free()

	s := &Survey{}
	for _, f := range footers {
		if f.Page >= s.Open {
			s.Open, s.Checkpoint = f.Page+1, f.Checkpoint
		}
	}
	if s.Open > 0 {
		if _, err := r.readSummary(image, s.Open-1); err != nil {
			s.Open-- // The footer landed and the summary did not, so the page is still open.
		}
	}
	s.open = r.scan(image, s.Open)
	for {
		s.Tail = max(s.Tail, s.open.Checkpoint.Tail)
		s.Clock = max(s.Clock, s.open.Checkpoint.Clock)
		s.Stamp = max(s.Stamp, s.open.Checkpoint.Stamp)
		next := r.scan(image, s.Open+1)
		if next.end == 0 {
			break
		}
		s.Open, s.open = s.Open+1, next // The page before was sealed, and its footer is damaged.
	}
	if s.Open >= r.Pages() {
		s.Tail = max(s.Tail, s.Open+1-r.Pages())
	}
	for _, f := range footers {
		if f.Page >= s.Tail {
			s.Entries += f.Entries
		}
	}
	return s, nil
}

// readFooters returns the sound footers, in no order.
func (r *Ring) readFooters() ([]layout.Footer, error) {
	var (
		mu         sync.Mutex // guards the three below
		footers    []layout.Footer
		unreadable layout.Generation
		lastError  error
		readers    sync.WaitGroup
	)
	for first := range layout.Generation(footerReaders) {
		readers.Go(func() {
			sector := blockdev.NewBuffer(blockdev.Alignment)
			for slot := first; slot < r.Pages(); slot += footerReaders {
				raw, readError := r.Read(sector, r.Start(slot+1)-layout.FooterBytes, layout.FooterBytes)
				footer, err := r.DecodeFooter(raw)
				mu.Lock()
				if readError != nil {
					unreadable, lastError = unreadable+1, readError
				} else if err == nil && footer.Page%r.Pages() == slot {
					footers = append(footers, footer)
				}
				mu.Unlock()
			}
		})
	}
	readers.Wait()
	if unreadable > r.Pages()/2 {
		return nil, fmt.Errorf("%d of %d pages cannot be read: %w", unreadable, r.Pages(), lastError)
	}
	return footers, nil
}

// A Replayer rebuilds its state from the log's records, oldest first.
type Replayer interface {
	// BeginPage comes before the records of each page.
	BeginPage(*Listing)
	Apply(*layout.Entry)
	// HasExtents reports whether all the extents of a head were applied.
	HasExtents(head *layout.Entry) bool
}

// Replay hands every record to the replayer, on the caller's goroutine, while
// the summaries ahead are read in parallel.
func (r *Ring) Replay(s *Survey, replayer Replayer) error {
	if err := r.replaySealed(s, replayer); err != nil {
		return err
	}

	// A head whose extents were torn away never happened: it must not replace
	// the value before it, now or through the summary that this page will get.
	found := s.open.Listing
	found.Checkpoint = s.Checkpoint
	replayer.BeginPage(&found)
	s.open.Summary = nil
	// Extents go first, since reclaim may have copied one after its head.
	r.Each(&found, func(e *layout.Entry) {
		if e.Kind == layout.KindExtent {
			replayer.Apply(e)
		}
	})
	r.Each(&found, func(e *layout.Entry) {
		if s.open.unreceiptedHeads[e.Position] && !replayer.HasExtents(e) {
			return
		}
		if s.open.Summary = r.AppendEntry(s.open.Summary, e); e.Kind != layout.KindExtent {
			replayer.Apply(e)
		}
	})
	return nil
}

func (r *Ring) replaySealed(s *Survey, replayer Replayer) error {
	images, err := blockdev.NewArena(summaryReaders * r.PageBytes)
	if err != nil {
		return err
	}
	defer images.Free()

	// Page g uses lane g % summaryReaders, which is refilled once g is applied.
	var lanes [summaryReaders]chan Listing
	for lane := range lanes {
		lanes[lane] = make(chan Listing, 1)
	}
	prefetch := func(page layout.Generation) {
		if lane := int(page % summaryReaders); page < s.Open {
			go func() { lanes[lane] <- r.List(images[lane*r.PageBytes:][:r.PageBytes], page) }()
		}
	}
	for ahead := range layout.Generation(summaryReaders) {
		prefetch(s.Tail + ahead)
	}
	for page := s.Tail; page < s.Open; page++ {
		listing := <-lanes[page%summaryReaders]
		replayer.BeginPage(&listing)
		r.Each(&listing, replayer.Apply)
		prefetch(page + summaryReaders)
	}
	return nil
}
