package pagecache_test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

const (
	// All keys at their largest fit in half the smallest capacity, so retention is owed.
	modelKeys       = 12
	modelValueBytes = 400 * kib
)

// A version is what a key held at some time. Its metadata is its serial number.
type version struct {
	serial int // 0 for a deletion
	data   []byte
}

func (v version) meta() []byte { return fmt.Append(nil, v.serial) }

type modelEntry struct {
	// versions is the last that is known to be durable, and all that came since.
	versions []version
	// owedUntil is the amount of uploads before which the key must not be evicted.
	owedUntil int64
}

func (e *modelEntry) current() version { return e.versions[len(e.versions)-1] }

// A model is a plain map that a store must agree with.
type model struct {
	*rig
	capacity int64
	entries  map[string]*modelEntry
	serial   int
	uploaded int64
}

func (m *model) drawName(t *rapid.T) string {
	return rapid.SampledFrom(slices.Sorted(maps.Keys(m.entries))).Draw(t, "key")
}

func modelKey(name string) pagecache.Key { return ordered.Key([]byte(name)) }

func (m *model) owe(e *modelEntry) { e.owedUntil = m.uploaded + m.capacity/3 }

func (m *model) record(name string, v version) {
	e := m.entries[name]
	e.versions = append(e.versions, v)
	m.uploaded += int64(len(v.data))
	m.owe(e)
	if m.options.SyncInterval == 0 {
		e.versions = []version{v}
	}
}

func (m *model) newVersion(data []byte) version {
	m.serial++
	return version{m.serial, data}
}

func (m *model) drawData(t *rapid.T, limit int) []byte {
	size := rapid.OneOf(rapid.IntRange(0, 300), rapid.IntRange(16*kib-2, 16*kib+2), rapid.IntRange(0, limit)).Draw(t, "size")
	return testbed.Content(m.serial*1000+size, size)
}

// openChecked returns nil for a miss, after checking that a miss is allowed.
func (m *model) openChecked(name string) (*pagecache.Object, version) {
	e := m.entries[name]
	want := e.current()
	object, err := m.Get(modelKey(name))
	switch {
	case err != nil && want.serial != 0 && m.uploaded <= e.owedUntil:
		m.t.Fatalf("%s: version %d was evicted %d bytes early: %v", name, want.serial, e.owedUntil-m.uploaded, err)
	case err != nil:
		return nil, want
	case !bytes.Equal(object.Meta(), want.meta()) || object.Size() != int64(len(want.data)):
		m.t.Fatalf("%s: got version %s of %d bytes, want %d of %d", name, object.Meta(), object.Size(), want.serial, len(want.data))
	}
	if owner, owned := object.Owner(); owned && owner.Note != string(want.meta()) {
		m.t.Fatalf("%s: version %d has the owner %+v", name, want.serial, owner)
	}
	m.owe(e)
	return object, want
}

func (m *model) doPut(t *rapid.T) {
	name, v := m.drawName(t), m.newVersion(m.drawData(t, modelValueBytes))
	m.must(putSomeOwned(m.Store, modelKey(name), v.meta(), v.data))
	m.record(name, v)
}

func (m *model) doCompose(t *rapid.T) {
	w := m.NewWriter(pagecache.UnknownSize)
	defer w.Close()
	var data []byte
	for range rapid.IntRange(0, 4).Draw(t, "pieces") {
		if rapid.Bool().Draw(t, "fresh") {
			piece := m.drawData(t, modelValueBytes/4)
			_, _ = w.Write(piece)
			data = append(data, piece...)
		} else if object, v := m.openChecked(m.drawName(t)); object != nil {
			offset := min(len(v.data), rapid.IntRange(0, 50*kib).Draw(t, "offset"))
			length := min(len(v.data)-offset, modelValueBytes/4)
			m.must(errors.Join(w.Splice(object, int64(offset), int64(length)), object.Close()))
			data = append(data, v.data[offset:][:length]...)
		}
	}
	if rapid.Bool().Draw(t, "abandon") {
		m.uploaded += int64(len(data))
		return
	}
	name, v := m.drawName(t), m.newVersion(data)
	m.must(w.Commit(modelKey(name), v.meta()))
	m.record(name, v)
}

