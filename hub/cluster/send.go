package cluster

import (
	"slices"
	"time"
)

const (
	tick = 250 * time.Millisecond
	// A NATS message costs as much as dozens of entries, so a busy sender lets them gather.
	busyEntries = 16
	busyWindow  = 100 * time.Millisecond
	gatherPause = time.Millisecond
	// Room for the envelope and the subjects within NATS's limit.
	envelopeRoom = 128

	maxIdleBuffer = 4 << 10
)

// sendLoop publishes what waits. Whatever gathers while it is busy goes into one packet.
func (n *node) sendLoop() {
	var body, message []byte
	since, sent := time.Now(), 0
	for serial := uint64(0); ; {
		select {
		case <-n.wake:
		case <-n.ctx.Done():
			return
		}
		if sent >= busyEntries && time.Since(since) < busyWindow {
			n.awaitMore()
		} else if time.Since(since) >= busyWindow {
			since, sent = time.Now(), 0
		}
		for _, id := range n.Peers() {
			p, due := n.nextPacket(id)
			if !due {
				continue
			}
			body = p.append(body[:0])
			serial, sent = serial+1, sent+len(p.entries)
			message = n.publish(id, serial, body, message)
			if cap(body) > 4*maxPacketBytes || (sent == 0 && cap(body) > maxIdleBuffer) {
				body, message = nil, nil
			}
		}
	}
}

// awaitMore pauses, unless somebody waits for what is queued.
func (n *node) awaitMore() {
	select {
	case <-n.hurry:
	case <-time.After(gatherPause):
	}
}

func (n *node) nextPacket(id string) (next packet, due bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	p := n.peers[id]
	if p == nil || p.left || n.busSince.IsZero() {
		return next, false
	}
	next = packet{flags: p.flags, ackStream: p.inStream, ack: p.applied, settled: p.recent[0]}
	if !p.packetDue && (p.mute || p.out.sent == p.out.last()) {
		return next, false
	}
	p.out.fill(&next)
	if len(p.syncs) > 0 {
		next.flags |= flagWantAck
	}
	if n.buried[id] {
		next.flags |= flagBuried
	}
	if n.store.leased.Load() {
		next.flags |= flagLeased
	}
	due = p.packetDue || len(next.entries) > 0
	p.flags, p.packetDue = 0, false
	if len(next.entries) > 0 && p.out.sent < p.out.last() {
		signal(n.wake)
		signal(n.hurry)
	}
	return next, due
}

// publish ignores failures: the receiver sees the gap, and asks again.
func (n *node) publish(to string, serial uint64, body, buffer []byte) []byte {
	size := max(int(n.bus.MaxPayload())-envelopeRoom, envelopeRoom)
	e := envelope{kind: packetStream, from: n.id, serial: serial, parts: uint64((len(body) + size - 1) / size)}
	for part := range slices.Chunk(body, size) {
		buffer = append(e.append(buffer[:0]), part...)
		_ = n.bus.PublishRequest(n.inbox(to), n.bounces(to), buffer)
		e.part++
	}
	return buffer
}

func (n *node) announce(kind uint64) {
	_ = n.bus.Publish(everyone(n.config.Name), envelope{kind: kind, from: n.id}.append(nil))
}

// tickLoop sends the heartbeats.
func (n *node) tickLoop() {
	for ok := true; ok; ok = sleep(n.ctx, tick) {
		if !n.store.hasLeft() {
			n.announce(packetPresence)
		}
		n.mu.Lock()
		for _, p := range n.peers {
			// What was applied two ticks ago has reached the clients, for all a crash can tell.
			if n.unsettled == 0 {
				p.recent = [3]uint64{p.recent[1], p.recent[2], p.applied}
			}
			p.packetDue = true
			n.releaseIfSilent(p)
		}
		n.mu.Unlock()
		signal(n.wake)
	}
}
