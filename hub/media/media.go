package media

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"switchboard/hub"
	"switchboard/internal/clock"
	"switchboard/internal/logs"
	"switchboard/internal/metrics"
	"switchboard/signaling"
)

// Settings can change while calls run. A zero number stands for the default.
type Settings struct {
	MaxStreamBitrate, MaxScreenBitrate int
	// Timeout limits each step, and the wait for a publisher.
	Timeout time.Duration
	// AllowedCandidates are exceptions to BlockedCandidates.
	AllowedCandidates, BlockedCandidates []netip.Prefix
	// SubscribeAny lets sessions watch others of their backend without being in one call.
	SubscribeAny bool
}

// Config is what a Service needs.
type Config struct {
	Server   Server
	Settings Settings
	Log      *slog.Logger
	Clock    clock.Clock  // nil for the system's
	Metrics  *metrics.Set // nil for none
}

// Service implements hub.Media.
type Service struct {
	server   Server
	settings atomic.Pointer[Settings]
	log      *slog.Logger
	clock    clock.Clock
	metrics  *metrics.Set
	running  sync.WaitGroup

	mu        sync.Mutex // a leaf
	slots     map[slotKey]*slot
	bySession map[string]map[*slot]struct{}
	counts    map[string]*Counts
	closed    bool

	waitingBytes map[string]int // by sender; under mu
	allowances   allowances     // under mu
}

// Counts are the connections of one kind of stream: those that are open, and all so far.
type Counts struct{ Publishers, Subscribers, PublishersTotal, SubscribersTotal int }

// New returns a Service.
func New(config Config) *Service {
	s := &Service{
		server: config.Server, log: logs.OrDiscard(config.Log), clock: clock.OrSystem(config.Clock), metrics: metrics.OrNew(config.Metrics),
		slots: map[slotKey]*slot{}, bySession: map[string]map[*slot]struct{}{}, counts: map[string]*Counts{camera: {}, screen: {}},
		waitingBytes: map[string]int{}, allowances: allowances{limiters: map[allowanceKey]*rate.Limiter{}},
	}
	s.Configure(config.Settings)
	return s
}

// Configure applies to what is negotiated from now on.
func (s *Service) Configure(settings Settings) {
	settings.MaxStreamBitrate, settings.MaxScreenBitrate = cmp.Or(settings.MaxStreamBitrate, 1<<20), cmp.Or(settings.MaxScreenBitrate, 2<<20)
	settings.Timeout = cmp.Or(settings.Timeout, 10*time.Second)
	s.settings.Store(&settings)
	if filter, ok := s.server.(AddressFilter); ok {
		filter.FilterAddresses(settings.admitsAddress)
	}
}

// Counts returns those of "video" and of "screen".
func (s *Service) Counts() map[string]Counts {
	s.mu.Lock()
	defer s.mu.Unlock()
	return map[string]Counts{camera: *s.counts[camera], screen: *s.counts[screen]}
}

// lowest passes over a wish that is not positive.
func lowest(limit, wish int) int {
	if wish > 0 {
		return min(limit, wish)
	}
	return limit
}

// Bandwidth implements hub.Media.
func (s *Service) Bandwidth(backends signaling.Bandwidth) signaling.Bandwidth {
	settings := s.settings.Load()
	return signaling.Bandwidth{
		MaxStreamBitrate: lowest(settings.MaxStreamBitrate, backends.MaxStreamBitrate),
		MaxScreenBitrate: lowest(settings.MaxScreenBitrate, backends.MaxScreenBitrate),
	}
}

// Drop implements hub.Media.
func (s *Service) Drop(sessionID string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for slot := range s.bySession[sessionID] {
		slot.drop()
	}
}

// Review implements hub.Media.
func (s *Service) Review(owner hub.Caller) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, kind := range []string{camera, screen} {
		if slot := s.slots[slotKey{owner: owner.ID(), kind: kind}]; slot != nil && !mayPublishAll(owner, slot.needs) {
			slot.drop()
		}
	}
}

// Close closes all connections, and waits for that until ctx ends.
func (s *Service) Close(ctx context.Context) {
	s.mu.Lock()
	s.closed = true
	for _, slot := range s.slots {
		slot.drop()
	}
	s.mu.Unlock()
	done := make(chan struct{})
	go func() {
		s.running.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-ctx.Done():
	}
}
