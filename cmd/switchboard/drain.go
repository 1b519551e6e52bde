package main

import (
	"time"

	"switchboard/internal/turnserver"
)

// A relay that has carried nothing for this long is in no call.
const relaySilence = 3 * time.Second

// drain is what a node remembers while it waits for its calls to end.
type drain struct {
	announced bool // The log has said that it waits for them.
	relayed   uint64
	relayedAt time.Time
}

// isDrained also waits for the media of sessions that have moved to other nodes.
func (n *node) isDrained() bool {
	d, streams := &n.drain, 0
	if n.hub.Connected() > 0 {
		return false
	}
	if n.sfu != nil {
		streams = n.sfu.Status().Streams
	}
	var relays turnserver.Status
	if n.turn != nil {
		relays = n.turn.Status()
	}
	if relays.Packets != d.relayed && relays.Allocations > 0 {
		d.relayed, d.relayedAt = relays.Packets, time.Now()
	}
	busy := streams > 0 || time.Since(d.relayedAt) < relaySilence
	if busy && !d.announced {
		d.announced = true
		n.log.Info("draining: waiting for calls whose media is on this node", "streams", streams, "relays", relays.Allocations)
	}
	return !busy
}
