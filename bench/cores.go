package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"rackcache/bench/internal/traffic"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

const (
	smallObjectBytes = 4 * kib
	smallDeviceBytes = 256 * mib
	storeClients     = 32
	// storeBatch calls are timed as one, or reading the clock would be much of the work.
	storeBatch = 64
)

// storeOnCores sets the store on two cores beside the store on one, in this process and with no network.
// The first row shares nothing between its clients, so it shows what the machine's second core is worth.
func storeOnCores(r *run) error {
	choices, err := oneAndTwoCores()
	if err != nil {
		return err
	}
	printHeader("Objects of 4 KiB, a second", "On one core", "On two", "Ratio", "Range of the ratio")
	for _, work := range []struct {
		name string
		rate func() (float64, error)
	}{
		{"Copied and compared, with no store", r.smallCopies},
		{"Read from the RAM tier", r.smallReads},
		{"Written to two full devices in RAM", r.smallWrites},
	} {
		var rates [2][]float64
		var ratios []float64
		for round := range r.rounds {
			for i, cores := range choices {
				err := onCores(cores, func() error {
					rate, err := work.rate()
					rates[i] = append(rates[i], rate)
					return err
				})
				if err != nil {
					return err
				}
			}
			ratios = append(ratios, rates[1][round]/rates[0][round])
		}
		printRow(work.name, count(middleOf(rates[0])), count(middleOf(rates[1])), fmt.Sprintf("%.2f", middleOf(ratios)), rangeOf(ratios))
	}
	return nil
}

// callsPerSecond warms up for so many calls, and then times them.
func (r *run) callsPerSecond(warmUpCalls int, newCaller func() operation) (float64, error) {
	clients := workload{newClient: func() operation {
		call := newCaller()
		return func() (err error) {
			for i := 0; i < storeBatch && err == nil; i++ {
				err = call()
			}
			return err
		}
	}}.clients(storeClients)
	if _, err := traffic.Drive(r.ctx, clients, traffic.Times(warmUpCalls/storeBatch)); err != nil {
		return 0, err
	}
	taken, err := traffic.Drive(r.ctx, clients, traffic.During(r.period))
	return taken.PerSecond() * storeBatch, err
}

// withSmallStore opens a new store for each turn, as a store may size itself by the cores that it finds.
func withSmallStore(devices int, use func(*pagecache.Store) error) error {
	members := make([]pagecache.Member, devices)
	for i := range members {
		device, err := formattedMemory(smallDeviceBytes)
		if err != nil {
			return err
		}
		members[i] = pagecache.Member{Name: fmt.Sprint(i), Device: device}
	}
	store, err := pagecache.OpenSet(members, pagecache.Options{MemoryBytes: gib, SyncInterval: 100 * time.Millisecond})
	if err != nil {
		return err
	}
	return errors.Join(use(store), store.Close())
}

func readAndCompare(store *pagecache.Store, key pagecache.Key, buffer, want []byte) error {
	object, err := store.Get(key)
	if err != nil {
		return err
	}
	defer object.Close()
	got, err := object.AppendTo(buffer[:0])
	if err == nil && !bytes.Equal(got, want) {
		return traffic.ErrWrongBytes
	}
	return err
}

func (r *run) smallCopies() (float64, error) {
	content, objects := testbed.Content(1, smallObjectBytes), warmCount(smallObjectBytes)
	all := bytes.Repeat(content, objects)
	return r.callsPerSecond(objects, func() operation {
		buffer := make([]byte, smallObjectBytes)
		return func() error {
			if copy(buffer, all[rand.IntN(objects)*smallObjectBytes:]); !bytes.Equal(buffer, content) {
				return traffic.ErrWrongBytes
			}
			return nil
		}
	})
}

func (r *run) smallReads() (rate float64, err error) {
	content, keys := testbed.Content(1, smallObjectBytes), make([]pagecache.Key, warmCount(smallObjectBytes))
	err = withSmallStore(1, func(store *pagecache.Store) error {
		for i := range keys {
			keys[i] = numbered(int64(i))
			if err := store.Put(keys[i], nil, content); err != nil {
				return err
			}
		}
		if err := store.Sync(); err != nil {
			return err
		}
		rate, err = r.callsPerSecond(20*len(keys), func() operation {
			buffer := make([]byte, smallObjectBytes)
			return func() error { return readAndCompare(store, keys[rand.IntN(len(keys))], buffer, content) }
		})
		return err
	})
	return rate, err
}

// smallWrites warms up until the devices are full, so that reclaim runs and their memory has been touched.
func (r *run) smallWrites() (rate float64, err error) {
	const devices = 2
	content := testbed.Content(1, smallObjectBytes)
	err = withSmallStore(devices, func(store *pagecache.Store) error {
		write := func() (pagecache.Key, error) {
			var name [8]byte
			binary.BigEndian.PutUint64(name[:], rand.Uint64())
			key := traceSpace.Key(name[:])
			return key, store.Put(key, nil, content)
		}
		rate, err = r.callsPerSecond(devices*smallDeviceBytes/smallObjectBytes, func() operation {
			return func() error {
				_, err := write()
				return err
			}
		})
		last, writeError := write()
		return errors.Join(err, writeError, readAndCompare(store, last, nil, content))
	})
	return rate, err
}
