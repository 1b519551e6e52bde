// Package throttle slows down and then blocks addresses that keep failing to
// prove a secret.
package throttle

import (
	"context"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"switchboard/internal/bounded"
	"switchboard/internal/clientaddr"
	"switchboard/internal/clock"
	"switchboard/internal/metrics"
)

const (
	firstDelay   = 100 * time.Millisecond
	longestDelay = 25 * time.Second
	memory       = 12 * time.Hour
	blockAfter   = 10
	blockWindow  = 30 * time.Minute
	maxNetworks  = 1 << 16
)

// Throttle counts failures of one kind, per IPv4 address or IPv6 /64.
type Throttle struct {
	clock   clock.Clock
	metrics *metrics.Set
	action  string

	mu       sync.Mutex
	failures map[netip.Prefix][]time.Time // the last blockAfter, oldest first
}

// New returns a Throttle that has seen no failure. action is its name in the metrics, which may be nil.
func New(c clock.Clock, counts *metrics.Set, action string) *Throttle {
	return &Throttle{clock: c, metrics: metrics.OrNew(counts), action: action, failures: map[netip.Prefix][]time.Time{}}
}

// Blocked reports whether addr has failed too often to be heard at all.
func (t *Throttle) Blocked(addr netip.Addr) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	times := t.failures[clientaddr.Network(addr)]
	if len(times) < blockAfter || t.clock.Now().Sub(times[0]) >= blockWindow {
		return false
	}
	t.metrics.Blocked.WithLabelValues(t.action).Inc()
	return true
}

// Fail counts a failure, and waits twice as long as for the one before.
func (t *Throttle) Fail(ctx context.Context, addr netip.Addr) {
	count := t.record(clientaddr.Network(addr))
	delay := min(firstDelay<<(count-1), longestDelay)
	t.metrics.Delayed.WithLabelValues(t.action, strconv.FormatInt(delay.Milliseconds(), 10)).Inc()
	clock.Sleep(ctx, t.clock, delay)
}

func (t *Throttle) record(network netip.Prefix) (count int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := t.clock.Now()
	times := slices.DeleteFunc(t.failures[network], func(at time.Time) bool { return now.Sub(at) >= memory })
	if len(times) == blockAfter {
		times = slices.Delete(times, 0, 1)
	}
	bounded.Store(t.failures, maxNetworks, network, append(times, now))
	return len(times) + 1
}
