package pagecache_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"testing"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

func (r *rig) expectDamage(want int64) {
	r.t.Helper()
	report, err := pagecache.Check(r.device, nil)
	r.must(err)
	if report.Damaged != want {
		r.t.Fatalf("check found %q, want %d damaged places", report.Findings, want)
	}
}

func TestDamageCostsOnlyItsObject(t *testing.T) {
	small, large := testbed.Content(1, 5000), testbed.Content(2, 200*kib)
	for name, c := range map[string]struct {
		value    []byte
		landmark []byte
		offset   int
	}{
		"small header": {small, small[:32], -20},
		"small data":   {small, small[:32], 4999},
		"extent data":  {large, large[100*kib:][:32], 0},
		"extent sums":  {large, large[:32], -1},
		"head":         {large, []byte("the metadata"), 0},
	} {
		for place, filler := range map[string]int64{"open page": 0, "sealed page": 4 * mib} {
			t.Run(name+" in "+place, func(t *testing.T) {
				r := newRig(t, 32*mib, neverSync)
				r.put(key("victim"), []byte("the past"))
				r.must(r.Put(key("victim"), []byte("the metadata"), c.value))
				r.put(key("neighbour"), testbed.Content(3, 100))
				r.churn(filler)
				r.must(r.Close())
				r.expectDamage(0)
				r.flipAt(c.landmark, c.offset)
				r.expectDamage(1)

				r.open()
				if got, err := r.read(key("victim")); err == nil || !bytes.HasPrefix(c.value, got) {
					t.Fatalf("got %d bytes and error %v, want only sound bytes and then an error", len(got), err)
				}
				r.expectMiss(key("victim"))
				r.restart()
				r.expectMiss(key("victim"))
				r.expect(key("neighbour"), testbed.Content(3, 100))
				r.put(key("victim"), c.value)
				r.expect(key("victim"), c.value)
			})
		}
	}
}

func TestReclaimDoesNotLaunderDamage(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	r.put(key("victim"), testbed.Content(1, 5000))
	r.churn(12 * mib)
	r.Size(key("victim"))
	r.flipAt(testbed.Content(1, 32), 100)
	r.churn(4 * mib)
	r.expectMiss(key("victim"))
}

func TestDamagedSummaryCostsNothing(t *testing.T) {
	const pageBytes = 512 * kib
	for name, fromEnd := range map[string]int{"footer": 10, "summary": 60} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 16*mib, neverSync)
			for i := range 30 {
				r.put(key("%d", i), testbed.Content(i, 50*kib))
			}
			r.must(r.Close())
			r.device.Tamper(func(data []byte) { data[2*pageBytes-fromEnd] ^= 1 })
			r.expectDamage(1)
			r.open()
			for range 4 {
				for i := range 30 {
					r.expect(key("%d", i), testbed.Content(i, 50*kib))
				}
				r.churn(5 * mib)
			}
		})
	}
}

var superblockOffsets = []int{0, 508 * kib}

func TestEitherSuperblockIsEnough(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	r.put(key("a"), testbed.Content(1, 100))
	for _, offset := range superblockOffsets {
		r.must(r.Close())
		r.device.Tamper(func(data []byte) { clear(data[offset:][:512]) })
		r.expectDamage(1)
		r.open()
		r.expect(key("a"), testbed.Content(1, 100))
	}
}

func TestUnknownVersionIsRefusedUntouched(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	r.must(r.Close())
	r.device.Tamper(func(data []byte) {
		for _, offset := range superblockOffsets {
			sector := data[offset:][:4096]
			sector[16]++
			binary.LittleEndian.PutUint32(sector[4092:], crc32.Checksum(sector[:4092], crc32.MakeTable(crc32.Castagnoli)))
		}
	})
	r.device.SetHook(func(op faulty.Op, offset int64, _ int) error {
		if op == faulty.Write {
			t.Errorf("a write at offset %d", offset)
		}
		return nil
	})
	if _, err := pagecache.Open(r.device, neverSync); !errors.Is(err, pagecache.ErrVersion) {
		t.Errorf("got %v, want ErrVersion", err)
	}
}

func TestFormatDisownsOldPages(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	r.put(key("a"), testbed.Content(1, mib))
	r.must(r.Close())
	r.must(pagecache.Format(r.device, 16*mib))
	r.open()
	r.expectMiss(key("a"))
}
