// Package portshare serves HTTPS, TURN over TCP and TURN over TLS on one port, and tells them apart by their first bytes.
package portshare

import (
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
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

// Listen returns a listener of the HTTPS connections, whose handshakes are done.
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
	outer := &plainConn{Conn: conn}
	if err := outer.first.fill(conn); err != nil {
		return nil, false, err
	}
	switch first := outer.first.data[0]; {
	case l.isTURN(first):
		return outer, true, nil
	case first >= 'A' && first <= 'Z':
		_, _ = conn.Read(make([]byte, 4<<10)) // Closing with the request unread would destroy the answer.
		_, _ = io.WriteString(conn, "HTTP/1.0 400 Bad Request\r\n\r\nClient sent an HTTP request to an HTTPS server.\n")
		return nil, false, errors.New("it speaks plain HTTP")
	}
	inner := &secureConn{Conn: tls.Server(outer, l.config.TLS)}
	if err := inner.first.fill(inner.Conn); err != nil {
		return nil, false, err
	}
	return inner, l.isTURN(inner.first.data[0]), nil
}

// isTURN needs only one byte, as that of each STUN request is zero.
func (l *listener) isTURN(first byte) bool { return first == 0 && l.config.TURN != nil }

// firstByte has been read from a connection, and is given back by the next read.
type firstByte struct {
	data   [1]byte
	unread bool
}

func (f *firstByte) fill(from io.Reader) error {
	_, err := io.ReadFull(from, f.data[:])
	f.unread = err == nil
	return err
}

func (f *firstByte) read(p []byte, rest io.Reader) (int, error) {
	if !f.unread || len(p) == 0 {
		return rest.Read(p)
	}
	p[0], f.unread = f.data[0], false
	return 1, nil
}

type plainConn struct {
	net.Conn
	first firstByte
}

func (c *plainConn) Read(p []byte) (int, error) { return c.first.read(p, c.Conn) }

// NetConn returns the connection below, as that of a tls.Conn does.
func (c *plainConn) NetConn() net.Conn { return c.Conn }

type secureConn struct {
	*tls.Conn
	first firstByte
}

func (c *secureConn) Read(p []byte) (int, error) { return c.first.read(p, c.Conn) }
