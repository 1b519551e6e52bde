package gate

import (
	"io"
	"math"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"

	"switchboard/internal/fair"
)

// These are what the server can be waiting for.
const (
	forHead    = 1 << iota // a handshake, or the header of the next request
	forBody                // the rest of a request
	forReader              // the client to take a response
	forHandler             // the end of a request whose header is so large that it counts until then
)

// A long response renews its place among the waiting after each such part.
const partSize = 256 << 10

// systemConn is a TCP or Unix connection.
type systemConn interface {
	net.Conn
	syscall.Conn
	CloseWrite() error
}

// Conn is a connection that a Gate counts.
type Conn struct {
	systemConn
	gate       *Gate
	network    netip.Prefix
	hasLimit   bool
	admitted   bool
	baseWeight int

	waitsFor atomic.Int32 // It changes under Gate.mu.
	inHTTP   atomic.Bool

	// Under Gate.mu.
	isOpen, isHeld bool
	headBytes      int
	place          *fair.Place[*Conn]
}

// Of finds the Conn below TLS and other wrappers. It returns nil if there is none.
func Of(conn net.Conn) *Conn {
	for {
		switch c := conn.(type) {
		case *Conn:
			return c
		case interface{ NetConn() net.Conn }:
			conn = c.NetConn()
		case interface{ Unwrap() net.Conn }:
			conn = c.Unwrap()
		default:
			return nil
		}
	}
}

// NetConn returns the connection below, whose reads and writes the gate does not see.
func (c *Conn) NetConn() net.Conn { return c.systemConn }

// Release is for a connection that has a quota of its own from now on. It still counts in the total. c may be nil.
func (c *Conn) Release() {
	if c != nil {
		c.gate.change(func() { c.gate.release(c) })
	}
}

// set also makes the connection the youngest of those that wait. It needs Gate.mu.
func (c *Conn) set(what int32, waiting bool) {
	if !c.isHeld {
		return
	}
	if waiting {
		c.waitsFor.Or(what)
	} else {
		c.waitsFor.And(^what)
	}
	c.gate.waiting.Remove(c.place)
	if c.waitsFor.Load() != 0 {
		c.place = c.gate.waiting.Add(c, c.network, c.weight())
	}
}

func (c *Conn) weight() int {
	weight := c.baseWeight + weightOfByte*c.headBytes
	if c.waitsFor.Load()&forReader != 0 {
		weight += responseWeight
	}
	return weight
}

func (c *Conn) mark(what int32, waiting bool) { c.gate.change(func() { c.set(what, waiting) }) }

func (c *Conn) Read(p []byte) (int, error) {
	n, err := c.systemConn.Read(p)
	if n > 0 && c.waitsFor.Load()&forHead != 0 {
		c.gate.change(func() {
			if c.waitsFor.Load()&forHead != 0 {
				c.headBytes += n
				c.gate.waiting.Resize(c.place, c.weight())
			}
		})
	}
	return n, err
}

func (c *Conn) Write(p []byte) (int, error) {
	if c.inHTTP.Load() {
		c.mark(forReader, true)
		defer c.mark(forReader, false)
	}
	return c.systemConn.Write(p)
}

// ReadFrom lets the kernel send a file by itself.
func (c *Conn) ReadFrom(r io.Reader) (total int64, _ error) {
	defer c.mark(forReader, false)
	rest, ok := r.(*io.LimitedReader)
	if !ok {
		rest = &io.LimitedReader{R: r, N: math.MaxInt64}
	}
	for rest.N > 0 {
		c.mark(forReader, true)
		part := min(rest.N, partSize)
		n, err := io.CopyN(c.systemConn, rest.R, part)
		total, rest.N = total+n, rest.N-n
		if err == io.EOF { //nolint:errorlint // CopyN returns it bare.
			break
		} else if err != nil {
			return total, err
		}
	}
	return total, nil
}

// Close gives the connection's room back.
func (c *Conn) Close() error {
	c.gate.change(func() { c.gate.remove(c) })
	return c.systemConn.Close()
}
