package turnserver

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"switchboard/internal/netguard"
)

// Peers says whom relays reach besides the media server in this process. The zero value allows nobody.
type Peers struct {
	// Public allows the addresses of the internet, but for this machine's own.
	Public bool
	// Allowed are reached on all ports, even if they are private or this machine's. Denied wins over both.
	Allowed, Denied []netip.Prefix
}

func (p Peers) needSockets() bool { return p.Public || len(p.Allowed) > 0 }

// All IPv6 hosts of the internet are in this range, and none of the forms that wrap IPv4 but 6to4, Teredo and ISATAP.
var globalIPv6 = netip.MustParsePrefix("2000::/3")

func isPublic(address netip.Addr) bool {
	return netguard.IsPublic(address) && (address.Is4() || (globalIPv6.Contains(address) && !isISATAP(address)))
}

// isISATAP looks for the interface identifier of RFC 5214, section 6.1.
func isISATAP(address netip.Addr) bool {
	bytes := address.As16()
	return binary.BigEndian.Uint32(bytes[8:])&^0x03000000 == 0x5efe
}

func isAmong(address netip.Addr, networks []netip.Prefix) bool {
	return slices.ContainsFunc(networks, func(network netip.Prefix) bool { return network.Contains(address) })
}

func hasAddress(list []netip.AddrPort, address netip.Addr) bool {
	return slices.ContainsFunc(list, func(one netip.AddrPort) bool { return one.Addr() == address })
}

// mayPermit decides a permission, which names no port. For our own addresses, mayReach then decides each port.
func (s *Server) mayPermit(peer netip.Addr) bool {
	ofRelays, _ := s.relayAddress(peer.Is4())
	return hasAddress(s.mediaAddresses(), peer) || peer == ofRelays || s.mayReach(netip.AddrPortFrom(peer, 1))
}

// mayReach reports whether a relay's socket may send to a peer.
func (s *Server) mayReach(peer netip.AddrPort) bool {
	rules, address := s.config.Peers, peer.Addr()
	switch {
	case address.IsUnspecified(), address.IsMulticast(), address.Is4In6(), isAmong(address, rules.Denied):
		return false
	case isAmong(address, rules.Allowed):
		return peer.Port() != s.config.Listen.Port() || !s.isOwn(address) // A relay must not become a client.
	}
	return rules.Public && isPublic(address) && !s.isOwn(address)
}

func (s *Server) isOwn(address netip.Addr) bool {
	return address.IsLoopback() || hasAddress(s.addresses(), address) || hasAddress(s.mediaAddresses(), address) || s.own.has(address)
}

// ownAddresses are those of all interfaces.
type ownAddresses struct {
	mu   sync.Mutex
	list []netip.Addr
	read time.Time
}

func (o *ownAddresses) has(address netip.Addr) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if time.Since(o.read) > time.Second {
		if networks, err := net.InterfaceAddrs(); err == nil {
			o.list = o.list[:0]
			for _, network := range networks {
				prefix, _ := netip.ParsePrefix(network.String())
				o.list = append(o.list, prefix.Addr())
			}
		}
		o.read = time.Now()
	}
	return slices.Contains(o.list, address)
}
