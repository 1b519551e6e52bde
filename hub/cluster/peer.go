package cluster

import (
	"context"
	"maps"
	"slices"
	"time"

	"switchboard/internal/clock"
	"switchboard/internal/mesh"
)

// The copy of a node's state is stale if it is not known to be newer than this. All nodes must agree on the value.
// A stale copy causes work, so the value is above the delays of a cluster that is merely busy.
const staleAfter = 2 * time.Second

// peer is another node. Its fields are guarded by node.mu.
type peer struct {
	id           string
	heard        time.Time // It was last heard over NATS then, or else last renewed its lease.
	answersSince time.Time // It has been responsive since then.
	known        bool      // It has been heard over NATS.
	mute         bool      // NATS says that it does not listen, or it has said goodbye.
	left         bool
	currentAsOf  time.Time // All that it had sent by then has been applied here.

	out       stream
	rewound   time.Time
	flags     uint64 // These go into the next packet.
	packetDue bool
	syncs     []syncWait // They are in the order of their positions.

	in               inbound
	journal          journalWriter
	committedJournal journalWriter // The journal was like this before the last commit.
	recovery         recovery
	lease            leaseWatch
}

type syncWait struct {
	position uint64
	done     chan struct{}
}

// peerFor needs n.mu, as do all functions down to releaseIfSilent.
func (n *node) peerFor(id string) *peer {
	if p := n.peers[id]; p != nil {
		return p
	}
	p := &peer{id: id, packetDue: true, out: newStream(n.config.BufferBytes)}
	// The node may have had clients since the leases were last read, and they may have missed these.
	for _, entry := range n.history.entries[n.history.search(n.lastSeq, n.health.committed.Add(-staleAfter)):] {
		if entry.routed {
			p.out.add(entry)
		}
	}
	ctx, cancel := context.WithCancel(n.ctx)
	p.in.wake, p.in.stop = make(chan struct{}, 1), cancel
	n.spawn(func() { n.applyLoop(ctx, p) })
	n.peers[id] = p
	n.peerIDs = slices.Sorted(maps.Keys(n.peers))
	signal(n.sender.wake)
	return p
}

func (p *peer) isLiving() bool { return p.lease.died.IsZero() && !p.left }

func (p *peer) backlog() int { return int(p.out.bytesAfter(p.out.acked)) }

func (n *node) isStale(p *peer) bool { return n.since(p.currentAsOf) >= staleAfter }

func (n *node) responsive(p *peer) bool {
	return p.known && !p.mute && !n.health.busSince.IsZero() && n.since(p.heard) < n.silence
}

func (p *peer) releaseSyncs(upTo uint64) {
	for len(p.syncs) > 0 && p.syncs[0].position <= upTo {
		close(p.syncs[0].done)
		p.syncs = p.syncs[1:]
	}
}

func (n *node) releaseIfSilent(p *peer) {
	if !n.responsive(p) {
		p.releaseSyncs(p.out.last())
		n.calls.abandon(p.id)
	}
}

func (n *node) Peers() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.peerIDs
}

func (n *node) Peer(id string) mesh.PeerStatus {
	n.mu.Lock()
	defer n.mu.Unlock()
	p := n.peers[id]
	if p == nil {
		return mesh.PeerStatus{}
	}
	status := mesh.PeerStatus{
		Responsive: n.responsive(p), Dead: !p.isLiving(), Lag: n.since(p.currentAsOf),
		Backlog: p.backlog(), Recovered: p.recovery.batches, Settled: p.out.numberBefore(p.out.settled, n.lastSeq),
	}
	if p.currentAsOf.IsZero() { // Its saved state has been read instead.
		status.Lag = n.since(p.heard)
	}
	return status
}

// expectsPeer reports whether a node that has just started may yet hear others.
func (n *node) expectsPeer() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	const connectTime = 100 * time.Millisecond
	switch {
	case n.bus == nil:
		return false
	case n.health.busSince.IsZero():
		return n.since(n.started) < connectTime
	case !n.busWorks(n.silence):
		return true
	}
	for _, p := range n.peers {
		if !p.known && !p.mute && p.isLiving() {
			return true
		}
	}
	return false
}

func (n *node) Sync(ctx context.Context) {
	var waits []chan struct{}
	n.mu.Lock()
	for _, p := range n.peers {
		if !n.responsive(p) || p.out.acked == p.out.last() {
			continue
		}
		if len(p.syncs) == 0 || p.syncs[len(p.syncs)-1].position < p.out.last() {
			p.syncs, p.packetDue = append(p.syncs, syncWait{p.out.last(), make(chan struct{})}), true
		}
		waits = append(waits, p.syncs[len(p.syncs)-1].done)
	}
	n.mu.Unlock()
	if len(waits) == 0 {
		return
	}
	signal(n.sender.wake)
	ctx, cancel := clock.WithTimeout(ctx, n.clock, n.silence) // A peer may be heard, and still be far behind.
	defer cancel()
	for _, done := range waits {
		n.wait(ctx, done)
	}
}

func (n *node) Propagate(ctx context.Context) {
	n.mu.Lock()
	started, seq := n.clock.Now(), n.lastSeq
	n.mu.Unlock()
	n.Sync(ctx)
	// A node counts its copy as current only by our acknowledgements. It has had none since we last
	// heard it, and those from now on count only once it has all that we have sent.
	var wait time.Duration
	n.mu.Lock()
	for _, p := range n.peers {
		if p.known && p.isLiving() && p.out.numberBefore(p.out.acked, n.lastSeq) < seq {
			wait = max(wait, staleAfter-max(n.since(started), n.since(p.heard)))
		}
	}
	n.mu.Unlock()
	if wait > 0 {
		n.sleep(ctx, wait)
	}
}
