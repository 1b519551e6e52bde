package hub

import (
	"time"
)

// stamp is a Unix time in microseconds that never runs behind one already seen,
// so it orders an effect after its cause even if clocks differ.
type stamp uint64

func stampOf(t time.Time) stamp { return stamp(t.UnixMicro()) }

func (s stamp) time() time.Time { return time.UnixMicro(int64(s)) }

func (s stamp) minus(d time.Duration) stamp { return stampOf(s.time().Add(-d)) }

func (r *replicator) stamp() stamp {
	if r == nil {
		return 0
	}
	r.witness(stampOf(r.hub.clock.Now()))
	return stamp(r.lastStamp.Add(1))
}

func (r *replicator) witness(seen stamp) {
	for last := r.lastStamp.Load(); last < uint64(seen) && !r.lastStamp.CompareAndSwap(last, uint64(seen)); {
		last = r.lastStamp.Load()
	}
}
