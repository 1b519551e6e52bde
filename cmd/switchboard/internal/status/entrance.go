package status

// collectEntrance covers the parts that stand in for a reverse proxy, a certificate tool and coturn.
func (c collector) collectEntrance(metric func(name, help string, labels ...string) series) {
	connections := c.Gate.Status()
	metric("switchboard_connections", "Connections to the HTTP, HTTPS and TURN ports.")(connections.Open)
	metric("switchboard_idle_connections", "Those for whose client the server waits.")(connections.Waiting)
	closed := metric("switchboard_connections_over_limit_total", "Connections that a limit has closed.", "action")
	closed(int(connections.Refused), "refused")
	closed(int(connections.Evicted), "evicted")
	if c.Certificates != nil {
		expiry := metric("switchboard_certificate_expiry_seconds", "The Unix time at which a certificate from ACME ends, or 0 without one.", "domain")
		for _, s := range c.Certificates.Status() {
			expiry(int(max(s.NotAfter.Unix(), 0)), s.Domain)
		}
	}
	if c.TURN == nil {
		return
	}
	s := c.TURN.Status()
	metric("switchboard_turn_allocations", "Allocations at the built-in TURN server.")(s.Allocations)
	metric("switchboard_turn_allocations_total", "Allocations so far.")(int(s.Allocated))
	metric("switchboard_turn_packets_total", "Relayed packets, in both directions.")(int(s.Packets))
	metric("switchboard_turn_bytes_total", "Their bytes.")(int(s.Bytes))
	refused := metric("switchboard_turn_refused_total", "Requests that were refused, and packets that were dropped.", "reason")
	for reason, count := range s.Refused {
		refused(int(count), reason)
	}
}
