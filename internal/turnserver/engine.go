package turnserver

import (
	"encoding/binary"
	"errors"
	"net"
	"slices"
	"sync"

	"github.com/pion/stun/v4"
	pion "github.com/pion/turn/v5"

	"switchboard/internal/logs"
)

var errRefused = errors.New("refused")

// engine makes a function of pion's server: it is the only socket that pion sees, and hands it one request at a time.
// So each of pion's callbacks runs for the current request.
type engine struct {
	net.PacketConn // pion uses only the methods below.
	server         *Server
	requests       chan *request
	answered       chan struct{}

	mu      sync.Mutex
	closed  bool
	names   uint32
	current *request // Only pion's goroutine uses it.
}

func startEngine(s *Server) (*engine, error) {
	e := &engine{server: s, requests: make(chan *request), answered: make(chan struct{})}
	_, err := pion.NewServer(pion.ServerConfig{
		LoggerFactory: logs.SilentPion{},
		PacketConnConfigs: []pion.PacketConnConfig{{
			PacketConn: e, RelayAddressGenerator: e,
			PermissionHandler: func(_ net.Addr, peer net.IP) bool { return s.permits(e.current, peer) },
		}},
		AuthHandler: func(claim *pion.RequestAttributes) (user string, key []byte, known bool) {
			known = s.keyFor(e.current, claim.Username, claim.Realm)
			return claim.Username, e.current.key, known
		},
		QuotaHandler: func(string, string, net.Addr) bool { return s.hasQuota(e.current) },
		EventHandler: e.events(),
	})
	return e, err
}

// events copy pion's state into the allocations, where the data path finds it. Those that delete also come from timers.
func (e *engine) events() pion.EventHandler {
	s := e.server
	return pion.EventHandler{
		OnAuth: func(_, _ net.Addr, _, _, _, _ string, valid bool) {
			if e.current.authenticated = valid; !valid {
				s.refuseCredentials(e.current)
			}
		},
		OnAllocationCreated: func(_, _ net.Addr, _, _, _ string, _ net.Addr, _ int) { s.add(e.current.allocation) },
		OnAllocationDeleted: func(_, name net.Addr, _, _, _ string) { s.withNamed(name, (*allocation).end) },
		OnPermissionCreated: func(_, _ net.Addr, _, _, _ string, _ net.Addr, peer net.IP) {
			e.current.allocation.permit(addressOf(peer))
		},
		OnPermissionDeleted: func(_, name net.Addr, _, _, _ string, _ net.Addr, peer net.IP) {
			s.withNamed(name, func(a *allocation) { a.revoke(addressOf(peer)) })
		},
		OnChannelCreated: func(_, _ net.Addr, _, _, _ string, _, peer net.Addr, number uint16) {
			e.current.allocation.bind(number, peer.(*net.UDPAddr).AddrPort())
		},
		OnChannelDeleted: func(_, name net.Addr, _, _, _ string, _, _ net.Addr, number uint16) {
			s.withNamed(name, func(a *allocation) { a.unbind(number) })
		},
	}
}

// handle returns when pion is done with the request.
func (e *engine) handle(r *request) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return
	}
	if r.allocation = e.server.allocationOf(r.flow); r.allocation == nil {
		r.allocation, r.isNew = &allocation{server: e.server, client: r.client, name: e.newName()}, true
	}
	e.requests <- r
	<-e.answered
}

// newName returns what pion takes for the server's end of a flow. A name for each allocation keeps apart
// TCP and UDP from one port, and an allocation from the one before it. Its family is the default for the relay.
func (e *engine) newName() *net.UDPAddr {
	e.names++
	ip := net.IP{0xfd, 15: 0}
	if addresses := e.server.addresses(); len(addresses) == 0 || addresses[0].Addr().Is4() {
		ip = net.IP{10, 3: 0}
	}
	binary.BigEndian.PutUint16(ip[2:], uint16(e.names>>16))
	return &net.UDPAddr{IP: ip, Port: int(uint16(e.names))}
}

// close makes pion close all relays.
func (e *engine) close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.closed {
		e.closed = true
		close(e.requests)
	}
}

// ReadFrom implements net.PacketConn. That pion reads again shows that it has answered.
func (e *engine) ReadFrom(buffer []byte) (int, net.Addr, error) {
	if e.current != nil {
		e.answered <- struct{}{}
	}
	if e.current = <-e.requests; e.current == nil {
		return 0, nil, net.ErrClosed
	}
	return copy(buffer, e.current.message.Raw), net.UDPAddrFromAddrPort(e.current.Remote), nil
}

// WriteTo implements net.PacketConn.
func (e *engine) WriteTo(reply []byte, _ net.Addr) (int, error) {
	e.current.reply = slices.Clone(reply)
	return len(reply), nil
}

// LocalAddr implements net.PacketConn.
func (e *engine) LocalAddr() net.Addr { return e.current.allocation.name }

// Validate implements pion.RelayAddressGenerator.
func (*engine) Validate() error { return nil }

// AllocatePacketConn implements pion.RelayAddressGenerator. For an even port, pion first opens a relay only to close it.
func (e *engine) AllocatePacketConn(wanted pion.AllocateListenerConfig) (net.PacketConn, net.Addr, error) {
	s, a := e.server, e.current.allocation
	if !e.current.isNew { // The client's last allocation is just ending.
		e.current.refusal = stun.CodeAllocMismatch
		return nil, nil, errRefused
	}
	address, found := s.relayAddress(wanted.Network == "udp4")
	if !found {
		e.current.refusal = stun.CodeAddrFamilyNotSupported
		return nil, nil, errRefused
	}
	r, err := s.openRelay(address, wanted.RequestedPort, e.current.loop)
	if err != nil {
		s.count(noPort)
		s.log.Warn("the TURN server cannot open a relay", "problem", err, "cure", "widen [turn] relayports, or raise the limit on open files")
		return nil, nil, err
	}
	a.relay = r
	return r, net.UDPAddrFromAddrPort(r.address), nil
}

// AllocateListener implements pion.RelayAddressGenerator. WebRTC has no use for relays over TCP.
func (e *engine) AllocateListener(pion.AllocateListenerConfig) (net.Listener, net.Addr, error) {
	e.current.refusal = stun.CodeUnsupportedTransProto
	return nil, nil, errRefused
}

// AllocateConn implements pion.RelayAddressGenerator.
func (*engine) AllocateConn(pion.AllocateConnConfig) (net.Conn, error) { return nil, errRefused }
