package pagecache

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/diskhealth"
	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
	"rackcache/pagecache/internal/retention"
	"rackcache/pagecache/internal/stamps"
)

// MaxDevices is how many devices a store can have.
const MaxDevices = layout.MaxMembers

// A Member is one of a store's devices.
type Member struct {
	// Name stands for the device in logs, errors and Devices.
	Name string
	// Device is formatted. It is nil if it could not be opened, and Err then says why.
	Device blockdev.Device
	Err    error
}

// OpenSet loads one store from several devices, in any order. An empty store joins the
// set of the others; one that holds another set's data is refused untouched. A device
// that cannot be read is reported as lost, unless no other is left. On success the store
// owns the devices, and closes them.
func OpenSet(members []Member, options Options) (*Store, error) {
	if len(members) == 0 || len(members) > MaxDevices {
		return nil, fmt.Errorf("a store has from 1 to %d devices, not %d", MaxDevices, len(members))
	}
	s := &Store{options: options.withDefaults()}
	s.membership.init(s)
	o := &opener{Store: s, anchors: map[*drive]*layout.Anchor{}}
	for _, m := range members {
		o.add(m, len(members) > 1)
	}
	for _, step := range []func() error{s.allocateMemory, o.identify, o.formSet, o.emptyOutdated, o.load, o.start} {
		if err := step(); err != nil {
			o.abort()
			return nil, err
		}
	}
	for _, d := range o.lost {
		go d.device.Close() // It may hang, and there is nothing to lose.
	}
	return s, nil
}

// An opener takes a store's drives through the steps of a start-up.
type opener struct {
	*Store
	lost    []*drive
	mu      sync.Mutex // guards the maps, and the progress
	anchors map[*drive]*layout.Anchor
	surveys map[*drive]*pagelog.Survey
	// abandoned says that a drive hangs, and its goroutines may still use the store's memory.
	abandoned bool
}

func (o *opener) add(m Member, named bool) {
	logger := o.options.Logger
	if named {
		logger = logger.With("device", m.Name)
	}
	if m.Device == nil {
		m.Err = cmp.Or(m.Err, errors.New("no device was given"))
		logger.Error("a device is lost: it cannot be opened", "error", m.Err)
		o.absent = append(o.absent, m)
		return
	}
	o.drives = append(o.drives, &drive{store: o.Store, name: m.Name, logger: logger, device: diskhealth.Watch(m.Device, o.options.Patience, logger)})
}

// A refusal is the operator's mistake, which going on without the device would hide.
type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }

func (d *drive) named(err error) error {
	if d.name == "" {
		return err
	}
	return fmt.Errorf("%s: %w", d.name, err)
}

// each runs a step on all drives at once, and gives up those on which it fails or hangs.
func (o *opener) each(step func(*drive) error) error {
	failures := inParallel(o.drives, func(d *drive) error {
		abandoned, err := d.device.Await(func() error { return step(d) })
		o.mu.Lock()
		defer o.mu.Unlock()
		o.abandoned = o.abandoned || abandoned
		return err
	})
	var working []*drive
	var all error
	for i, d := range o.drives {
		if _, refused := errors.AsType[refusal](failures[i]); refused {
			return d.named(failures[i])
		} else if failures[i] == nil {
			working = append(working, d)
		} else {
			all = errors.Join(all, d.named(failures[i]))
		}
	}
	if len(working) == 0 {
		for _, m := range o.absent {
			all = errors.Join(all, m.Err)
		}
		return all
	}
	for i, d := range o.drives {
		if failures[i] != nil {
			d.logger.Error("a device is lost: it cannot be loaded", "error", failures[i])
			d.device.Stop()
			if !errors.Is(failures[i], diskhealth.ErrStalled) {
				d.index.Clear()
			}
			o.lost, o.absent = append(o.lost, d), append(o.absent, Member{Name: d.name, Err: failures[i]})
		}
	}
	o.drives = working
	return nil
}

func (o *opener) abort() {
	for _, d := range o.drives {
		d.device.Stop()
		if !o.abandoned {
			if d.log != nil {
				d.reclaimer.stop()
				_ = d.log.Close() // The start has failed already, and nothing was appended.
			}
			d.index.Clear()
		}
	}
	o.freeMemory()
}

// identify reads each superblock and anchor. It writes nothing.
func (o *opener) identify() error {
	return o.each(func(d *drive) error {
		super, _, err := readSuperblock(d.device, o.options.Patience)
		if errors.Is(err, ErrNoStore) || errors.Is(err, ErrVersion) && !errors.Is(err, layout.ErrCorrupt) {
			return refusal{err}
		} else if err != nil {
			return err
		}
		if err := checkFits(super, d.device); err != nil {
			return refusal{err}
		}
		d.Disk = pagelog.NewDisk(d.device, super)
		return o.readAnchor(d)
	})
}

func (o *opener) readAnchor(d *drive) error {
	anchor, err := d.ReadAnchor()
	o.mu.Lock()
	defer o.mu.Unlock()
	o.anchors[d] = anchor
	return err
}

func (o *opener) anchor(d *drive) *layout.Anchor {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.anchors[d]
}

