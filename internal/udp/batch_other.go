//go:build !linux

package udp

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"
)

// Only Linux spreads flows over sockets and takes batches. Elsewhere the kernel also chooses the source address.
const maxSockets = 1

func (*Socket) share(syscall.RawConn, bool) error { return nil }

// ReadBuffer returns the size that was asked for.
func (*Socket) ReadBuffer() int { return BufferSize }

// Serve passes on each datagram that arrives, until the socket is closed.
func (s *Socket) Serve(_ *Buffers, handle func([]Datagram)) {
	buffer, batch := make([]byte, MaxSize), make([]Datagram, 1)
	for {
		n, from, err := s.conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err == nil {
			batch[0] = Datagram{Route{Remote: netip.AddrPortFrom(from.Addr().Unmap(), from.Port())}, buffer[:n]}
			handle(batch)
		}
	}
}

// Group has a goroutine for each socket here, and lets one run at a time.
type Group struct {
	rounds chan func()
	closed chan struct{}
}

// NewGroup returns one without sockets.
func NewGroup() (*Group, error) { return &Group{make(chan func()), make(chan struct{})}, nil }

// Add has the group pass on what a socket receives, until that is closed.
func (g *Group) Add(s *Socket, handle func([]Datagram)) error {
	handled := make(chan struct{})
	go s.Serve(nil, func(datagrams []Datagram) {
		select {
		case g.rounds <- func() { handle(datagrams); handled <- struct{}{} }:
			<-handled
		case <-g.closed:
		}
	})
	return nil
}

// Serve runs the sockets' functions, and flush after each, until the group is closed.
func (g *Group) Serve(flush func()) {
	for {
		select {
		case round := <-g.rounds:
			round()
			flush()
		case <-g.closed:
			return
		}
	}
}

// Close ends Serve, and leaves the sockets open.
func (g *Group) Close() { close(g.closed) }

// Destination is where a datagram goes.
type Destination struct{ remote netip.AddrPort }

// Destination returns that of a route.
func (*Socket) Destination(route Route) *Destination { return &Destination{route.Remote} }

type messages struct {
	datagrams    [writeBatch][]byte
	destinations [writeBatch]*Destination
}

func (*Writer) prepare() {}

func (w *Writer) set(i int, datagram []byte, to *Destination) {
	w.datagrams[i], w.destinations[i] = datagram, to
}

func (w *Writer) write() {
	for i := range w.queued {
		if _, err := w.socket.conn.WriteToUDPAddrPort(w.datagrams[i], w.destinations[i].remote); err != nil {
			w.failed++
		}
	}
}

// Deferred has nothing here, since only Linux can divert datagrams.
type Deferred struct{}

// Defer leaves all datagrams where they are.
func Defer(context.Context, string, netip.AddrPort, []*Socket, uint16, uint16) *Deferred { return nil }

// Poll finds none.
func (*Deferred) Poll(func([]Datagram)) {}

// Close does nothing.
func (*Deferred) Close() {}
