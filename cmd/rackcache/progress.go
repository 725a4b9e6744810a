package main

import (
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"rackcache/pagecache"
)

// everySecond passes on progress as a percentage, once work has lasted that long.
func everySecond(show func(percent int)) pagecache.Progress {
	shown := time.Now()
	return func(done, total int) {
		if time.Since(shown) >= time.Second {
			shown = time.Now()
			show(100 * done / max(total, 1))
		}
	}
}

// A progressLine is rewritten in place on a terminal. In a log it is repeated, and less often.
type progressLine struct {
	out *os.File
	// erase clears the line that a terminal shows. It is empty for a log.
	erase string
}

func newProgressLine(out *os.File) progressLine {
	if _, err := unix.IoctlGetTermios(int(out.Fd()), unix.TCGETS); err != nil {
		return progressLine{out: out}
	}
	return progressLine{out, "\r\x1b[K"}
}

// interrupt prints a line that stays.
func (p progressLine) interrupt(text string) { fmt.Fprintln(p.out, p.erase+text) }

// follow shows what describe says, from the first second until stop is called.
func (p progressLine) follow(describe func() string) (stop func()) {
	// A terminal is told not to wrap the line, as only the last row could be erased.
	period, format := time.Second, p.erase+"\x1b[?7l%s\x1b[?7h"
	if p.erase == "" {
		period, format = 10*time.Second, "%s\n"
	}
	var showing sync.WaitGroup
	stopped := make(chan struct{})
	showing.Go(func() {
		for pause := time.Second; ; pause = period {
			select {
			case <-time.After(pause):
				fmt.Fprintf(p.out, format, describe())
			case <-stopped:
				fmt.Fprint(p.out, p.erase)
				return
			}
		}
	})
	return func() {
		close(stopped)
		showing.Wait()
	}
}
