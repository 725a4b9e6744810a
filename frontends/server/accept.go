package server

import (
	"bytes"
	"errors"
	"io"
	"net"
	"time"

	"rackcache/frontends/internal/budget"

	"golang.org/x/sys/unix"
)

// acceptPause lets connections close when the process is out of descriptors.
const acceptPause = 50 * time.Millisecond

// limitStalls has the kernel drop a connection whose peer takes no data. Unlike
// a write deadline, that never cuts a download that is slow but moving.
func limitStalls(listener *net.TCPListener) error {
	socket, err := listener.SyscallConn()
	if err != nil {
		return err
	}
	var optionError error
	err = socket.Control(func(fd uintptr) {
		optionError = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(StallTimeout.Milliseconds()))
	})
	return errors.Join(err, optionError)
}

func (s *Server) accept(listener net.Listener) {
	for failing := false; ; {
		conn, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			if !failing {
				s.options.Logger.Error("connections cannot be accepted; still trying", "error", err)
			}
			time.Sleep(acceptPause)
		default:
			s.admit(conn.(*net.TCPConn))
		}
		failing = err != nil
	}
}

// admit serves a connection once the budget has room for it.
func (s *Server) admit(socket *net.TCPConn) {
	cost := int64(connectionBytes)
	if s.tls != nil {
		cost += tlsBytes
	}
	s.accepting.Add(1)
	s.options.Budget.Admit(s.lifetime, socket, cost, func(account *budget.Account) {
		defer s.accepting.Done()
		s.dispatch(socket, account)
	})
}

// dispatch passes a connection to the server for its version of HTTP.
func (s *Server) dispatch(socket *net.TCPConn, account *budget.Account) {
	_ = socket.SetDeadline(time.Now().Add(StallTimeout)) // If it fails, so does the read.
	conn, isHTTP2, err := s.identify(socket, account)
	switch {
	case err != nil || socket.SetDeadline(time.Time{}) != nil:
		_ = socket.Close()
		account.Close()
	case isHTTP2:
		s.http2.offer(conn)
	default:
		s.http1.offer(conn)
	}
}

func (s *Server) identify(socket *net.TCPConn, account *budget.Account) (conn net.Conn, isHTTP2 bool, err error) {
	if s.options.Proxies.trust(account.Peer.Addr()) {
		if account.Peer, err = readProxyHeader(socket, account.Peer); err != nil {
			return nil, false, err
		}
	}
	if s.tls == nil {
		preface := []byte("PRI ")
		start, err := peek(socket, len(preface), func(start []byte) bool { return !bytes.HasPrefix(preface, start) })
		return socket, bytes.Equal(start, preface), err
	}
	secure, err := s.handshake(socket)
	if err != nil {
		return nil, false, err
	}
	state := secure.ConnectionState()
	if len(state.VerifiedChains) > 0 {
		account.Certificate = certificateName(state.PeerCertificates[0])
	}
	return secure, state.NegotiatedProtocol == "h2", nil
}

// peek returns a socket's first bytes, once they are enough or as many as the limit. It
// does not read them, so the socket needs no wrapper to replay them. A wrapper would cost
// writev and the socket options.
func peek(socket *net.TCPConn, limit int, enough func(start []byte) bool) ([]byte, error) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil, err
	}
	peeked, n := make([]byte, limit), 0
	var peekError error
	err = raw.Read(func(fd uintptr) (done bool) {
		n, _, peekError = unix.Recvfrom(int(fd), peeked, unix.MSG_PEEK)
		if peekError != nil {
			return !errors.Is(peekError, unix.EAGAIN)
		}
		if n == 0 {
			peekError = io.EOF
		}
		return n == 0 || n == limit || enough(peeked[:n])
	})
	return peeked[:max(n, 0)], errors.Join(err, peekError)
}
