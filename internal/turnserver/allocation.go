package turnserver

import (
	"encoding/binary"
	"net"
	"net/netip"
	"sync"

	"switchboard/internal/clientaddr"
)

// An allocation serves one WebRTC connection, whose other end has a handful of addresses.
const maxPermissions, maxChannels, maxPeers = 64, 64, 256

// allocation is a client's relay, with the peers that it has named.
type allocation struct {
	server   *Server
	client   client
	name     *net.UDPAddr
	username string
	relay    *relay

	mu          sync.RWMutex
	permissions map[netip.Addr]bool
	channels    map[uint16]*peer
	peers       map[netip.AddrPort]*peer
}

func (s *Server) add(a *allocation) {
	a.permissions, a.channels, a.peers = map[netip.Addr]bool{}, map[uint16]*peer{}, map[netip.AddrPort]*peer{}
	if a.client.stream != nil {
		a.client.stream.admit()
	}
	s.counters.allocated.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.allocations[a.client.flow], s.named[a.name] = a, a
	a.relay.allocation.Store(a)
	s.held[clientaddr.Network(a.client.Remote.Addr())]++
}

func (s *Server) remove(a *allocation) (found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.named[a.name] != a {
		return false
	}
	delete(s.named, a.name)
	delete(s.allocations, a.client.flow)
	network := clientaddr.Network(a.client.Remote.Addr())
	if s.held[network]--; s.held[network] == 0 {
		delete(s.held, network)
	}
	return true
}

func (s *Server) allocationOf(client flow) *allocation {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.allocations[client]
}

func (s *Server) withNamed(name net.Addr, change func(*allocation)) {
	s.mu.RLock()
	a := s.named[name]
	s.mu.RUnlock()
	if a != nil {
		change(a)
	}
}

// end may be called again.
func (a *allocation) end() {
	if !a.server.remove(a) {
		return
	}
	_ = a.relay.Close()
	a.forget(func(netip.Addr) bool { return true })
	if a.client.stream != nil {
		a.client.stream.interrupt()
	}
}

// hasRoomFor takes the attribute with a channel's number, if the request has one.
func (a *allocation) hasRoomFor(address netip.Addr, channel []byte) bool {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return (a.permissions[address] || len(a.permissions) < maxPermissions) &&
		(len(channel) < 2 || a.channels[binary.BigEndian.Uint16(channel)] != nil || len(a.channels) < maxChannels)
}

func (a *allocation) permit(address netip.Addr) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.permissions[address] = true
}

func (a *allocation) revoke(address netip.Addr) {
	a.forget(func(other netip.Addr) bool { return other == address })
}

// forget ends permissions. A peer with a channel stays known, since a channel outlives its permission.
func (a *allocation) forget(matches func(netip.Addr) bool) {
	var links []*peer
	a.mu.Lock()
	for address := range a.permissions {
		if matches(address) {
			delete(a.permissions, address)
		}
	}
	for address, p := range a.peers {
		if !matches(address.Addr()) {
			continue
		} else if p.channel.Load() == 0 {
			delete(a.peers, address)
		}
		if p.isMedia {
			links = append(links, p)
		}
	}
	a.mu.Unlock()
	for _, link := range links {
		a.server.config.Media.Forget(link)
	}
}

func (a *allocation) bind(channel uint16, address netip.AddrPort) {
	fresh := a.newPeer(address)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.peers[address] == nil {
		a.peers[address] = fresh
	}
	a.channels[channel] = a.peers[address]
	a.channels[channel].channel.Store(uint32(channel))
}

func (a *allocation) unbind(channel uint16) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if p := a.channels[channel]; p != nil {
		p.channel.Store(0)
		delete(a.channels, channel)
		if !a.permissions[p.address.Addr()] {
			delete(a.peers, p.address)
		}
	}
}

func (a *allocation) peerOfChannel(channel uint16) *peer {
	a.mu.RLock()
	defer a.mu.RUnlock()
	if p := a.channels[channel]; p != nil && a.permissions[p.address.Addr()] {
		return p
	}
	return nil
}

func (a *allocation) find(address netip.AddrPort) (known *peer, permitted bool) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return a.peers[address], a.permissions[address.Addr()]
}

// permittedPeer returns nil without a permission, or if there is no room for another peer.
func (a *allocation) permittedPeer(address netip.AddrPort) *peer {
	if known, permitted := a.find(address); !permitted {
		return nil
	} else if known != nil {
		return known
	}
	fresh := a.newPeer(address)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.peers[address] == nil && a.permissions[address.Addr()] && len(a.peers) < maxPeers {
		a.peers[address] = fresh
	}
	return a.peers[address]
}

// receive takes what a peer has sent to the relay.
func (a *allocation) receive(out *outbox, from netip.AddrPort, payload []byte) {
	switch known, permitted := a.find(from); {
	case !permitted:
		a.server.count(noPermission)
	case known != nil:
		a.deliver(out, from, uint16(known.channel.Load()), payload)
	default:
		a.deliver(out, from, 0, payload)
	}
}

func (a *allocation) deliver(out *outbox, from netip.AddrPort, channel uint16, payload []byte) {
	if len(payload) > maxPayload {
		a.server.count(tooLarge)
		return
	}
	out.countRelayed(payload)
	if room := out.room(a.client); channel != 0 {
		out.sendData(a.client, append(appendHeader(room, channel, len(payload)), payload...))
	} else {
		out.sendData(a.client, dataIndication(room, from, payload))
	}
}
