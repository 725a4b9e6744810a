package codec

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"

	"rackcache/blockdev/testbed"
	"rackcache/pagecache/internal/layout"
)

func TestRawFramesDecode(t *testing.T) {
	worker := NewPool(1).Take()
	for _, size := range []int{0, 1, 128 << 10, 128<<10 + 1, layout.MaxExtentBytes} {
		plain := testbed.Content(size, size)
		frame := AppendRawFrame(nil, plain)
		if got, err := worker.Decompress(frame, size); err != nil || !bytes.Equal(got, plain) || len(frame) > size+RawFrameOverhead {
			t.Errorf("%d bytes made a frame of %d, which holds %d: %v", size, len(frame), len(got), err)
		}
	}
}

func TestCompressionPausesWhileTheCoresAreBusy(t *testing.T) {
	now, cpuTime := time.Now(), time.Duration(0)
	meter := LoadMeter{sampled: now}
	for i, step := range []struct {
		period    time.Duration
		coresUsed float64
		busy      bool
	}{{samplePeriod, 3, false}, {samplePeriod, 3.9, true}, {samplePeriod, 1, true}, {busyPause, 1, false}} {
		now, cpuTime = now.Add(step.period), cpuTime+time.Duration(step.coresUsed*float64(step.period))
		if meter.sample(now, cpuTime, 4); meter.busy.Load() != step.busy {
			t.Errorf("after sample %d, busy is not %v", i, step.busy)
		}
	}
}

func TestADecoderStaysWithItsStreamForAsLongAsStartingOverWouldTake(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		streams, far := NewStreams(NewPool(1), 1), Place{Stream: 1, Offset: decodeRate / 10}
		holder := streams.Acquire(far, time.Now())
		holder.at = far
		holder.Release()

		order, began := make(chan Place, 2), time.Now()
		for _, place := range []Place{{2, far.Offset}, {3, 0}} {
			go func() {
				defer streams.Acquire(place, began).Release()
				order <- place
			}()
			synctest.Wait()
		}
		time.Sleep(60 * time.Millisecond)
		streams.Acquire(far, time.Now()).Release()
		if first, waited := <-order, time.Since(began); first.Stream != 3 || waited < 100*time.Millisecond || waited > 110*time.Millisecond {
			t.Errorf("stream %d had the decoder first, after %v", first.Stream, waited)
		}
		<-order
	})
}
