package blockdev

import (
	"math/rand/v2"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// BenchmarkRandomReads sets AIO beside pread, with 32 reads of 4 KiB in flight for each core.
// It needs a temporary directory on a real disk.
func BenchmarkRandomReads(b *testing.B) {
	const fileBytes, inFlight = 64 << 20, 32
	must := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	f, err := Create(filepath.Join(b.TempDir(), "device"))
	must(err)
	defer f.Close()
	if len(f.queues) == 0 {
		b.Skip("there is no AIO or no direct I/O here")
	}
	must(f.Grow(fileBytes))
	must(f.Write(NewBuffer(fileBytes), 0)) // Blocks that were never written would be read without the disk.
	must(f.Flush())

	withoutQueues := *f
	withoutQueues.queues = nil
	measure := func(f *File) func(*testing.B) {
		return func(b *testing.B) {
			before := cpuTime()
			b.SetParallelism(inFlight)
			b.RunParallel(func(reads *testing.PB) {
				for block := NewBuffer(Alignment); reads.Next(); {
					if err := f.Read(block, rand.Int64N(fileBytes/Alignment)*Alignment); err != nil {
						b.Error(err)
					}
				}
			})
			b.ReportMetric(float64(cpuTime()-before)/float64(b.N), "cpu-ns/op")
		}
	}
	b.Run("ours", measure(f))
	b.Run("library", measure(&withoutQueues))
}

func cpuTime() time.Duration {
	var used unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &used) // Every Linux has this clock.
	return time.Duration(used.Nano())
}
