package sfu

import (
	"time"

	"switchboard/hub/media/sfu/internal/track"
)

const (
	// A viewer's video counts as lossy from the first share of packets that it asks for again, and until the second.
	lossyFrom, lossyUntil = 0.015, 0.005
	// A repair comes one round trip after the next packet has shown the gap.
	gapTime = 50 * time.Millisecond
	// More than this would disturb a conversation more than skipped frames do.
	maxPlayoutDelay = 300 * time.Millisecond
	playoutUnit     = 10 * time.Millisecond
)

// playout has a viewer on a lossy path hold its video back until repairs can have come.
// By itself, libwebrtc skips a frame of an upper temporal layer rather than wait for it.
type playout struct {
	sent, requested float64 // They count packets, of which the older fade.
	roundTrip       time.Duration
	delay           time.Duration
	announced       bool // Once a delay has been set, each packet must say what holds.
}

func (p *playout) noteRoundTrip(sample time.Duration) {
	p.roundTrip += (min(sample, time.Second) - p.roundTrip) / 8
}

// update is called each second, with the flow that the viewer gets.
func (p *playout) update(flow *track.Flow) {
	share := p.requested / max(p.sent, 100)
	p.sent, p.requested = 0.8*p.sent, 0.8*p.requested
	wanted := min(gapTime+max(p.roundTrip, flow.RepairTime)*3/2, maxPlayoutDelay)
	switch {
	case share < lossyUntil:
		p.delay = 0
	case (p.delay > 0 || share > lossyFrom) && (wanted-p.delay).Abs() > 2*playoutUnit:
		p.delay, p.announced = wanted, true
	}
}

// appendTo adds the playout-delay extension, with libwebrtc's usual maximum of 10 s.
func (p *playout) appendTo(packet []byte, id uint8) []byte {
	if id == 0 || !p.announced {
		return packet
	}
	limits := uint32(p.delay/playoutUnit)<<12 | uint32(10*time.Second/playoutUnit)
	return append(packet, id<<4|2, byte(limits>>16), byte(limits>>8), byte(limits))
}