// formSet refuses devices that do not belong together, and has the empty ones join.
func (o *opener) formSet() error {
	mixed := false
	for i, d := range o.drives {
		if twin := slices.IndexFunc(o.drives[:i], func(other *drive) bool { return other.ID == d.ID }); twin >= 0 {
			return fmt.Errorf("%s and %s are the same device, or copies of one; nothing was changed", o.drives[twin].name, d.name)
		}
		mixed = mixed || d.HashSeed != o.drives[0].HashSeed
	}
	if !mixed {
		return nil
	}
	holdsData := map[*drive]bool{}
	err := o.each(func(d *drive) error {
		survey, err := d.Survey(nil)
		o.mu.Lock()
		defer o.mu.Unlock()
		holdsData[d] = err != nil || !survey.IsEmpty()
		return err
	})
	if err != nil {
		return err
	}
	o.mu.Lock()
	withData := slices.DeleteFunc(slices.Clone(o.drives), func(d *drive) bool { return !holdsData[d] })
	o.mu.Unlock()
	seed, err := chooseSet(o.drives, withData)
	if err != nil {
		return err
	}
	return o.each(func(d *drive) error {
		if d.HashSeed == seed {
			return nil
		}
		// The roster of its old set must be gone first, as it would outdate all our devices.
		if err := d.upgrade(nil); err != nil {
			return err
		}
		if err := d.Empty(0, layout.Roster{}); err != nil {
			return err
		}
		d.HashSeed = seed
		d.logger.Info("an empty device joins the store")
		return cmp.Or(rewriteSuperblock(d.device, d.Superblock, d.logger), o.readAnchor(d))
	})
}

// chooseSet returns the seed of the set that most devices belong to, among those that
// hold data if any do. It refuses data of any other set.
func chooseSet(all, withData []*drive) (seed [16]byte, err error) {
	candidates := withData
	if len(candidates) == 0 {
		candidates = all
	}
	devices := map[[16]byte]int{}
	for _, d := range all {
		devices[d.HashSeed]++
	}
	chosen := slices.MaxFunc(candidates, func(a, b *drive) int { return devices[a.HashSeed] - devices[b.HashSeed] })
	for _, d := range withData {
		if d.HashSeed != chosen.HashSeed {
			return seed, fmt.Errorf("%s holds the data of another store than %s does; nothing was changed; "+
				"leave it out, or to empty it, run: rackcache format --force %s", d.name, chosen.name, d.name)
		}
	}
	return chosen.HashSeed, nil
}

// emptyOutdated empties each device that the set has gone on without. It may hold values
// that were since replaced or deleted, and nothing says which.
func (o *opener) emptyOutdated() error {
	o.hasher = o.drives[0].Superblock
	rosters := []layout.Roster{o.membership.readCopy()}
	var steps []layout.ClockStep
	for _, d := range o.drives {
		anchor := o.anchor(d)
		rosters = append(rosters, anchor.Roster)
		if n := len(anchor.Steps); n > 0 && (steps == nil || anchor.Steps[n-1].After > steps[len(steps)-1].After) {
			steps = anchor.Steps
		}
	}
	o.stamps = stamps.NewSource(steps, o.options.Logger)
	latest := slices.MaxFunc(rosters, func(a, b layout.Roster) int { return cmp.Compare(a.Epoch, b.Epoch) })
	o.membership.roster.Store(&latest)

	// Every roster is judged before any device is written, and stays with its device until
	// all are emptied. So a power cut in between loses no reason to empty one.
	return o.each(func(d *drive) error {
		anchor := o.anchor(d)
		d.joined.Store(anchor.Joined)
		if anchor.Roster.Epoch == 0 { // It has never taken an upload as part of a set.
			d.joined.Store(latest.Epoch)
		}
		if !slices.ContainsFunc(rosters, func(r layout.Roster) bool { return r.Outdates(d.MemberID(), d.joined.Load()) }) {
			return nil
		}
		d.logger.Warn("the store has gone on without this device, so it is emptied: what it holds may have been replaced or deleted since")
		d.joined.Store(latest.Epoch)
		return d.Empty(latest.Epoch, anchor.Roster)
	})
}

// load rebuilds each index, in the same way after a crash as after a stop.
func (o *opener) load() error {
	total := retention.Geometry{MaxWeight: max(o.options.IndexBytes/index.EntryBytes, 1)}
	for _, d := range o.drives {
		total.Capacity += d.Capacity
	}
	o.clock, o.surveys = retention.NewClock(total), map[*drive]*pagelog.Survey{}
	progress := o.sumProgress()
	return o.each(func(d *drive) error {
		share := float64(d.Capacity) / float64(total.Capacity)
		d.geometry = retention.Geometry{Capacity: d.Capacity, PageBytes: int64(d.PageBytes), MaxWeight: max(int64(share*float64(total.MaxWeight)), 1)}
		survey, err := d.Survey(progress(d))
		if err == nil {
			err = d.upgrade(survey)
		}
		if err == nil {
			err = d.replay(survey)
		}
		o.mu.Lock()
		defer o.mu.Unlock()
		o.surveys[d] = survey
		return err
	})
}

// sumProgress returns, for each drive, a function that reports the progress of all.
func (o *opener) sumProgress() func(*drive) func(done, total int) {
	type steps struct{ done, total int }
	var sum steps
	return func(*drive) func(done, total int) {
		var own steps
		return func(done, total int) {
			if o.options.Progress == nil {
				return
			}
			o.mu.Lock()
			defer o.mu.Unlock()
			sum, own = steps{sum.done + done - own.done, sum.total + total - own.total}, steps{done, total}
			o.options.Progress(sum.done, sum.total)
		}
	}
}

// start begins to write. No upload is taken before every drive has the roster of those
// that made it this far.
func (o *opener) start() error {
	before := len(o.drives)
	o.membership.propose(o.drives)
	err := o.each(func(d *drive) error {
		o.mu.Lock()
		survey := o.surveys[d]
		o.mu.Unlock()
		return d.start(survey)
	})
	if err != nil {
		return err
	}
	for i, d := range o.drives {
		d.number = uint8(i)
	}
	if len(o.drives) < before {
		o.membership.propose(o.drives)
		if err := o.membership.commit(o.drives); err != nil {
			return err
		}
	}
	o.membership.saveCopy()
	o.refreshLoads()
	o.membership.start()
	o.removeDuplicates()
	return nil
}
