package transport

import (
	"switchboard/internal/turn"
	"switchboard/internal/udp"
)

func relayedRoute(from turn.Link) route {
	return route{Route: udp.Route{Remote: from.Address()}, link: from}
}

// Receive takes a packet from the TURN server in this process.
func (p *Port) Receive(from turn.Link, packet []byte) { p.receiveOne(relayedRoute(from), packet) }

// Forget ends the path over a relay that has gone.
func (p *Port) Forget(link turn.Link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if on := p.paths[relayedRoute(link)]; on != nil {
		p.forget(on)
	}
}
