// Package turnserver is a STUN and TURN server for credentials of the TURN REST scheme.
//
// pion/turn answers the requests, and keeps the lifetimes of allocations, permissions and channels.
// The sockets and the relayed data are handled here, in batches and without allocating.
//
// The order of locks is engine.mu, pion's own, then Server.mu or allocation.mu, which are never held together.
package turnserver

import (
	"cmp"
	"context"
	"crypto/rand"
	"log/slog"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"

	"switchboard/internal/candidates"
	"switchboard/internal/clock"
	"switchboard/internal/logs"
	"switchboard/internal/socket"
	"switchboard/internal/turn"
	"switchboard/internal/udp"
)

// Config is what a Server needs. A zero number stands for the default.
type Config struct {
	// Listen is the address for UDP, if it is valid. Listener, unless nil, takes TURN over TCP, as does ServeConn.
	Listen   netip.AddrPort
	Listener net.Listener
	Secret   string

	// Media is nil unless a media server runs in this process.
	Media turn.Media
	Peers Peers
	// PublicAddresses, HostNames and STUNServer give the address of relays that have sockets, as for the media server.
	PublicAddresses, HostNames []string
	STUNServer                 string
	// FirstPort and LastPort are the range of those sockets.
	FirstPort, LastPort uint16

	Allocations, AllocationsPerAddress int
	// MaxByFiles, unless zero, is how many allocations the limit on open files has room for.
	MaxByFiles int

	Log   *slog.Logger
	Clock clock.Clock // nil for the system's
}

// Server is safe for concurrent use.
type Server struct {
	config   Config
	log      *slog.Logger
	sockets  []*udp.Socket
	loops    []*loop
	finder   *candidates.Finder // nil unless relays have sockets
	engine   *engine
	quota    quota
	limits   requestLimits
	realmKey string
	own      ownAddresses
	counters counters
	backlog  atomic.Int64 // of all streams

	buffers  socket.Buffers
	outboxes sync.Pool
	ctx      context.Context
	stop     context.CancelFunc
	running  sync.WaitGroup

	mu          sync.RWMutex
	allocations map[flow]*allocation
	named       map[net.Addr]*allocation // by the name that pion knows
	relays      map[uint16]*relay        // by port
	held        map[netip.Prefix]int     // allocations by the client's network
	streams     map[*stream]struct{}
	closed      bool
}

// New starts serving.
func New(ctx context.Context, config Config) (*Server, error) {
	config.Clock = clock.OrSystem(config.Clock)
	if !config.Peers.needSockets() {
		config.FirstPort, config.LastPort = 1024, 65535 // They are only numbers.
	}
	s := &Server{
		config: config, log: logs.OrDiscard(config.Log), quota: newQuota(config), limits: newRequestLimits(config.Clock), realmKey: rand.Text(),
		allocations: map[flow]*allocation{}, named: map[net.Addr]*allocation{}, relays: map[uint16]*relay{},
		held: map[netip.Prefix]int{}, streams: map[*stream]struct{}{},
	}
	s.outboxes.New = func() any { return s.newOutbox(s.sockets) }
	s.ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	err := s.listenUDP()
	if err == nil {
		err = s.openLoops()
	}
	if err == nil {
		s.engine, err = startEngine(s)
	}
	if err != nil {
		s.closeSockets()
		return nil, err
	}
	s.findAddresses()
	for _, l := range s.loops {
		s.running.Go(func() { l.Serve(l.out.flush) })
	}
	if config.Listener != nil {
		s.running.Go(s.acceptStreams)
	}
	return s, nil
}

func (s *Server) listenUDP() (err error) {
	if !s.config.Listen.IsValid() {
		return nil
	}
	network := "udp"
	if s.config.Listen.Addr().Is4() {
		network = "udp4"
	}
	s.sockets, err = udp.Listen(s.ctx, network, s.config.Listen, runtime.GOMAXPROCS(0))
	return err
}

func (s *Server) findAddresses() {
	c := s.config
	if !c.Peers.needSockets() {
		s.log.Info("the TURN server is listening", "address", s.Status().Listen, "peers", "only the built-in media server", "allocations", s.quota.total)
		return
	}
	s.finder = &candidates.Finder{
		Listen: cmp.Or(s.config.Listen, netip.AddrPortFrom(netip.IPv6Unspecified(), 0)), Public: c.PublicAddresses, HostNames: c.HostNames,
		STUNServer: c.STUNServer, Owner: "the TURN server", Section: "turn", Log: s.log,
	}
	s.finder.Refresh(s.ctx)
	s.log.Info("the TURN server relays to other peers", "internet", c.Peers.Public, "allowed", c.Peers.Allowed, "denied", c.Peers.Denied, "allocations", s.quota.total)
	s.running.Go(func() { s.finder.Follow(s.ctx) })
}

// addresses are those that a relay can have, the best first. Their ports mean nothing.
func (s *Server) addresses() []netip.AddrPort {
	if s.finder != nil {
		return s.finder.Addresses()
	}
	return s.mediaAddresses()
}

func (s *Server) mediaAddresses() []netip.AddrPort {
	if s.config.Media == nil {
		return nil
	}
	return s.config.Media.Addresses()
}

func (s *Server) closeSockets() {
	s.stop()
	if s.config.Listener != nil {
		_ = s.config.Listener.Close()
	}
	for _, l := range s.loops {
		l.Close()
	}
	for _, shared := range s.sockets {
		shared.Close()
	}
}

// Close ends all allocations and connections.
func (s *Server) Close() {
	s.closeSockets()
	s.engine.close()
	s.mu.Lock()
	s.closed = true
	for stream := range s.streams {
		stream.interrupt()
	}
	s.mu.Unlock()
	s.running.Wait()
}
