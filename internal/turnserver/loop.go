package turnserver

import (
	"runtime"

	"switchboard/internal/udp"
)

// loop is a goroutine that reads one of the clients' sockets, and the sockets of some relays.
type loop struct {
	*udp.Group
	out *outbox
}

// openLoops makes one for each core.
func (s *Server) openLoops() error {
	for i := range runtime.GOMAXPROCS(0) {
		group, err := udp.NewGroup()
		if err != nil {
			return err
		}
		l := &loop{group, s.newOutbox(s.sockets[i%max(len(s.sockets), 1):])}
		l.out.loop, s.loops = l, append(s.loops, l)
		if i >= len(s.sockets) {
			continue
		}
		err = l.Add(s.sockets[i], func(datagrams []udp.Datagram) {
			for i := range datagrams {
				s.receive(l.out, flow{Route: datagrams[i].Route}, datagrams[i].Data)
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// serveRelay prefers the loop that reads the client's packets, if there is one, so that both directions stay on one core.
func (s *Server) serveRelay(r *relay, l *loop) error {
	if l == nil {
		l = s.loops[int(r.address.Port()/2)%len(s.loops)]
	}
	return l.Add(r.socket, func(datagrams []udp.Datagram) {
		a := r.allocation.Load()
		for i := 0; a != nil && i < len(datagrams); i++ {
			a.receive(l.out, datagrams[i].Remote, datagrams[i].Data)
		}
	})
}
