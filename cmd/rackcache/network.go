package main

import (
	"errors"
	"fmt"

	"rackcache/frontends/server"
)

const defaultAddress = "127.0.0.1:8080"

type networkFlags struct {
	Listen      []address `placeholder:"ADDR" help:"Address for all protocols. Repeatable. Default: 127.0.0.1:8080, unless --fetch-listen or --port is given."`
	FetchListen []address `placeholder:"ADDR" help:"Address for Cachey's routes alone, over HTTP/1.1 and HTTP/2. Repeatable."`
	Port        *uint16   `placeholder:"N" help:"The same as --fetch-listen :N."`
	TLSSelf     bool      `name:"tls-self" help:"Use TLS with a self-signed certificate, made at each start."`
	TLSCert     string    `name:"tls-cert" placeholder:"FILE" help:"Use TLS with this PEM certificate chain."`
	TLSKey      string    `name:"tls-key" placeholder:"FILE" help:"The certificate's PEM key."`
	TLSClientCA string    `name:"tls-client-ca" placeholder:"FILE" help:"Admit only clients with a certificate from these PEM authorities."`
}

func (f *networkFlags) validate() error {
	switch {
	case (f.TLSCert == "") != (f.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key go together")
	case f.TLSSelf && f.TLSCert != "":
		return errors.New("--tls-self and --tls-cert exclude each other")
	case f.TLSClientCA != "" && !f.TLSSelf && f.TLSCert == "":
		return errors.New("--tls-client-ca needs --tls-cert or --tls-self")
	}
	return nil
}

func (f *networkFlags) addresses() (main, cachey []address) {
	main, cachey = f.Listen, f.FetchListen
	if f.Port != nil {
		cachey = append(cachey, address(fmt.Sprint(":", *f.Port)))
	}
	if len(main)+len(cachey) == 0 {
		main = []address{defaultAddress}
	}
	return main, cachey
}

// certificates returns nil if there is no TLS.
func (f *networkFlags) certificates() (*server.Certificates, error) {
	if !f.TLSSelf && f.TLSCert == "" {
		return nil, nil
	}
	return server.LoadCertificates(server.TLSFiles{Certificate: f.TLSCert, Key: f.TLSKey, ClientCA: f.TLSClientCA})
}
