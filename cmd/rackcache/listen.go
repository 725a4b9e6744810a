package main

import (
	"net"

	"rackcache/frontends/auth"
	"rackcache/frontends/server"
)

// cacheySocket is the FileDescriptorName that stands for --fetch-listen. Any other
// stands for --listen.
const cacheySocket = "fetch"

func (s *service) listen(inherited map[string][]net.Listener) error {
	main, cachey := s.Network.addresses()
	for name := range inherited {
		if name == cacheySocket {
			cachey = nil
		} else {
			main = nil
		}
	}
	for _, port := range []struct {
		to        *server.Server
		addresses []address
	}{{s.main, main}, {s.cachey, cachey}} {
		for _, a := range port.addresses {
			bound, err := port.to.Listen(string(a))
			if err != nil {
				return err
			}
			s.announce(port.to, bound)
		}
	}
	return nil
}

func (s *service) adopt(inherited map[string][]net.Listener) error {
	for name, listeners := range inherited {
		to := s.main
		if name == cacheySocket {
			to = s.cachey
		}
		for _, listener := range listeners {
			if err := to.Adopt(listener); err != nil {
				return err
			}
			s.announce(to, listener.Addr())
		}
	}
	return nil
}

func (s *service) announce(serving *server.Server, bound net.Addr) {
	if serving == s.cachey {
		s.Logger.Info("listening", "address", bound, "routes", "fetch")
		return
	}
	s.Logger.Info("listening", "address", bound, "routes", "all")
	if s.isOpenToAll(bound.(*net.TCPAddr).IP) {
		s.Logger.Warn("anonymous writes are allowed beyond loopback: anyone who reaches this port can poison builds; see --auth-file", "address", bound)
	}
}

func (s *settings) isOpenToAll(listening net.IP) bool {
	return !listening.IsLoopback() && s.Access.anonymous() >= auth.Write && s.Network.TLSClientCA == ""
}
