package cluster

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// peer is another node. Its fields are guarded by node.mu.
type peer struct {
	id    string
	heard time.Time // over NATS, or else the last renewal of its lease
	known bool      // has been heard over NATS
	mute  bool      // NATS says that it does not listen, or it has said goodbye
	left  bool

	out                        stream
	rewound                    time.Time
	journalEnd, journalTrimmed uint64
	flags                      uint64 // for the next packet
	packetDue                  bool
	syncs                      []syncWait // by rising number

	applying      sync.Mutex // held, without node.mu, while its entries are applied
	reloaded      time.Time  // under applying
	delivered     uint64     // the number of its last entry with topics; under applying
	inStream      uint64
	applied       uint64
	recent        [3]uint64 // applied at the last ticks, oldest first
	reintroduce   bool
	loaded        bool      // its saved state has been read
	reported      bool      // as being in Redis only
	leased        bool      // by its own word
	unlisted      time.Time // since when that lease has been missing from this Redis
	reportedRedis bool
	leaseGone     time.Time // since when its lease has been seen missing
	dead          time.Time
	inherited     bool // it had sessions when it died
	cancelBurial  context.CancelFunc
}

type syncWait struct {
	seq  uint64
	done chan struct{}
}

// peerFor needs n.mu, as do responsive, release and releaseIfSilent.
func (n *node) peerFor(id string) *peer {
	p := n.peers[id]
	if p == nil {
		p = &peer{id: id, packetDue: true, out: stream{id: rand.Uint64() | 1}} //nolint:gosec // no secret
		n.peers[id] = p
		n.peerIDs = slices.Sorted(maps.Keys(n.peers))
		signal(n.wake)
	}
	return p
}

func (n *node) responsive(p *peer) bool {
	return p != nil && p.known && !p.mute && !n.busSince.IsZero() && time.Since(p.heard) < n.silence
}

func (p *peer) release(upTo uint64) {
	for len(p.syncs) > 0 && p.syncs[0].seq <= upTo {
		close(p.syncs[0].done)
		p.syncs = p.syncs[1:]
	}
}

func (n *node) releaseIfSilent(p *peer) {
	if !n.responsive(p) {
		p.release(p.out.last())
		n.calls.abandon(p.id)
	}
}

func (n *node) Peers() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.peerIDs
}

func (n *node) Responsive(id string) (bool, time.Time) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if p := n.peers[id]; p != nil {
		return n.responsive(p), p.heard
	}
	return false, time.Now()
}

// expectsPeer reports whether a node that holds a lease may yet be heard.
func (n *node) expectsPeer() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range n.peers {
		if !p.known && !p.mute && p.dead.IsZero() {
			return true
		}
	}
	return false
}

func (n *node) Sync(ctx context.Context) {
	var waits []chan struct{}
	n.mu.Lock()
	for _, p := range n.peers {
		if n.responsive(p) && p.out.acked < p.out.last() {
			wait := syncWait{p.out.last(), make(chan struct{})}
			p.syncs, p.packetDue, waits = append(p.syncs, wait), true, append(waits, wait.done)
		}
	}
	n.mu.Unlock()
	if len(waits) == 0 {
		return
	}
	signal(n.wake)
	signal(n.hurry)
	ctx, cancel := context.WithTimeout(ctx, n.silence) // a peer may be heard, and still be far behind
	defer cancel()
	for _, done := range waits {
		select {
		case <-done:
		case <-ctx.Done():
		case <-n.ctx.Done():
		}
	}
}
