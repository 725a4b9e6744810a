package main

import (
	"errors"
	"fmt"

	"rackcache/bench/internal/traffic"
)

// turnsOnNewServers has the contenders take turns, each time on a new server. Uploads need
// that, as they change a server. A peer that is not available has no samples.
func (r *run) turnsOnNewServers(contenders []contender, inFlight int) ([][]sample, error) {
	samples := make([][]sample, len(contenders))
	for range r.rounds {
		for i, c := range contenders {
			if !r.available(c.product) {
				continue
			}
			err := r.with(c.product, func(s *instance) error {
				taken, err := r.measure(s, c.prepare, inFlight)
				samples[i] = append(samples[i], taken)
				return err
			})
			if err != nil {
				return nil, err
			}
		}
	}
	return samples, nil
}

// turnsOnRunningServers fills each contender's server once, and leaves it idle between its turns.
// That is quicker, and puts the turns of a round closer in time.
func (r *run) turnsOnRunningServers(contenders []contender, inFlight int) ([][]sample, error) {
	return r.turnsOfLength(func() func() bool { return traffic.During(r.period) }, contenders, inFlight)
}

// turnsOfLength is turnsOnRunningServers with turns that each last as long as a new limit says.
func (r *run) turnsOfLength(newLimit func() func() bool, contenders []contender, inFlight int) ([][]sample, error) {
	samples := make([][]sample, len(contenders))
	var turns []func() error
	// startFrom nests, so that each server runs until the rounds are over.
	var startFrom func(int) error
	startFrom = func(i int) error {
		if i == len(contenders) {
			return r.takeTurns(turns)
		}
		c := contenders[i]
		if !r.available(c.product) {
			return startFrom(i + 1)
		}
		var othersError error // is kept apart, or it would be reported with this server's name and log
		err := r.with(c.product, func(s *instance) error {
			w, err := c.prepare(r, s)
			if err != nil {
				return err
			}
			clients := w.clients(inFlight)
			turns = append(turns, func() error {
				taken, err := r.turn(s, clients, newLimit)
				if samples[i] = append(samples[i], taken); err != nil {
					return s.explain(err)
				}
				return nil
			})
			if othersError = startFrom(i + 1); othersError == nil && w.finish != nil {
				return w.finish()
			}
			return nil
		})
		return errors.Join(othersError, err)
	}
	return samples, startFrom(0)
}

func (r *run) takeTurns(turns []func() error) error {
	settleDisk()
	for round := range r.rounds {
		for _, turn := range turns {
			if err := turn(); err != nil {
				return fmt.Errorf("round %d: %w", round+1, err)
			}
		}
	}
	return nil
}

// turn warms up the clients' connections, and then times them.
func (r *run) turn(s *instance, clients []operation, newLimit func() func() bool) (sample, error) {
	if _, err := traffic.Drive(r.ctx, clients, traffic.During(r.period/5)); err != nil {
		return sample{}, err
	}
	return r.timed(s, clients, newLimit())
}
