package pagecache_test

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

const setKeys = 40

// A setModel knows which editions each key may hold while devices come and go. A miss is
// allowed only where a device was out since the key was written, or it may have been evicted.
type setModel struct {
	*setRig
	random *rand.Rand
	// possible is the last edition that is known to be durable, and all that came since.
	possible [setKeys][]edition
	// visible is the part of it that may be seen without a crash.
	visible [setKeys][]edition
	// owedUntil is the amount of uploads before which a key must not be missing, or negative.
	owedUntil [setKeys]int64
	uploaded  int64
	latest    edition
	failing   map[int]bool
	hits      int
	// unsettled says that a device has failed since the start, and may still be catching up.
	unsettled bool
}

func (m *setModel) troubled() bool { return len(m.failing) > 0 || m.unsettled }

func (m *setModel) forgiveMisses() {
	for i := range m.owedUntil {
		m.owedUntil[i] = -1
	}
}

func (m *setModel) change() {
	i, v := m.random.IntN(setKeys), edition(0)
	var err error
	if m.random.IntN(4) == 0 {
		err = m.Delete(key("%d", i))
	} else {
		m.latest++
		v = m.latest
		err = m.Put(key("%d", i), nil, v.bytes())
		m.uploaded += int64(len(v.bytes()))
	}
	m.possible[i], m.visible[i], m.owedUntil[i] = append(m.possible[i], v), append(m.visible[i], v), -1
	if err != nil {
		return
	}
	if m.visible[i] = []edition{v}; m.options.SyncInterval == 0 {
		m.possible[i] = []edition{v}
	}
	if v != 0 && !m.troubled() {
		m.owedUntil[i] = m.uploaded + 16*mib/3
	}
}

func (m *setModel) verify(step string) {
	for i, visible := range m.visible {
		object, err := m.Peek(key("%d", i))
		var data []byte
		if err == nil {
			data, err = object.AppendTo(nil)
			_ = object.Close()
		}
		if err != nil {
			if m.uploaded <= m.owedUntil[i] {
				m.t.Fatalf("after %s, key %d is missing: %v", step, i, err)
			}
			continue
		}
		found := edition(binary.BigEndian.Uint64(data))
		if m.hits++; !slices.Contains(visible, found) || !bytes.Equal(data, found.bytes()) {
			m.t.Fatalf("a promise is broken: after %s, key %d has version %d, not one of %v", step, i, found, visible)
		}
	}
}

func (m *setModel) allDurable() {
	for i := range m.possible {
		m.possible[i] = slices.Clone(m.visible[i])
	}
}

// reopen starts with any of the devices missing, and perhaps with a new one. A power cut
// may interrupt the start itself.
func (m *setModel) reopen() {
	m.failing = map[int]bool{}
	for {
		m.missing = map[int]bool{}
		for i, device := range m.devices {
			device.SetHook(nil)
			device.Reboot()
			if m.random.IntN(8) == 0 && len(m.missing) < len(m.devices)-1 {
				m.missing[i] = true
				m.forgiveMisses()
			}
		}
		if len(m.devices) < 3 && m.random.IntN(4) == 0 {
			m.add(int64(16+16*m.random.IntN(2)) * mib)
		}
		if m.random.IntN(8) > 0 {
			break
		}
		m.forgiveMisses() // A device that fails in the middle of a start is lost.
		for _, device := range m.devices {
			device.CutPowerAfter(m.random.IntN(12))
		}
		if m.tryOpen() == nil {
			m.cutPower()
		}
	}
	m.open()
}

func (m *setModel) cutPower() {
	for _, device := range m.devices {
		device.CutPower()
	}
	_ = m.Close()
}

func (m *setModel) step() string {
	switch choice := m.random.IntN(20); {
	case choice < 9:
		for range 10 {
			m.change()
		}
		return "changes"
	case choice < 12:
		for i := 0; i < 60 && m.Put(key("filler %d", m.random.Int()), nil, make([]byte, 200*kib)) == nil; i++ {
			m.uploaded += 200 * kib
		}
		return "uploads"
	case choice < 14:
		if m.Sync() == nil {
			m.allDurable()
		}
		return "a sync"
	case choice < 16:
		i := m.random.IntN(len(m.devices))
		if m.failing[i] {
			delete(m.failing, i)
			m.devices[i].SetHook(nil)
		} else {
			m.failing[i] = true
			m.devices[i].SetHook(failingAtRandom(m.random.Uint64(), 1, []faulty.Op{faulty.Write, faulty.Flush, faulty.Read}[:1+m.random.IntN(3)]...))
		}
		m.forgiveMisses()
		time.Sleep(time.Duration(m.random.IntN(2)) * 10 * time.Second)
		m.unsettled = true
		return "a failure or a recovery"
	case choice < 18:
		if m.Close() == nil {
			m.allDurable()
		}
	default:
		for _, device := range m.devices {
			device.CutPowerAfter(m.random.IntN(20))
		}
		m.forgiveMisses()
		m.unsettled = true
		for range m.random.IntN(20) {
			m.change()
		}
		m.cutPower()
	}
	m.unsettled = false
	for i := range m.visible {
		m.visible[i] = slices.Clone(m.possible[i])
	}
	m.reopen()
	return "a restart"
}

func TestTortureASetAgainstAModel(t *testing.T) {
	seed, hits := testbed.Seed(t), 0
	for run := range uint64(testbed.Effort(8, 400)) {
		synctest.Test(t, func(t *testing.T) {
			options := pagecache.Options{SyncInterval: []time.Duration{0, time.Hour}[run%2]}
			m := &setModel{setRig: newSetRig(t, options, []int64{16 * mib, 16 * mib, 16 * mib}[:3-run/2%2]...), random: rand.New(rand.NewPCG(seed, run)), failing: map[int]bool{}}
			m.forgiveMisses()
			for range 100 {
				m.verify(m.step())
			}
			hits += m.hits
		})
	}
	if t.Logf("%d hits were checked", hits); hits < 5000 {
		t.Error("the model hardly saw a value")
	}
}
