package gate

import (
	"context"
	"io"
	"net"
	"net/http"
)

// Usual requests are smaller, even with a TLS handshake and a record of their body.
const largeHead = 24 << 10

type connKey struct{}

// Watch tells the gate when an HTTP server waits for its clients. It sets the server's ConnContext and ConnState, and wraps its handler.
func Watch(server *http.Server) {
	server.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		return context.WithValue(ctx, connKey{}, Of(conn))
	}
	server.ConnState = func(conn net.Conn, state http.ConnState) {
		switch c := Of(conn); {
		case c == nil:
		case state == http.StateNew, state == http.StateIdle:
			c.startOver(forHead)
		case state == http.StateHijacked: // The hub and long polling have limits of their own.
			c.startOver(0)
		}
	}
	next := server.Handler
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if c, _ := r.Context().Value(connKey{}).(*Conn); c != nil {
			c.beginRequest(r.ContentLength != 0)
			if r.ContentLength != 0 {
				r = r.WithContext(r.Context()) // It is a copy, as net/http looks at the original's body.
				r.Body = &body{r.Body, c}
			}
		}
		next.ServeHTTP(w, r)
	})
}

func (c *Conn) startOver(waitsFor int32) {
	c.inHTTP.Store(waitsFor != 0)
	c.gate.change(func() {
		if c.waitsFor.Swap(0)&forHead == 0 {
			c.headBytes = 0
		}
		c.set(waitsFor, true)
	})
}

func (c *Conn) beginRequest(hasBody bool) {
	c.gate.change(func() {
		if hasBody {
			c.waitsFor.Or(forBody)
		}
		if c.headBytes > largeHead {
			c.waitsFor.Or(forHandler)
		}
		c.set(forHead, false)
	})
}

// body keeps an upload that makes progress from being the oldest.
type body struct {
	io.ReadCloser
	conn *Conn
}

func (b *body) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if b.conn.waitsFor.Load()&forBody != 0 {
		b.conn.mark(forBody, err != io.EOF)
	}
	return n, err
}
