// Package headerlimit bounds the number of lines in a request's header. net/http bounds only the
// bytes, and keeps each line in a map entry that is twenty times the size of a short one.
package headerlimit

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"switchboard/internal/socket"
)

// MaxLines is what Apache allows too.
const MaxLines = 100

const (
	refusal = "The request has too many header lines.\n"
	// Closing with bytes unread would reset the connection, and could destroy the refusal.
	lingerTime = 500 * time.Millisecond
)

var errTooManyLines = errors.New("too many header lines")

// Serve is server.Serve with the limit. It wraps the server's ConnState and its handler.
func Serve(server *http.Server, l net.Listener) error {
	next := server.Handler
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		lines := 0
		for _, values := range r.Header {
			lines += len(values)
		}
		if lines > MaxLines { // They have come in a single read.
			w.Header().Set("Connection", "close")
			w.WriteHeader(http.StatusRequestHeaderFieldsTooLarge)
			_, _ = io.WriteString(w, refusal)
			return
		}
		next.ServeHTTP(w, r)
	})
	onState := server.ConnState
	server.ConnState = func(c net.Conn, state http.ConnState) {
		if onState != nil {
			onState(c, state)
		}
		if counted, ok := c.(interface{ expectHeader(bool) }); ok {
			counted.expectHeader(state == http.StateNew || state == http.StateIdle)
		}
	}
	return server.Serve(listener{l})
}

type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	accepted, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	if secure, ok := accepted.(secured); ok {
		return &secureConn{conn{Conn: accepted}, secure}, nil
	}
	return &conn{Conn: accepted}, nil
}

// conn counts the lines that are read while net/http waits for a header.
type conn struct {
	net.Conn
	inHeader atomic.Bool
	lines    atomic.Int32
	refused  atomic.Bool
}

func (c *conn) expectHeader(expected bool) {
	c.lines.Store(0)
	c.inHeader.Store(expected)
}

func (c *conn) Read(p []byte) (int, error) {
	if !c.inHeader.Load() {
		return c.Conn.Read(p)
	}
	// That more is asked for shows that all lines so far belong to the header, and none to the body.
	const otherLines = 3 // the request line, Host, and a blank line that may come first
	if c.lines.Load() > MaxLines+otherLines {
		return 0, c.refuse()
	}
	n, err := c.Conn.Read(p)
	c.lines.Add(int32(bytes.Count(p[:n], []byte("\n"))))
	return n, err
}

// refuse answers by itself, since net/http would only say "400 Bad Request".
func (c *conn) refuse() error {
	if !c.refused.Swap(true) {
		_ = c.SetDeadline(time.Now().Add(lingerTime))
		fmt.Fprintf(c.Conn, "HTTP/1.1 431 Request Header Fields Too Large\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", len(refusal), refusal)
		socket.CloseWrite(c.Conn)
	}
	return &net.OpError{Op: "read", Err: errTooManyLines}
}

// Close comes after net/http has let go of the header.
func (c *conn) Close() error {
	if c.refused.Load() {
		_, _ = io.Copy(io.Discard, c.Conn)
	}
	return c.Conn.Close()
}

// Unwrap is for whoever has taken the connection out of net/http for good.
func (c *conn) Unwrap() net.Conn { return c.Conn }

// CloseWrite and ReadFrom are used by net/http where a connection has them.
func (c *conn) CloseWrite() error {
	socket.CloseWrite(c.Conn)
	return nil
}

func (c *conn) ReadFrom(r io.Reader) (int64, error) { return io.Copy(c.Conn, r) }

type secured interface{ ConnectionState() tls.ConnectionState }

// secureConn lets net/http see that a connection is TLS. Its handshake must have been done.
type secureConn struct {
	conn
	secured
}
