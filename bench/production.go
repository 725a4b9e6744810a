package main

import (
	"crypto/sha1"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"

	"rackcache/bench/internal/machines"
	"rackcache/bench/internal/traffic"
	"rackcache/frontends/auth"
)

const (
	rackMachines = 200
	// rackActions in a turn bring one new output of the largest size, on average.
	rackActions = 20_000
	// Blobs of paddingBytes fill a store. They are incompressible, so that as few as possible will do.
	paddingBytes = 256 * kib
	// productionRounds bounds -rounds, as a turn takes a peer many seconds.
	productionRounds = 3
)

// productionRack runs the rack's load as a real box meets it: the store is full,
// the outputs are compiled code, and every machine uses TLS and a login.
func productionRack(r *run) error {
	products, err := r.productionServers()
	if err != nil {
		return err
	}
	brief := *r
	brief.rounds = min(r.rounds, productionRounds)
	contenders := r.withEarlier(alike(rackOnFullStore, products...))
	samples, err := brief.turnsOfLength(func() func() bool { return traffic.Times(rackActions) }, contenders, rackMachines)
	if err != nil {
		return err
	}
	fmt.Printf("Here each server takes %d turns of %s actions.\n\n", brief.rounds, count(rackActions))
	printHeader("200 machines on a full store, with TLS and logins", "Actions per CPU-second", "Spread", "Ours over this", "Target", "Per second", "p50", "p99")
	ours, _ := median(samples[0])
	for i, c := range contenders {
		if len(samples[i]) == 0 {
			printRow(c.name, "not run", "", "", "", "", "", "")
			continue
		}
		middle, spread := median(samples[i])
		ratio, target := "", ""
		if times := middleOf(ratiosByRound(samples[0], samples[i])); i > 0 {
			ratio = fmt.Sprintf("%.2f", times)
			if c.program == bazelRemote.program {
				target = verdict(times >= 4 && ours.Quantile(0.99) < middle.Quantile(0.99), "%d and a lower p99", 4)
			}
		}
		printRow(c.name, count(middle.PerCPUSecond()), fmt.Sprintf("%.0f%%", 100*spread), ratio, target,
			count(middle.PerSecond()), short(middle.Quantile(0.5)), short(middle.Quantile(0.99)))
	}
	return nil
}

// productionServers have stores of 1 GiB, and take the same password.
func (r *run) productionServers() ([]product, error) {
	const user = "rack"
	cert, err := newCertificate(r.directory)
	logins, passwords := filepath.Join(r.directory, "rack-auth"), filepath.Join(r.directory, "rack-htpasswd")
	token, tokenError := auth.AddToken(logins, auth.Identity{Name: user, Role: auth.Write})
	// SHA-1 is the cheapest hash that bazel-remote reads. With bcrypt it would do little else, as it checks every request.
	hash := sha1.Sum([]byte(token))
	line := fmt.Appendf(nil, "%s:{SHA}%s\n", user, base64.StdEncoding.EncodeToString(hash[:]))
	products := []product{
		cert.rackcache(r, "--auth-file", logins, "--disk-capacity", "1GiB"),
		cert.bazelRemote(stockBazelRemote.name, "--htpasswd_file", passwords, "--max_size", "1"),
	}
	for i := range products {
		products[i].login = "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+token)) + "\r\n"
	}
	return products, errors.Join(err, tokenError, os.WriteFile(passwords, line, 0o600))
}

// rackOnFullStore fills a store until it evicts, and then has one build cache the shared actions.
func rackOnFullStore(r *run, s *instance) (workload, error) {
	code, err := compiler()
	if err != nil {
		return workload{}, err
	}
	padding, err := r.fill(bazelHTTP, s, paddingBytes, (gib+64*mib)/paddingBytes)
	if err != nil {
		return workload{}, err
	}
	first, stranger := "/cas/"+padding.Blob(0).Hash, *s
	stranger.login = ""
	if err := errors.Join(refusedWith(http.StatusNotFound, s, first), refusedWith(http.StatusUnauthorized, &stranger, first)); err != nil {
		return workload{}, fmt.Errorf("the store is not full, or takes clients without a login: %w", err)
	}

	project, started := machines.NewProject("", machines.DefaultSharedActions, code), 0
	newClient := func() *traffic.Client {
		client := s.client()
		client.BufferBytes = machines.BufferBytes
		return client
	}
	firstBuild := workload{newClient: func() operation { return project.NewAction(newClient()) }}
	_, err = r.apply(s, firstBuild, 32, traffic.Times(machines.DefaultSharedActions))
	return workload{newClient: func() operation {
		started++
		return project.Machine(started, newClient())
	}}, err
}

func refusedWith(status int, s *instance, path string) error {
	_, err := s.probe(path)
	if refusal, _ := errors.AsType[traffic.StatusError](err); refusal.Status != status {
		return errors.Join(fmt.Errorf("GET %s did not answer %d", path, status), err)
	}
	return nil
}
