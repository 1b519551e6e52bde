package turnserver

import (
	"cmp"

	"switchboard/internal/clientaddr"
)

// A browser allocates once for each of its connections and each URL, so a call of 50 takes 150.
const defaultAllocations, defaultAllocationsPerAddress = 10_000, 1000

// quota is how many allocations there may be.
type quota struct {
	total, each int
	// The last quarter of the total is only for networks that hold at most this many, so that a few cannot take everything.
	light int
	cure  string // It raises the total.
}

// newQuota keeps the total within the ports and the files, since those have no share for each network.
func newQuota(config Config) quota {
	q := quota{total: cmp.Or(config.Allocations, defaultAllocations), each: cmp.Or(config.AllocationsPerAddress, defaultAllocationsPerAddress), cure: "raise [turn] allocations"}
	if ports := int(config.LastPort-config.FirstPort) + 1; ports < q.total {
		q.total, q.cure = ports, "widen [turn] relayports"
	}
	if config.MaxByFiles > 0 && config.MaxByFiles < q.total {
		q.total, q.cure = config.MaxByFiles, "raise the limit on open files"
	}
	q.light = min(q.each, q.total) / 20
	if config.AllocationsPerAddress >= q.total { // The admin wants one network to have them all.
		q.light = q.total
	}
	return q
}

func (s *Server) hasQuota(r *request) bool {
	s.mu.RLock()
	all, own := len(s.allocations), s.held[clientaddr.Network(r.Remote.Addr())]
	s.mu.RUnlock()
	switch q := s.quota; {
	case own >= q.each:
		s.count(addressQuota)
		s.log.Warn("an address has all the TURN allocations that it may have", "address", r.Remote.Addr(), "limit", q.each,
			"cure", "if many people share that address, raise [turn] allocationsperaddress")
	case all >= q.total, all >= q.total-q.total/4 && own > q.light:
		s.count(totalQuota)
		s.log.Warn("the TURN server is running out of allocations", "address", r.Remote.Addr(), "limit", q.total, "cure", q.cure)
	default:
		return true
	}
	return false
}