func (m *model) doDelete(t *rapid.T) {
	name := m.drawName(t)
	m.must(m.Delete(modelKey(name)))
	m.record(name, version{})
}

func (m *model) doRead(t *rapid.T) {
	name, offset, length := m.drawName(t), rapid.IntRange(0, 100*kib).Draw(t, "offset"), rapid.IntRange(0, modelValueBytes).Draw(t, "length")
	object, v := m.openChecked(name)
	if object == nil {
		return
	}
	defer object.Close()
	want := v.data[min(offset, len(v.data)):min(offset+length, len(v.data))]
	if got, err := readRange(object, int64(min(offset, len(v.data))), int64(len(want))); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s: wrong bytes at %d, error %v", name, offset, err)
	}
}

func (m *model) doList(t *rapid.T) {
	prefix := rapid.SampledFrom([]string{"", "a", "b1"}).Draw(t, "prefix")
	listed, newer := map[string]bool{}, m.serial+1
	for _, item := range m.List(modelKey(prefix), modelKeys) {
		v := m.entries[item.Name].current()
		if !strings.HasPrefix(item.Name, prefix) || v.serial == 0 || v.serial >= newer || item.Size != int64(len(v.data)) {
			t.Fatalf("prefix %q lists %+v, version %d, after version %d", prefix, item, v.serial, newer)
		}
		listed[item.Name], newer = true, v.serial
	}
	for name, e := range m.entries {
		if strings.HasPrefix(name, prefix) && e.current().serial != 0 && m.uploaded <= e.owedUntil && !listed[name] {
			t.Fatalf("prefix %q does not list %s", prefix, name)
		}
	}
}

func (m *model) doChurn(t *rapid.T) {
	bytes := rapid.SampledFrom([]int64{1, 4, 10}).Draw(t, "32nds") * m.capacity / 32
	m.churn(bytes)
	m.uploaded += bytes
}

func (m *model) allDurable() {
	for _, e := range m.entries {
		e.versions = []version{e.current()}
	}
}

// doPassingErrors fails a share of the reads, the writes or both, while clients go on.
func (m *model) doPassingErrors(t *rapid.T) {
	ops := rapid.SampledFrom([][]faulty.Op{{faulty.Read}, {faulty.Write}, {faulty.Read, faulty.Write, faulty.Flush}}).Draw(t, "ops")
	m.device.SetHook(failingAtRandom(rapid.Uint64().Draw(t, "seed"), rapid.SampledFrom([]float64{0.1, 0.5, 1}).Draw(t, "share"), ops...))
	time.AfterFunc(2*time.Second, func() { m.device.SetHook(nil) })
	for range rapid.IntRange(1, 8).Draw(t, "requests") {
		name := m.drawName(t)
		e := m.entries[name]
		if got, err := m.read(modelKey(name)); err == nil && !bytes.Equal(got, e.current().data) {
			t.Fatalf("%s: wrong bytes", name)
		}
		v := m.newVersion(m.drawData(t, modelValueBytes))
		if m.Put(modelKey(name), v.meta(), v.data) == nil {
			m.record(name, v)
			continue
		}
		// An upload that was refused may have landed all the same.
		time.Sleep(5 * time.Second)
		m.uploaded += int64(len(v.data))
		if object, err := m.Peek(modelKey(name)); err == nil {
			if bytes.Equal(object.Meta(), v.meta()) {
				e.versions = append(e.versions, v)
			}
			m.must(object.Close())
		}
	}
	time.Sleep(5 * time.Second)
	m.must(m.Health())
}

