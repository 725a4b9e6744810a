package pagecache

import (
	"hash/maphash"
	"sync"
	"sync/atomic"

	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/retention"
)

// A load ranks a drive for the next upload; the lowest gets it. A drive with room to spare
// is ranked by how full it is, so drives fill in proportion and none evicts while another
// has room. A full one comes after all those, ranked by how much of it is promised, so that
// promise 5 holds for the set however unevenly its objects are used.
type load struct {
	// share is in units of 1/fullShare of the drive. Each upload adds to it, and it is
	// worked out anew at each tick of the clock.
	share atomic.Int64
	// announcedBytes are yet to come, of the uploads under way.
	announcedBytes atomic.Int64
}

const fullShare = 1 << 52

func (d *drive) shareOf(usage index.Usage) int64 {
	return int64(fullShare * max(float64(usage.Bytes)/float64(d.Capacity), float64(usage.Weight)/float64(d.geometry.MaxWeight)))
}

func (s *Store) refreshLoads() {
	if len(s.drives) == 1 {
		return
	}
	now := s.clock.Now()
	for _, d := range s.drives {
		state := d.log.State()
		used := index.Usage{Bytes: d.Capacity - int64(d.PageBytes) - state.RoomBytes, Weight: d.indexBytes(&state) / index.EntryBytes}
		if d.reserve.Ample(state.RoomBytes) && used.Weight < d.geometry.MaxWeight/32*31 {
			d.load.share.Store(d.shareOf(used))
			continue
		}
		var promised index.Usage
		for age := range uint64(retention.Window) {
			usage := d.index.UsageAt(now - age)
			promised.Bytes, promised.Weight = promised.Bytes+usage.Bytes, promised.Weight+usage.Weight
		}
		d.load.share.Store(fullShare + d.shareOf(promised))
	}
}

func (d *drive) takesUploads() bool { return !d.excluded.Load() && !d.device.Unreadable() }

// isBehind is no fault yet, but makes another drive the better choice.
func (d *drive) isBehind() bool {
	return d.device.Slow() || d.store.options.SyncInterval > 0 && d.log.Overdue()
}

// chooseDrive returns the drive for an object of that size, which must fit the largest.
// If none works, the one that is returned has the error to tell.
func (s *Store) chooseDrive(size int64) (best *drive) {
	if len(s.drives) == 1 {
		return s.drives[0]
	}
	var lowest int64
	for _, d := range s.drives {
		rank := d.load.share.Load() + d.shareOf(index.Usage{Bytes: d.load.announcedBytes.Load()})
		switch {
		case size > d.maxObjectBytes():
			continue
		case !d.takesUploads():
			rank += 128 * fullShare
		case d.isBehind():
			rank += 64 * fullShare
		}
		if best == nil || rank < lowest {
			best, lowest = d, rank
		}
	}
	return best
}

// groups remembers the drives of the latest groups of uploads. It is a cache with one
// place for each hash: a group that is forgotten costs a copy, and nothing else.
type groups struct {
	mu     sync.Mutex
	seed   maphash.Seed
	recent *[4096]groupDrive
}

type groupDrive struct {
	hash  uint64
	drive *drive
	bytes int64 // of its uploads so far
}

// driveFor returns the drive of a group's earlier uploads, for one more of that size. A group
// that grows large for its drive goes on to a larger one, before it can crowd itself out.
func (g *groups) driveFor(s *Store, group []byte, size int64) *drive {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.recent == nil {
		g.seed, g.recent = maphash.MakeSeed(), new([4096]groupDrive)
	}
	hash := maphash.Bytes(g.seed, group)
	known := &g.recent[hash%uint64(len(g.recent))]
	if known.hash != hash {
		*known = groupDrive{hash: hash}
	}
	known.bytes += size
	if room := min(2*known.bytes, s.MaxObjectBytes()); known.drive == nil || !known.drive.takesUploads() || known.drive.maxObjectBytes() < room {
		known.drive = s.chooseDrive(room)
	}
	return known.drive
}
