// Package portshare serves HTTPS, TURN over TCP and TURN over TLS on one port, and tells them apart by their first bytes.
package portshare

import (
	"cmp"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"syscall"
	"time"

	"switchboard/internal/panics"
)

// Config says how a port is shared.
type Config struct {
	TLS *tls.Config
	// Timeout is for the handshake and the first byte after it together.
	Timeout time.Duration
	// TURN takes over the connections that begin with a STUN message. It is nil if there is no TURN server.
	TURN func(net.Conn)
	Log  *slog.Logger
}

// Listen returns a listener of the HTTPS connections, whose handshakes are done. Those of l must be sockets.
func Listen(l net.Listener, config Config) net.Listener {
	shared := &listener{Listener: l, config: config, ready: make(chan net.Conn), failures: make(chan error), closed: make(chan struct{})}
	go shared.acceptAll()
	return shared
}

type listener struct {
	net.Listener
	config   Config
	ready    chan net.Conn
	failures chan error
	closing  sync.Once
	closed   chan struct{}
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.ready:
		return conn, nil
	case err := <-l.failures:
		return nil, err
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return l.Listener.Close()
}

func (l *listener) acceptAll() {
	for {
		conn, err := l.Listener.Accept()
		if err == nil {
			go l.sort(conn)
			continue
		}
		select {
		case l.failures <- err: // net/http pauses before it asks again.
		case <-l.closed:
			return
		}
	}
}

func (l *listener) sort(conn net.Conn) {
	defer panics.Recover(l.config.Log, "a TLS handshake", func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(l.config.Timeout))
	opened, isTURN, err := l.open(conn)
	if err != nil {
		l.config.Log.Debug("a connection has ended before its first request", "address", conn.RemoteAddr(), "problem", err)
		_ = conn.Close()
		return
	}
	_ = conn.SetDeadline(time.Time{})
	if isTURN {
		go l.config.TURN(opened) // The handshake has grown this goroutine's stack.
		return
	}
	select {
	case l.ready <- opened:
	case <-l.closed:
		_ = conn.Close()
	}
}

// open looks again inside TLS, since TURN clients announce no protocol in the handshake.
func (l *listener) open(conn net.Conn) (_ net.Conn, isTURN bool, err error) {
	switch first, err := peek(conn); {
	case err != nil:
		return nil, false, err
	case l.isTURN(first):
		return conn, true, nil
	case first >= 'A' && first <= 'Z':
		_, _ = conn.Read(make([]byte, 4<<10)) // Closing with the request unread would destroy the answer.
		_, _ = io.WriteString(conn, "HTTP/1.0 400 Bad Request\r\n\r\nClient sent an HTTP request to an HTTPS server.\n")
		return nil, false, errors.New("it speaks plain HTTP")
	}
	inner := &secureConn{Conn: tls.Server(conn, l.config.TLS)}
	if _, err := io.ReadFull(inner.Conn, inner.first[:]); err != nil {
		return nil, false, err
	}
	return inner, l.isTURN(inner.first[0]), nil
}

// isTURN needs only one byte, as that of each STUN request is zero.
func (l *listener) isTURN(first byte) bool { return first == 0 && l.config.TURN != nil }

// peek leaves the byte in the socket, so that the connection needs no wrapper.
func peek(conn net.Conn) (byte, error) {
	raw, err := conn.(syscall.Conn).SyscallConn()
	if err != nil {
		return 0, err
	}
	var first [1]byte
	var n int
	var failure error
	err = raw.Read(func(fd uintptr) (done bool) {
		n, _, failure = syscall.Recvfrom(int(fd), first[:], syscall.MSG_PEEK)
		return !errors.Is(failure, syscall.EAGAIN)
	})
	if n < 1 {
		return 0, cmp.Or(err, failure, io.EOF)
	}
	return first[0], nil
}

// secureConn gives back the byte that has been read from it.
type secureConn struct {
	*tls.Conn
	first    [1]byte
	returned bool
}

func (c *secureConn) Read(p []byte) (int, error) {
	if c.returned || len(p) == 0 {
		return c.Conn.Read(p)
	}
	p[0], c.returned = c.first[0], true
	return 1, nil
}