// doCrash cuts the power in the middle of uploads, and with them of reclaim.
func (m *model) doCrash(t *rapid.T) {
	m.device.CutPowerAfter(rapid.IntRange(0, 12).Draw(t, "fuse"))
	for range rapid.IntRange(0, 12).Draw(t, "uploads") {
		name, v := m.drawName(t), m.newVersion(m.drawData(t, modelValueBytes))
		_ = m.Put(modelKey(name), v.meta(), v.data) // Even one that fails may have landed.
		m.entries[name].versions = append(m.entries[name].versions, v)
		m.uploaded += int64(len(v.data))
	}
	m.crash()

	var absent []string
	for _, name := range slices.Sorted(maps.Keys(m.entries)) {
		e := m.entries[name]
		object, err := m.Get(modelKey(name))
		if err != nil {
			deleted := slices.ContainsFunc(e.versions, func(v version) bool { return v.serial == 0 })
			if !deleted && len(e.versions) == 1 && m.uploaded <= e.owedUntil {
				t.Fatalf("%s: durable version %d is lost", name, e.versions[0].serial)
			}
			absent, e.versions = append(absent, name), []version{{}}
			continue
		}
		i := slices.IndexFunc(e.versions, func(v version) bool { return bytes.Equal(v.meta(), object.Meta()) })
		got, err := readRange(object, 0, object.Size())
		if i < 0 || err != nil || !bytes.Equal(got, e.versions[i].data) {
			t.Fatalf("%s: version %s came back (candidate %d), with error %v", name, object.Meta(), i, err)
		}
		m.must(object.Close())
		e.versions = e.versions[i : i+1]
		m.owe(e)
	}
	// A miss may be an eviction that the next crash undoes. The deletes come last: they
	// can start reclaim, and the crash has forgotten the reads that would hold it off.
	for _, name := range absent {
		m.must(m.Delete(modelKey(name)))
	}
	m.must(m.Sync())
}

func TestAgainstAModel(t *testing.T) {
	if seed := flag.Lookup("rapid.seed"); seed.Value.String() == "0" {
		_ = errors.Join(seed.Value.Set("1"), flag.Set("rapid.checks", "25"), flag.Set("rapid.steps", "100"))
	}
	var mostLaps int64
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			capacity := rapid.SampledFrom([]int64{16 * mib, 21*mib + 12*kib, 32 * mib}).Draw(t, "capacity")
			options := pagecache.Options{
				SyncInterval: rapid.SampledFrom([]time.Duration{time.Hour, 100 * time.Millisecond, 0}).Draw(t, "sync"),
				MemoryBytes:  rapid.SampledFrom([]int64{0, 16 * mib}).Draw(t, "memory"),
				IndexBytes:   rapid.SampledFrom([]int64{0, mib}).Draw(t, "index"),
			}
			device := faulty.New(capacity, rapid.Uint64().Draw(t, "device"))
			m := &model{rig: openRig(t, device, options), capacity: capacity, entries: map[string]*modelEntry{}}
			defer func() { _ = m.Close() }()
			for i := range modelKeys {
				m.entries[fmt.Sprintf("%c%d", 'a'+i%2, i)] = &modelEntry{versions: []version{{}}}
			}
			t.Repeat(map[string]func(*rapid.T){
				"put": m.doPut, "compose": m.doCompose, "delete": m.doDelete, "errors": m.doPassingErrors,
				"read": m.doRead, "list": m.doList, "churn": m.doChurn, "crash": m.doCrash,
				"sync":    func(*rapid.T) { m.must(m.Sync()); m.allDurable() },
				"restart": func(*rapid.T) { m.restart(); m.allDurable() },
			})
			if loans := m.Stats().Loans; loans != 0 {
				t.Fatalf("%d loans were never returned", loans)
			}
			m.must(m.Close())
			m.expectDamage(0)
			mostLaps = max(mostLaps, m.uploaded/capacity)
		})
	})
	if mostLaps < 2 {
		t.Errorf("the longest run made only %d laps", mostLaps)
	}
}
