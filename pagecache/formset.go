package pagecache

import (
	"cmp"
	"fmt"
	"slices"

	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/stamps"
)

// formSet refuses devices that do not belong together, and has the empty ones join.
func (o *opener) formSet() error {
	seed, err := o.chooseSeed()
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

// chooseSeed returns the seed of the set that most devices belong to, among those that
// hold data if any do. It refuses data of any other set, and writes nothing.
func (o *opener) chooseSeed() (seed [16]byte, err error) {
	devices := map[[16]byte]int{}
	for i, d := range o.drives {
		if twin := slices.IndexFunc(o.drives[:i], func(other *drive) bool { return other.ID == d.ID }); twin >= 0 {
			return seed, fmt.Errorf("%s and %s are the same device, or copies of one; nothing was changed", o.drives[twin].name, d.name)
		}
		devices[d.HashSeed]++
	}
	if len(devices) == 1 {
		return o.drives[0].HashSeed, nil
	}
	withData, err := o.drivesWithData()
	if err != nil {
		return seed, err
	}
	candidates := withData
	if len(candidates) == 0 {
		candidates = o.drives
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

// drivesWithData includes those that cannot be shown to be empty.
func (o *opener) drivesWithData() ([]*drive, error) {
	empty, progress := map[*drive]bool{}, o.sumProgress()
	err := o.each(func(d *drive) error {
		survey, err := d.Survey(progress(d))
		o.mu.Lock()
		defer o.mu.Unlock()
		empty[d] = err == nil && survey.IsEmpty()
		return nil
	})
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(o.drives), func(d *drive) bool { return empty[d] }), err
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
	o.reportOmitted(latest)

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

// reportOmitted warns of devices that the store last ran on, and that nobody has named now.
func (o *opener) reportOmitted(latest layout.Roster) {
	omitted := len(latest.Members) - len(o.absent)
	for _, d := range o.drives {
		if slices.Contains(latest.Members, d.MemberID()) {
			omitted--
		}
	}
	if omitted > 0 {
		o.omitted = omitted
		o.options.Logger.Warn("the store goes on without some of the devices that it last ran on; they are emptied if they return", "devices", omitted)
	}
}
