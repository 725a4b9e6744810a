package main

import (
	"net"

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
	s.listening = main
	for name, listeners := range inherited {
		for _, listener := range listeners {
			if name != cacheySocket {
				s.listening = append(s.listening, address(listener.Addr().String()))
			}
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
}
