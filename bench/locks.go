package main

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"

	"rackcache/bench/internal/traffic"
	"rackcache/pagecache"
)

// readLocks takes a mutex profile of 32 threads that read. With fewer cores than
// that, threads wait only when a holder is preempted, so it shows which locks the
// path takes and not what they would cost.
func readLocks(r *run) error {
	const threads, objects = 32, 4000
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(threads))
	return withMemoryStore(pagecache.Options{MemoryBytes: 4 * gib}, func(store *pagecache.Store) error {
		key := func(object int) pagecache.Key { return traceSpace.Key(fmt.Append(nil, object)) }
		read := func(object int) error {
			opened, err := store.Get(key(object))
			if err != nil {
				return err
			}
			defer opened.Close()
			chunk, err := opened.View(0, opened.Size())
			chunk.Release()
			return err
		}
		for object := range objects {
			if err := cmp.Or(store.Put(key(object), nil, make([]byte, traceBytes(uint64(object)))), read(object)); err != nil {
				return err
			}
		}
		runtime.SetMutexProfileFraction(1)
		defer runtime.SetMutexProfileFraction(0)
		reader := operation(func() error { return read(rand.IntN(objects)) })
		_, err := traffic.Drive(r.ctx, slices.Repeat([]operation{reader}, threads), traffic.During(r.period))
		printContention()
		return err
	})
}

func printContention() {
	records, waits := make([]runtime.BlockProfileRecord, 10_000), map[string]int64{}
	n, _ := runtime.MutexProfile(records)
	for _, record := range records[:min(n, len(records))] {
		frames := runtime.CallersFrames(record.Stack())
		frames.Next() // Unlock.
		if holder, _ := frames.Next(); strings.HasPrefix(holder.Function, "rackcache/pagecache") {
			waits[holder.Function[strings.LastIndexByte(holder.Function, '/')+1:]] += record.Count
		}
	}
	printHeader("Lock's holder, in reads from RAM", "Waits")
	for _, holder := range slices.Sorted(maps.Keys(waits)) {
		printRow("`"+holder+"`", count(float64(waits[holder])))
	}
}
