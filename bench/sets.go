package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/bench/internal/traffic"
	"rackcache/blockdev"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

const (
	throttledRate  = 100 * mib // bytes a second, for each device
	setDeviceBytes = gib
	setClients     = 64
)

// A throttledDevice is memory that does one transfer at a time, at a fixed rate.
type throttledDevice struct {
	blockdev.Device
	// hang is held by whoever makes the device hang.
	hang  sync.RWMutex
	reads atomic.Int64
	mu    sync.Mutex // guards idle
	idle  time.Time
}

func (d *throttledDevice) await(bytes int) {
	d.hang.RLock()
	defer d.hang.RUnlock()
	d.mu.Lock()
	if now := time.Now(); d.idle.Before(now) {
		d.idle = now
	}
	d.idle = d.idle.Add(time.Duration(bytes) * time.Second / throttledRate)
	done := d.idle
	d.mu.Unlock()
	time.Sleep(time.Until(done))
}

func (d *throttledDevice) Read(p []byte, offset int64) error {
	d.reads.Add(1)
	d.await(len(p))
	return d.Device.Read(p, offset)
}

func (d *throttledDevice) Write(p []byte, offset int64) error {
	d.await(len(p))
	return d.Device.Write(p, offset)
}

// A throttledSet is a store in this process with no RAM tier, so every read is cold.
type throttledSet struct {
	*run
	*pagecache.Store
	devices []*throttledDevice
	content []byte
	issued  atomic.Int64
}

func (r *run) withThrottledSet(count int, use func(*throttledSet) error) (err error) {
	s, members := &throttledSet{run: r}, make([]pagecache.Member, count)
	for i := range members {
		memory, err := formattedMemory(setDeviceBytes)
		if err != nil {
			return err
		}
		// Or the one core would be timed while it takes fresh memory from the kernel.
		for blank, offset := blockdev.NewBuffer(mib), int64(mib); offset < setDeviceBytes/2 && err == nil; offset += mib {
			err = memory.Write(blank, offset)
		}
		if err != nil {
			return err
		}
		s.devices = append(s.devices, &throttledDevice{Device: memory})
		members[i] = pagecache.Member{Name: fmt.Sprint(i), Device: s.devices[i]}
	}
	if s.Store, err = pagecache.OpenSet(members, pagecache.Options{SyncInterval: 100 * time.Millisecond}); err != nil {
		return err
	}
	return errors.Join(use(s), s.Close())
}

func numbered(number int64) pagecache.Key { return traceSpace.Key(fmt.Append(nil, number)) }

func (s *throttledSet) upload() error { return s.Put(numbered(s.issued.Add(1)-1), nil, s.content) }

func (s *throttledSet) download(number int64) error {
	return readAndCompare(s.Store, numbered(number), nil, s.content)
}

func (s *throttledSet) drive(clients int, operate operation, more func() bool) (sample, error) {
	return traffic.Drive(s.ctx, repeating(operate).clients(clients), more)
}

// rates returns bytes a second. Uploads count once they are durable.
func (s *throttledSet) rates(objectBytes int) (rates [2]float64, err error) {
	s.content = testbed.Content(1, objectBytes)
	objects, began := len(s.devices)*setDeviceBytes/4/objectBytes, time.Now()
	if _, err = s.drive(setClients, s.upload, traffic.Times(objects)); err == nil {
		err = s.Sync()
	}
	rates[0] = float64(objects*objectBytes) / time.Since(began).Seconds()
	reads, readError := s.drive(setClients, func() error { return s.download(rand.Int64N(int64(objects) * 3 / 4)) }, traffic.During(2*s.period))
	rates[1] = reads.PerSecond() * float64(objectBytes)
	return rates, errors.Join(err, readError)
}

// deviceSets sets four devices beside one, and then beside four of which one hangs.
func deviceSets(r *run) error {
	printHeader("Devices of 100 MiB/s each", "Four", "Compared with", "Ratio", "Target")
	for _, objectBytes := range []int{128 * kib, 2 * mib} {
		var rates [2][2]float64
		for i, devices := range []int{1, 4} {
			err := r.withThrottledSet(devices, func(s *throttledSet) (err error) {
				rates[i], err = s.rates(objectBytes)
				return err
			})
			if err != nil {
				return err
			}
		}
		for i, name := range []string{"Uploads of", "Cold reads of"} {
			ratio := rates[1][i] / rates[0][i]
			printRow(sized(name, objectBytes), size(rates[1][i])+"/s", "one, "+size(rates[0][i])+"/s", fmt.Sprintf("%.2f", ratio), verdict(ratio >= 3.4, "%.1f", 3.4))
		}
	}
	return r.withThrottledSet(4, (*throttledSet).besideAHungDevice)
}

func (s *throttledSet) besideAHungDevice() error {
	const objects = 4000
	s.content = testbed.Content(1, 64*kib)
	_, err := s.drive(setClients, s.upload, traffic.Times(objects))
	if err = errors.Join(err, s.Sync()); err != nil {
		return err
	}
	hung := s.devices[0]
	var onHung, onOthers []int64
	allReads := func() (total int64) {
		for _, device := range s.devices {
			total += device.reads.Load()
		}
		return total
	}
	for number := range int64(objects / 2) {
		hungBefore, allBefore := hung.reads.Load(), allReads()
		if err := s.download(number); err != nil {
			return err
		} else if hung.reads.Load() > hungBefore {
			onHung = append(onHung, number)
		} else if allReads() > allBefore { // One that is still in a page's buffer may be on any.
			onOthers = append(onOthers, number)
		}
	}
	// Meanwhile a thousand requests a second upload, or read from the one device.
	var background sync.WaitGroup
	defer background.Wait()
	p99 := func() (time.Duration, error) {
		more := traffic.During(4 * s.period)
		background.Go(func() {
			for i, ticks := 0, time.Tick(2*time.Millisecond); more(); i++ {
				<-ticks
				background.Go(func() { _ = s.download(onHung[i%len(onHung)]) }) // These may fail.
				background.Go(func() { _ = s.upload() })
			}
		})
		taken, err := s.drive(4, func() error { return s.download(onOthers[rand.IntN(len(onOthers))]) }, more)
		return taken.Quantile(0.99), err
	}
	usual, err := p99()
	hung.hang.Lock()
	defer hung.hang.Unlock()
	beside, hungError := p99()
	printRow("p99 of cold reads of 64 KiB from three, while the fourth hangs", short(beside), "while it works, "+short(usual),
		fmt.Sprintf("%.2f", beside.Seconds()/usual.Seconds()), verdict(beside <= 2*usual, "at most %d", 2))
	return errors.Join(err, hungError)
}
