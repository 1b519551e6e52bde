// Package sfu is a media server inside the process: a selective forwarding unit on one port.
//
// A packet is decrypted, rewritten for each subscriber, encrypted and sent by the goroutine that has read it.
// The order of locks is viewer.mu, subscriber.mu, publisher.mu, Server.mu.
package sfu

import (
	"context"
	"log/slog"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"switchboard/hub/media"
	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/hub/media/sfu/internal/transport"
	"switchboard/internal/candidates"
	"switchboard/internal/clock"
	"switchboard/internal/logs"
	"switchboard/internal/panics"
	"switchboard/internal/udp"
)

// BufferSize is what each socket asks of the kernel, and BufferCure lets the kernel grant it.
const (
	BufferSize = udp.BufferSize
	BufferCure = "run sysctl -w net.core.rmem_max=4194304 net.core.wmem_max=4194304 on the host, keep that in /etc/sysctl.d, and restart the server"
)

// One timer serves all repairs, reports and probes.
const tickInterval = 20 * time.Millisecond

// Config is what a Server needs.
type Config struct {
	// Listen is the address for UDP and TCP. "::" stands for all addresses of both families, and port 0 for a free one.
	Listen netip.AddrPort
	// PublicAddresses are the addresses or names at which clients reach that port, each with or without a port of its own.
	PublicAddresses []string
	// Without them, the server offers the addresses of its interfaces. It adds the one that STUNServer sees,
	// or else, if it has no public IPv4 address, those of its own HostNames.
	HostNames  []string
	STUNServer string

	Log   *slog.Logger
	Clock clock.Clock // nil for the system's
}

// Server implements media.Server.
type Server struct {
	log        *slog.Logger
	clock      clock.Clock
	stats      stats.Counters
	port       *transport.Port
	candidates *candidates.Finder
	workers    []*worker
	stop       context.CancelFunc
	running    sync.WaitGroup

	// The tick reads these without a lock. They are replaced under mu.
	publishers atomic.Pointer[[]*publisher]
	limited    atomic.Pointer[[]*viewer]

	traffic traffic

	mu      sync.Mutex
	viewers map[string]*viewer
	timer   clock.Timer // It runs while there are publishers.
}

// New opens the port.
func New(ctx context.Context, config Config) (*Server, error) {
	s := &Server{log: logs.OrDiscard(config.Log), viewers: map[string]*viewer{}}
	s.clock = panics.GuardTimers(clock.OrSystem(config.Clock), s.log)
	s.publishers.Store(new([]*publisher))
	s.limited.Store(new([]*viewer))
	cores := runtime.GOMAXPROCS(0)
	var err error
	s.port, err = transport.Listen(ctx, transport.Config{Address: config.Listen, Loops: cores, Clock: s.clock, Log: s.log, Stats: &s.stats})
	if err != nil {
		return nil, err
	}
	if granted := s.port.ReadBuffer(); granted < BufferSize {
		s.log.Warn("the media port's buffers are small, so a busy moment can lose packets", "bytes", granted, "cure", BufferCure)
	}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.candidates = &candidates.Finder{
		Listen: s.port.Address, Public: config.PublicAddresses, HostNames: config.HostNames, STUNServer: config.STUNServer,
		Owner: "the media server", Section: "mcu", Log: s.log,
	}
	s.candidates.Refresh(ctx)
	s.running.Go(func() { s.candidates.Follow(ctx) })
	for range cores {
		w := newWorker(s)
		s.workers = append(s.workers, w)
		s.running.Go(func() { w.run(ctx) })
	}
	return s, nil
}

// Close ends all connections, and tells their clients.
func (s *Server) Close() {
	s.stop()
	s.port.Close()
	s.running.Wait()
}

// FilterAddresses implements media.AddressFilter.
func (s *Server) FilterAddresses(admits func(netip.Addr) bool) { s.port.Admit(admits) }

// Publish implements media.Server.
func (s *Server) Publish(_ context.Context, stream media.Stream, listener media.Listener) (media.Publisher, error) {
	p := newPublisher(s, stream, listener)
	var err error
	if p.conn, err = s.port.NewConn(p); err != nil {
		return nil, media.ErrUnavailable
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.publishers.Store(with(*s.publishers.Load(), p))
	if s.timer == nil {
		s.timer = s.clock.AfterFunc(tickInterval, s.tick)
	}
	return p, nil
}

func (s *Server) removePublisher(p *publisher) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.publishers.Store(without(*s.publishers.Load(), p))
}

// tick never runs twice at once, since it sets its own timer only when it is done.
func (s *Server) tick() {
	defer s.scheduleTick()
	b := s.port.Batch()
	defer s.port.Flush(b)
	s.port.PollFeedback(b)
	for _, p := range *s.publishers.Load() {
		p.tick(b)
	}
	for _, v := range *s.limited.Load() {
		v.tick(b)
	}
	s.measureTraffic(b.Now)
}

func (s *Server) scheduleTick() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(*s.publishers.Load()) == 0 && len(*s.limited.Load()) == 0 {
		s.timer = nil
	} else {
		s.timer.Reset(tickInterval)
	}
}

// with and without make new lists, since others may be reading the old one.
func with[T any](list []T, item T) *[]T { return new(append(list[:len(list):len(list)], item)) }

func without[T comparable](list []T, item T) *[]T {
	rest := make([]T, 0, len(list))
	for _, other := range list {
		if other != item {
			rest = append(rest, other)
		}
	}
	return &rest
}

// due reports whether a periodic task is to run now, and if so sets its next time.
func due(next *time.Time, now time.Time, period time.Duration) bool {
	if now.Before(*next) {
		return false
	}
	*next = now.Add(period - tickInterval/2) // A tick that is a little early still counts.
	return true
}
