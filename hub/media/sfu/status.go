package sfu

import (
	"net/netip"
	"sync/atomic"
	"time"
)

// Status is how a Server is doing.
type Status struct {
	Listen netip.AddrPort `json:"listen"`
	// Candidates are offered to clients. Problem says why a wanted one is missing.
	Candidates []netip.AddrPort `json:"candidates"`
	Problem    string           `json:"problem,omitzero"`
	// ReadBuffer is how many bytes can wait at each socket.
	ReadBuffer int `json:"read_buffer"`

	Streams     int `json:"streams"`
	Subscribers int `json:"subscribers"`
	// OverTCP counts the streams and subscribers that do not use UDP.
	OverTCP int `json:"over_tcp"`
	// LimitedViewers have a budget for their link, and PausedViewers get no video of some stream because of it.
	LimitedViewers int `json:"limited_viewers"`
	PausedViewers  int `json:"paused_viewers"`
	// BitrateIn and BitrateOut are bits per second.
	BitrateIn  uint64 `json:"bitrate_in"`
	BitrateOut uint64 `json:"bitrate_out"`

	// The rest counts from the start.
	PacketsIn  uint64 `json:"packets_in"`
	PacketsOut uint64 `json:"packets_out"`
	BytesIn    uint64 `json:"bytes_in"`
	BytesOut   uint64 `json:"bytes_out"`
	Connected  uint64 `json:"connected"`
	// UnreachedInARow counts the connections that never reached the port since the last that did.
	UnreachedInARow uint64 `json:"unreached_in_a_row"`
	// Missed counts the video packets that were lost on the way from publishers, and Repaired those that came after all.
	Missed   uint64 `json:"missed"`
	Repaired uint64 `json:"repaired"`
	// LostToViewers counts the packets that viewers have reported as lost, and Resent those that were sent again.
	LostToViewers    uint64 `json:"lost_to_viewers"`
	Resent           uint64 `json:"resent"`
	KeyFrameRequests uint64 `json:"key_frame_requests"`
	// Dropped counts packets, and Ended connections, by reason.
	Dropped map[string]uint64 `json:"dropped"`
	Ended   map[string]uint64 `json:"ended"`
}

// Status returns the current one.
func (s *Server) Status() Status {
	c := &s.stats
	status := Status{
		Listen: s.port.Address, Candidates: s.candidates.Addresses(), Problem: s.candidates.Problem(), ReadBuffer: s.port.ReadBuffer(),
		PacketsIn: c.PacketsIn.Load(), PacketsOut: c.PacketsOut.Load(), BytesIn: c.BytesIn.Load(), BytesOut: c.BytesOut.Load(),
		Connected: c.Connected.Load(), UnreachedInARow: c.UnreachedInARow.Load(), Missed: c.Missed.Load(), Repaired: c.Repaired.Load(),
		LostToViewers: c.LostToViewers.Load(), Resent: c.Resent.Load(), KeyFrameRequests: c.KeyFrameRequests.Load(),
	}
	status.Dropped, status.Ended = c.Reasons()
	for _, p := range *s.publishers.Load() {
		status.Streams++
		status.OverTCP += count(p.conn.IsTCP())
		for sub := range p.audience.all {
			status.Subscribers++
			status.OverTCP += count(sub.conn.IsTCP())
		}
	}
	for _, v := range *s.limited.Load() {
		status.LimitedViewers++
		status.PausedViewers += count(v.isPaused())
	}
	if status.Streams > 0 {
		status.BitrateIn, status.BitrateOut = s.traffic.rateIn.Load(), s.traffic.rateOut.Load()
	}
	return status
}

func count(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// traffic is written by the tick.
type traffic struct {
	measured        time.Time
	in, out         uint64
	rateIn, rateOut atomic.Uint64
}

func (s *Server) measureTraffic(now time.Time) {
	t := &s.traffic
	if elapsed := now.Sub(t.measured); elapsed >= time.Second {
		in, out := s.stats.BytesIn.Load(), s.stats.BytesOut.Load()
		t.rateIn.Store(uint64(float64(8*(in-t.in)) / elapsed.Seconds()))
		t.rateOut.Store(uint64(float64(8*(out-t.out)) / elapsed.Seconds()))
		t.measured, t.in, t.out = now, in, out
	}
}
