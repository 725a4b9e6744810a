package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"rackcache/frontends/server"
)

const defaultAddress = "127.0.0.1:8080"

type networkFlags struct {
	Listen       wordList[address] `placeholder:"ADDR" help:"Address for all protocols. Repeatable. Default: 127.0.0.1:8080, unless --fetch-listen or --port is given."`
	FetchListen  wordList[address] `placeholder:"ADDR" help:"Address for Cachey's routes alone, over HTTP/1.1 and HTTP/2. Repeatable."`
	Port         *uint16           `placeholder:"N" help:"The same as --fetch-listen :N. For a build cache, use --listen."`
	TrustedProxy wordList[network] `placeholder:"CIDR" help:"A proxy whose X-Forwarded-* and PROXY headers are believed. Repeatable."`
	TLS          tlsFlags          `embed:"" prefix:"tls-"`
}

type tlsFlags struct {
	Self     bool     `help:"Use TLS with a self-signed certificate, which is kept in the state directory."`
	Cert     filePath `placeholder:"FILE" help:"Use TLS with this PEM certificate chain."`
	Key      filePath `placeholder:"FILE" help:"The certificate's PEM key."`
	ClientCA filePath `name:"client-ca" placeholder:"FILE" help:"Admit only clients with a certificate from these PEM authorities."`
}

func (f *tlsFlags) enabled() bool { return f.Self || f.Cert != "" }

func (f *tlsFlags) validate() error {
	switch {
	case (f.Cert == "") != (f.Key == ""):
		return errors.New("--tls-cert and --tls-key go together; one file that holds both may be given to each")
	case f.Self && f.Cert != "":
		return errors.New("--tls-self and --tls-cert exclude each other")
	case f.ClientCA != "" && !f.enabled():
		return errors.New("--tls-client-ca needs --tls-cert or --tls-self")
	}
	return nil
}

// tlsFiles makes the self-signed certificate if it is wanted and not there. A check makes
// none, and so has one that lasts as long as the process.
func (s *service) tlsFiles(c *settings) server.TLSFiles {
	f := c.Network.TLS
	files := server.TLSFiles{Certificate: string(f.Cert), Key: string(f.Key), ClientCA: string(f.ClientCA)}
	if !f.Self || s.checksOnly {
		return files
	}
	hosts := c.ownHosts()
	kept, err := server.KeepSelfSigned(stateDirectory(), hosts...)
	if err != nil {
		s.Logger.Warn("the self-signed certificate cannot be kept, so each start has a new one; set STATE_DIRECTORY to a directory that can be written", "error", err)
		return files
	}
	s.Logger.Info("clients can verify this box with its self-signed certificate", "path", kept.Certificate)
	if certificates, err := server.ReadCertificates(kept.Certificate); err == nil {
		if missing := slices.DeleteFunc(hosts, func(host string) bool { return certificates[0].VerifyHostname(host) == nil }); len(missing) > 0 {
			s.Logger.Warn("the self-signed certificate was made without these hosts; for a new one, delete it and reload", "hosts", strings.Join(missing, " "))
		}
	}
	kept.ClientCA = files.ClientCA
	return kept
}

// ownHosts are the names and addresses by which the settings say that the box is reached.
func (s *settings) ownHosts() (hosts []string) {
	if public := s.Actions.PublicURL.Parsed; public != nil {
		hosts = append(hosts, public.Hostname())
	}
	for _, a := range slices.Concat(s.Network.addresses()) {
		host, _, _ := net.SplitHostPort(string(a))
		if host, _, _ = strings.Cut(host, "%"); host != "" && !net.ParseIP(host).IsUnspecified() {
			hosts = append(hosts, host)
		}
	}
	return hosts
}

