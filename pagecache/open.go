package pagecache

import (
	"cmp"
	"errors"
	"fmt"
	"sync"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/diskhealth"
	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
	"rackcache/pagecache/internal/retention"
	"rackcache/pagecache/internal/sizing"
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
	o, err := newOpener(members, options)
	if err != nil {
		return nil, err
	}
	for _, step := range []func() error{o.allocateMemory, o.identify, o.formSet, o.emptyOutdated, o.load, o.start} {
		if err := step(); err != nil {
			o.abort()
			return nil, err
		}
	}
	for _, d := range o.lost {
		go func() { _ = d.device.Close() }() // It may hang, and there is nothing to lose.
	}
	return o.Store, nil
}

// CheckSet returns why OpenSet would refuse these devices as one store. It only reads.
func CheckSet(members []Member) error {
	o, err := newOpener(members, Options{})
	if err != nil {
		return err
	}
	defer o.abort()
	o.checkOnly = true
	if err = o.identify(); err == nil {
		_, err = o.chooseSeed()
	}
	return err
}

func newOpener(members []Member, options Options) (*opener, error) {
	if len(members) == 0 || len(members) > MaxDevices {
		return nil, fmt.Errorf("a store has from 1 to %d devices, not %d", MaxDevices, len(members))
	}
	o := &opener{Store: &Store{options: options.withDefaults()}, anchors: map[*drive]*layout.Anchor{}}
	o.membership.init(o.Store)
	for _, m := range members {
		o.add(m, len(members) > 1)
	}
	return o, nil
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
	// checkOnly lets a file that was cut short pass, as it gets its size back before a start.
	checkOnly bool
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
		if err := checkFits(super, d.device); err != nil && !o.checkOnly {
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

// load rebuilds each index, in the same way after a crash as after a stop.
func (o *opener) load() error {
	total := retention.Geometry{MaxWeight: max(o.options.IndexBytes/index.EntryBytes, 1)}
	for _, d := range o.drives {
		total.Capacity += d.Capacity
	}
	o.clock, o.surveys = retention.NewClock(total), map[*drive]*pagelog.Survey{}
	// The rest of a full store is free pages and dead records.
	o.sizing = sizing.NewSimulator(index.Usage{Bytes: total.Capacity / 16 * 15, Weight: total.MaxWeight})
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
	if o.membership.roster.Load().Shrunk() {
		o.removals.Forget()
	}
	o.membership.saveCopy()
	o.refreshLoads()
	o.membership.start()
	o.removeDuplicates()
	return nil
}
