package main

import (
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
)

func TestAnExpiredCertificateIsWarnedOf(t *testing.T) {
	path, end := filepath.Join(t.TempDir(), "server.pem"), time.Now().Add(-time.Hour)
	writeCertificateUntil(t, path, end)
	flags := []string{"--tls-cert", path, "--tls-key", path}
	checked, _ := check(nil, flags...)
	b := serve(t, flags...).overTLS(&tls.Config{InsecureSkipVerify: true})
	for _, output := range []string{checked, b.log.String(), string(b.Get("/status").Body)} {
		says(t, output, path+" expired at")
	}
	b.Get("/metrics").Is(200, fmt.Sprint("rackcache_tls_certificate_expiry_timestamp_seconds ", end.Unix()))
	fails(t, "renew the box's certificate", "status", "--url", b.URL, "--ca-cert", path)

	writeCertificateUntil(t, path, time.Now().AddDate(0, 0, 3))
	b.reload()
	says(t, b.log.String(), path+" expires at")
	writeCertificate(t, path)
	b.reload()
	if text := succeeds(t, "status", "--url", b.URL, "--ca-cert", path); strings.Contains(text, path) {
		t.Fatal(text)
	}
}

func TestASelfSignedCertificateIsKept(t *testing.T) {
	state := t.TempDir()
	variables := []string{"STATE_DIRECTORY=" + state, "RACKCACHE_TLS_SELF=true", "RACKCACHE_LISTEN=127.0.0.1:0", "RACKCACHE_MEMORY=32MiB"}
	if output, passes := check(variables); !passes {
		t.Fatal(output)
	} else if made, _ := os.ReadDir(state); len(made) > 0 {
		t.Fatal("a check has made", made)
	}
	awaitReady(launch(t, command(variables))).stop()
	pinned := filepath.Join(t.TempDir(), "pinned.crt")
	certificate, err := os.ReadFile(filepath.Join(state, "self-signed.crt"))
	testbed.Must(t, err)
	testbed.Must(t, os.WriteFile(pinned, certificate, 0o600))
	b := awaitReady(launch(t, command(variables)))
	succeeds(t, "status", "--url", "https://"+b.Address, "--ca-cert", pinned)
	if key, err := os.Stat(filepath.Join(state, "self-signed.key")); err != nil || key.Mode().Perm() != 0o600 {
		t.Fatal(key, err)
	}
}

func TestASelfSignedCertificateCoversTheListeningAddress(t *testing.T) {
	state := t.TempDir()
	start := func(address string) box {
		return awaitReady(launch(t, command([]string{"STATE_DIRECTORY=" + state}, "--tls-self", "--memory=32MiB", "--listen", address)))
	}
	b := start("127.0.0.2:0")
	succeeds(t, "status", "--url", "https://"+b.Address, "--ca-cert", filepath.Join(state, "self-signed.crt"))
	says(t, start("127.0.0.3:0").log.String(), `delete it and reload" hosts=127.0.0.3`)
}

func TestCommandsSayWhatTLSLacks(t *testing.T) {
	ours, theirs := filepath.Join(t.TempDir(), "server.pem"), filepath.Join(t.TempDir(), "client.pem")
	writeCertificate(t, ours)
	client := writeCertificate(t, theirs)
	b := serve(t, "--tls-cert", ours, "--tls-key", ours, "--tls-client-ca", theirs).overTLS(&tls.Config{InsecureSkipVerify: true, Certificates: []tls.Certificate{client}})
	testbed.Must(t, b.Dial().Close())
	fails(t, "takes only TLS; use https://", "status", "--url", "http://"+b.Address)
	fails(t, "if its key is in another file", "status", "--url", b.URL, "--client-cert", os.DevNull)
	fails(t, "--ca-cert", "status", "--url", b.URL)
	fails(t, "wants a client certificate", "status", "--url", b.URL, "--ca-cert", ours)
	fails(t, "refuses this --client-cert", "status", "--url", b.URL, "--ca-cert", ours, "--client-cert", ours)
	succeeds(t, "status", "--url", b.URL, "--ca-cert", ours, "--client-cert", theirs, "--client-key", theirs)
	b.Get("/metrics").Is(200, `{cause="not_tls"} 1`, `{cause="refused_by_client"} 1`, `{cause="client_certificate"} 2`, `{cause="other"} 0`)

	fails(t, "takes only TLS", "bench", "--url", "http://"+b.Address, "--machines=1")
	fails(t, "wants a client certificate", "bench", "--url", b.URL, "--ca-cert", ours, "--machines=1")
	fails(t, "cannot talk to", "status", "--url", b.URL)
	fails(t, "does not use TLS", "status", "--url", "https://"+serve(t).Address)
}