func (f *networkFlags) validate() error {
	main, cachey := f.addresses()
	all := slices.Concat(main, cachey)
	sockets := make([]netip.AddrPort, len(all))
	for i, a := range all {
		var err error
		if sockets[i], err = a.resolve(); err != nil {
			return err
		}
		j := slices.IndexFunc(sockets[:i], func(other netip.AddrPort) bool { return overlap(other, sockets[i]) })
		if j >= 0 && j < len(main) && i >= len(main) {
			return fmt.Errorf("--listen %s and --fetch-listen or --port %s want the same port; --listen serves /fetch too, so remove the other", all[j], a)
		} else if j >= 0 {
			return fmt.Errorf("the addresses %s and %s overlap, so only one could be opened; remove one", all[j], a)
		}
	}
	return f.TLS.validate()
}

// overlap is false for port 0, which stands for any that is free.
func overlap(a, b netip.AddrPort) bool {
	return a.Port() == b.Port() && a.Port() != 0 && (a.Addr() == b.Addr() || a.Addr().IsUnspecified() || b.Addr().IsUnspecified())
}

// addresses has each address once, however often it was given.
func (f *networkFlags) addresses() (main, cachey []address) {
	main, cachey = f.Listen, slices.Clone(f.FetchListen)
	if f.Port != nil {
		cachey = append(cachey, address(fmt.Sprint(":", *f.Port)))
	}
	if len(main)+len(cachey) == 0 {
		main = []address{defaultAddress}
	}
	return distinct(main), distinct(cachey)
}

func distinct(addresses []address) (once []address) {
	for _, a := range addresses {
		if !slices.Contains(once, a) || strings.HasSuffix(string(a), ":0") {
			once = append(once, a)
		}
	}
	return once
}

func (f *networkFlags) proxies() *server.Proxies {
	var networks []netip.Prefix
	for _, n := range f.TrustedProxy {
		networks = append(networks, n.Prefix)
	}
	return server.TrustProxies(networks...)
}

// An address is one to listen on.
type address string

func (a *address) UnmarshalText(text []byte) error {
	host, port, err := net.SplitHostPort(string(text))
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil || strings.Contains(host, "/") {
		return fmt.Errorf("%q is not an address with a port, such as 127.0.0.1:8080, or :8080 for every network", text)
	}
	if *a = address(text); host == "*" { // As nginx and HAProxy write it.
		*a = address(":" + port)
	}
	return nil
}

// resolve fails for a host that cannot be listened on. It leaves the port alone, which a
// running box may have.
func (a address) resolve() (netip.AddrPort, error) {
	found, err := net.ResolveTCPAddr("tcp", string(a))
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("cannot listen on %s: %w; give one of this machine's addresses, or only a port, as in :8080", a, err)
	}
	if found.IP == nil || found.IP.IsUnspecified() {
		return netip.AddrPortFrom(netip.IPv6Unspecified(), uint16(found.Port)), nil
	}
	if probe, err := net.ListenUDP("udp", &net.UDPAddr{IP: found.IP, Zone: found.Zone}); err == nil {
		_ = probe.Close()
	} else if errors.Is(err, syscall.EADDRNOTAVAIL) {
		return netip.AddrPort{}, fmt.Errorf("cannot listen on %s, which is not an address of this machine; :%d listens on all that are", a, found.Port)
	}
	return netip.AddrPortFrom(found.AddrPort().Addr().Unmap(), uint16(found.Port)), nil
}

// A network is typed as CIDR, or as one address.
type network struct{ netip.Prefix }

func (n *network) UnmarshalText(text []byte) (err error) {
	if single, err := netip.ParseAddr(string(text)); err == nil {
		n.Prefix = netip.PrefixFrom(single.Unmap(), single.Unmap().BitLen())
		return nil
	}
	if n.Prefix, err = netip.ParsePrefix(string(text)); err != nil {
		return fmt.Errorf("%q is neither an address nor a network, such as 192.0.2.7 or 10.0.0.0/24", text)
	}
	const mappedBits = 96 // Peers are compared as IPv4, and not as ::ffff:a.b.c.d.
	if n.Prefix = n.Masked(); n.Addr().Is4In6() {
		n.Prefix = netip.PrefixFrom(n.Addr().Unmap(), n.Bits()-mappedBits)
	}
	return nil
}
