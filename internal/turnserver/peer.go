package turnserver

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"switchboard/internal/udp"
)

// peer is an address that a client sends to, with the way there. For the media server it is the turn.Link back.
type peer struct {
	allocation *allocation
	address    netip.AddrPort
	channel    atomic.Uint32 // 0 for none

	logged atomic.Bool

	isMedia     bool
	mayBeRelay  bool
	destination *udp.Destination // nil unless the relay's socket may send there
}

func (a *allocation) newPeer(address netip.AddrPort) *peer {
	s := a.server
	p := &peer{allocation: a, address: address, isMedia: slices.Contains(s.mediaAddresses(), address), mayBeRelay: hasAddress(s.addresses(), address.Addr())}
	if a.relay.socket != nil && s.mayReach(address) {
		p.destination = a.relay.socket.Destination(udp.Route{Remote: address})
	}
	return p
}

// relay takes what the client has sent for this peer.
func (p *peer) relay(out *outbox, payload []byte) {
	a, s := p.allocation, p.allocation.server
	var other *allocation
	if p.mayBeRelay && !p.isMedia {
		other = s.allocationAt(p.address)
	}
	switch {
	case p.isMedia:
		out.countRelayed(payload)
		s.config.Media.Receive(p, payload)
	case other != nil:
		other.receive(out, a.relay.address, payload)
	case p.destination == nil:
		s.count(deniedPeer)
		if !p.logged.Swap(true) {
			s.logDenied(a.client.Remote.Addr(), p.address.Addr(), "port", p.address.Port())
		}
	default:
		out.countRelayed(payload)
		out.sendToPeer(a.relay.socket, p.destination, payload)
	}
}

// Address implements turn.Link.
func (p *peer) Address() netip.AddrPort { return p.allocation.relay.address }

// Send implements turn.Link.
func (p *peer) Send(packet []byte) {
	a := p.allocation
	out := a.server.borrowOutbox()
	a.deliver(out, p.address, uint16(p.channel.Load()), packet)
	a.server.returnOutbox(out)
}

// IsTCP implements turn.Link.
func (p *peer) IsTCP() bool { return p.allocation.client.stream != nil }

// Backlog implements turn.Link.
func (p *peer) Backlog() int {
	if !p.IsTCP() {
		return 0
	}
	return p.allocation.client.stream.queue.Backlog()
}
