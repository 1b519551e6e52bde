package cluster

import (
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"switchboard/internal/mesh"
)

// The packets that are under way after a gap all ask for a repeat; one is enough.
const rewindPause = 100 * time.Millisecond

func (n *node) receive(message *nats.Msg, parts reassembly) {
	if id, bounced := strings.CutPrefix(message.Subject, n.bounces("")); bounced {
		n.silenced(id, false)
		return
	}
	e, body, ok := openEnvelope(message.Data)
	switch {
	case !ok:
		n.log.Error("another node's message is unreadable", "cure", "run releases that can work side by side, and keep others off the subjects")
	case e.kind == packetAlone:
		if !n.onceHeard[e.from] {
			n.onceHeard[e.from] = true
			n.log.Error(soloMessage, "node", e.from, "cure", soloCure)
		}
	case e.kind == packetGoodbye:
		n.silenced(e.from, true)
		signal(n.store.urgent)
	case e.from == n.id:
		n.mu.Lock()
		n.ownEcho = time.Now()
		n.mu.Unlock()
	case e.kind == packetPresence:
		n.hear(e.from)
	case e.kind == packetStream:
		p := n.hear(e.from)
		if whole := parts.add(e, body); whole != nil {
			if pk, ok := readPacket(whole); ok {
				n.receivePacket(p, &pk)
			}
		}
	}
}

func (n *node) silenced(id string, left bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if p := n.peers[id]; p != nil {
		p.mute, p.left = true, p.left || left
		n.releaseIfSilent(p)
	}
}

func (n *node) hear(id string) *peer {
	n.mu.Lock()
	defer n.mu.Unlock()
	p := n.peerFor(id)
	if p.left {
		return p
	}
	if !n.responsive(p) {
		n.log.Info("another node is there", "node", id)
		p.out.rewind()
		p.packetDue = true
		signal(n.wake)
	}
	p.heard, p.known, p.mute = time.Now(), true, false
	p.revive()
	return p
}

func (n *node) receivePacket(p *peer, pk *packet) {
	p.applying.Lock()
	defer p.applying.Unlock()
	next := n.position(p, pk)
	if pk.first <= next {
		for i, entry := range pk.entries {
			if pk.first+uint64(i) == next {
				n.apply(p, entry)
				next++
			}
		}
	}

	// After the entries: whoever waits for this acknowledgement expects the answers that came with it.
	n.mu.Lock()
	p.applied, p.leased = next-1, pk.flags&flagLeased != 0
	if pk.first > next {
		p.flags |= flagResend
	}
	if pk.first > next || pk.flags&flagWantAck != 0 {
		p.packetDue = true
		signal(n.hurry)
	}
	introduce := n.acknowledge(p, pk)
	if p.packetDue || p.out.sent < p.out.last() {
		signal(n.wake)
	}
	n.mu.Unlock()
	if introduce {
		n.hub.Introduce(p.id)
	}
}

// position returns the number of the entry that is due, after dealing with a
// stream that is new or has skipped some.
func (n *node) position(p *peer, pk *packet) (next uint64) {
	n.mu.Lock()
	fresh, restarted := pk.stream != p.inStream, p.inStream != 0
	if fresh {
		p.inStream, p.applied, p.recent = pk.stream, 0, [3]uint64{}
	}
	skipped := pk.base > p.applied
	next = max(p.applied, pk.base) + 1
	n.mu.Unlock()

	if fresh && restarted {
		n.hub.Forget(p.id)
	}
	switch {
	case fresh && pk.flags&flagBuried != 0, skipped && pk.flags&flagLostAny != 0:
		n.hub.Missed(nil)
	case skipped && len(pk.lost) > 0:
		n.hub.Missed(pk.lost)
	}
	if fresh {
		n.hub.Introduce(p.id)
	}
	return next
}

func (n *node) apply(p *peer, entry mesh.Entry) {
	purpose := entry.Seq & 1
	entry.Seq >>= 1
	switch {
	case purpose == forCalls:
		n.receiveCall(p.id, entry.Payload)
	case len(entry.Topics) == 0:
		n.hub.Apply(p.id, entry)
	case entry.Seq > p.delivered: // else it has come from the journal
		p.delivered = entry.Seq
		n.hub.Apply(p.id, entry)
	}
}

// acknowledge reports whether the peer has skipped entries, and so needs our
// state anew. The caller holds n.mu.
func (n *node) acknowledge(p *peer, pk *packet) (introduce bool) {
	s := &p.out
	if pk.ackStream != s.id || pk.ack > s.last() {
		return false
	}
	delete(n.buried, p.id)
	// Not while it is still far behind, or the introduction would be dropped too.
	skipped := p.reintroduce || s.acked < s.trimmed
	introduce = skipped && pk.ack >= s.trimmed && s.bytesAfter(pk.ack) < maxInFlight
	p.reintroduce = skipped && !introduce
	s.acked = max(s.acked, pk.ack)
	s.settle(min(pk.settled, pk.ack))
	p.release(s.acked)
	if pk.flags&flagResend != 0 && time.Since(p.rewound) > rewindPause {
		p.rewound = time.Now()
		s.rewind()
	}
	return introduce
}
