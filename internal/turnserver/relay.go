package turnserver

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"switchboard/internal/udp"
)

// A range that other programs have filled is not searched to its end.
const maxBindTries = 100

// relay is the address at which an allocation's peers see it.
type relay struct {
	net.PacketConn // pion uses only the methods below.
	server         *Server
	address        netip.AddrPort
	socket         *udp.Socket                // nil if relays reach only the media server
	allocation     atomic.Pointer[allocation] // It is nil until pion has made the allocation.
	closing        sync.Once
	closed         chan struct{}
}

// openRelay runs for one request at a time. wanted is 0 for any port.
func (s *Server) openRelay(address netip.Addr, wanted int, preferred *loop) (*relay, error) {
	r, tries := &relay{server: s, closed: make(chan struct{})}, 0
	err := fmt.Errorf("no port from %d to %d is free", s.config.FirstPort, s.config.LastPort)
	for port := range s.ports(wanted) {
		if r.address = netip.AddrPortFrom(address, port); s.isTaken(r.address) {
			continue
		}
		if err = r.bind(preferred); err == nil {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.relays[port] = r
			return r, nil
		} else if tries++; tries == maxBindTries || !errors.Is(err, syscall.EADDRINUSE) {
			break
		}
	}
	return nil, err
}

// ports has the even ones first, since a client that asks for one may come back for the next.
func (s *Server) ports(wanted int) func(func(uint16) bool) {
	first, count := int(s.config.FirstPort), int(s.config.LastPort-s.config.FirstPort)+1
	return func(yield func(uint16) bool) {
		if wanted != 0 {
			_ = wanted >= first && wanted < first+count && yield(uint16(wanted))
			return
		}
		start := rand.IntN(count) //nolint:gosec // Permissions guard a relay, and not its number.
		for i := range 2 * count {
			if port := first + (start+i)%count; port%2 == i/count && !yield(uint16(port)) {
				return
			}
		}
	}
}

func (s *Server) isTaken(address netip.AddrPort) bool {
	if address.Port() == s.config.Listen.Port() || slices.Contains(s.mediaAddresses(), address) {
		return true
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.relays[address.Port()] != nil
}

// bind takes the relay's own address if the machine has it, so that it also sends from there.
func (r *relay) bind(preferred *loop) (err error) {
	s, network, local := r.server, "udp6", netip.IPv6Unspecified()
	if !s.config.Peers.needSockets() {
		return nil
	}
	if r.address.Addr().Is4() {
		network, local = "udp4", netip.IPv4Unspecified()
	}
	if listening := s.config.Listen.Addr(); s.own.has(r.address.Addr()) {
		local = r.address.Addr()
	} else if listening.BitLen() == local.BitLen() {
		local = listening
	}
	r.socket, err = udp.ListenAlone(s.ctx, network, netip.AddrPortFrom(local, r.address.Port()))
	if err != nil {
		return err
	}
	if err = s.serveRelay(r, preferred); err != nil {
		r.socket.Close()
	}
	return err
}

// allocationAt finds the allocation of another client, which is reached without the network: a NAT may not lead back in.
func (s *Server) allocationAt(address netip.AddrPort) *allocation {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if r := s.relays[address.Port()]; r != nil && r.address == address && r.socket != nil {
		return r.allocation.Load()
	}
	return nil
}

// ReadFrom implements net.PacketConn. pion gets no data, and ends the allocation at the error.
func (r *relay) ReadFrom([]byte) (int, net.Addr, error) {
	<-r.closed
	return 0, nil, net.ErrClosed
}

// Close implements net.PacketConn.
func (r *relay) Close() error {
	r.closing.Do(func() {
		close(r.closed)
		if r.socket != nil {
			r.socket.Close()
		}
		r.server.mu.Lock()
		defer r.server.mu.Unlock()
		delete(r.server.relays, r.address.Port())
	})
	return nil
}
