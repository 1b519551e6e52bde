package account

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"switchboard/internal/bounded"
	"switchboard/internal/clientaddr"
	"switchboard/internal/clock"
)

const maxCounters = 1 << 16

// attempts counts wrong passwords per network and target, and more leniently
// per network, so that one person's typing locks out neither their office nor,
// from elsewhere, the account's owner.
type attempts struct {
	clock clock.Clock
	seed  maphash.Seed

	mu       sync.Mutex
	counters map[allowance]*rate.Limiter
}

type allowance struct {
	network netip.Prefix
	target  uint64
	burst   int
	refill  time.Duration
}

func newAttempts(c clock.Clock) *attempts {
	return &attempts{clock: c, seed: maphash.MakeSeed(), counters: map[allowance]*rate.Limiter{}}
}

func (a *attempts) allowances(from netip.Addr, target string) [2]allowance {
	network := clientaddr.Network(from)
	return [2]allowance{{network, maphash.String(a.seed, target), 10, time.Minute}, {network, 0, 30, 10 * time.Second}}
}

func (a *attempts) exhausted(from netip.Addr, target string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, key := range a.allowances(from, target) {
		if counter := a.counters[key]; counter != nil && counter.TokensAt(a.clock.Now()) < 1 {
			return true
		}
	}
	return false
}

func (a *attempts) fail(from netip.Addr, target string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, key := range a.allowances(from, target) {
		if a.counters[key] == nil {
			bounded.Store(a.counters, maxCounters, key, rate.NewLimiter(rate.Every(key.refill), key.burst))
		}
		a.counters[key].ReserveN(a.clock.Now(), 1)
	}
}
