package turnserver

import (
	"net/netip"
	"sync/atomic"
)

// reason is why a request was refused or a packet dropped. docs/turn.md explains each.
type reason int

const (
	malformed reason = iota
	requestFlood
	wrongCredentials
	expiredCredentials
	addressQuota
	totalQuota
	noPort
	deniedPeer
	tooManyPeers
	noAllocation
	noPermission
	tooLarge
	tcpBacklog
	tcpIdle
	sendFailed
	reasons
)

func (r reason) String() string {
	return [reasons]string{
		"malformed", "request_flood", "wrong_credentials", "expired_credentials", "address_quota", "total_quota", "no_port", "denied_peer",
		"too_many_peers", "no_allocation", "no_permission", "too_large", "tcp_backlog", "tcp_idle", "send_failed",
	}[r]
}

type counters struct {
	allocated, packets, bytes atomic.Uint64
	refused                   [reasons]atomic.Uint64
	lastDenied                atomic.Pointer[netip.Addr]
}

func (s *Server) count(why reason) { s.counters.refused[why].Add(1) }

// Status is how a Server is doing.
type Status struct {
	// Listen is "off" if the server has no port of its own.
	Listen string `json:"listen"`
	// Addresses are those that a relay can have. Problem says why a wanted one is missing.
	Addresses   []netip.Addr `json:"addresses"`
	Problem     string       `json:"problem,omitzero"`
	Allocations int          `json:"allocations"`

	// The rest counts from the start. Packets and Bytes are the relayed ones, in both directions.
	Allocated uint64            `json:"allocated"`
	Packets   uint64            `json:"packets"`
	Bytes     uint64            `json:"bytes"`
	Refused   map[string]uint64 `json:"refused"`
	// LastDenied is the latest peer that a relay was not allowed to reach.
	LastDenied *netip.Addr `json:"last_denied,omitzero"`
}

// Status returns the current one.
func (s *Server) Status() Status {
	c := &s.counters
	status := Status{Listen: "off", Allocated: c.allocated.Load(), Packets: c.packets.Load(), Bytes: c.bytes.Load(), Refused: map[string]uint64{}}
	status.LastDenied = c.lastDenied.Load()
	if s.config.Listen.IsValid() {
		status.Listen = s.config.Listen.String()
	}
	for _, address := range s.addresses() {
		status.Addresses = append(status.Addresses, address.Addr())
	}
	if s.finder != nil {
		status.Problem = s.finder.Problem()
	}
	for why := range reasons {
		status.Refused[why.String()] = c.refused[why].Load()
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	status.Allocations = len(s.allocations)
	return status
}
