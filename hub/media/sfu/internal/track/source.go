package track

import (
	"cmp"
	"slices"
	"time"

	"switchboard/hub/media/sfu/internal/codec"
)

const (
	// A layer is silent once others have had media for this long without it. If all stop, none is.
	// Senders stop their large layers first, and a small one skips many frames after a key frame, so it gets longer.
	layerSilence, smallLayerSilence = 400 * time.Millisecond, 3 * time.Second
	// Chrome ignores a request for a key frame that follows another within 300 ms.
	keyFramePause = 310 * time.Millisecond
	// A source that sends nothing may be muted, or a screen that stands still and would answer.
	idleKeyFramePause = time.Second
)

// Source is a track that a publisher sends.
type Source struct {
	Layers    []*Layer
	ClockRate int

	parse      codec.Parser
	cacheBytes int
	epoch      time.Time
	lastMedia  time.Time
	askedKey   time.Time
}

// Outcome is what a packet has meant to its source.
type Outcome struct {
	// Fresh is set unless the packet has come before, or too late.
	Fresh bool
	// Missed is how many packets it has shown to be missing, and Repaired whether it was such a one.
	Missed   int
	Repaired bool
	// Changed is set if the layers that flow or their sizes have changed.
	Changed bool
}

// NewSource keeps so many bytes of each layer for resending. Audio has 0, and is not repaired.
func NewSource(layers []*Layer, codecName string, clockRate, cacheBytes int, now time.Time) *Source {
	return &Source{Layers: layers, ClockRate: clockRate, parse: codec.ParserOf(codecName), cacheBytes: cacheBytes, epoch: now}
}

// Receive completes a packet, of which it needs the layer, the arrival and what RTP has.
func (s *Source) Receive(p *Packet, sequence uint16, resent bool) (outcome Outcome) {
	l := s.Layers[p.Layer]
	p.Sequence = l.unwrap(sequence)
	step := p.Sequence - l.highest
	switch {
	case resent && (l.highest == 0 || step > maxGap), step <= -window:
		return outcome
	case !resent:
		l.count(p, uint32(ticks(p.Arrival.Sub(s.epoch), s.ClockRate)))
	}
	if l.cache == nil && s.cacheBytes > 0 {
		l.cache, l.gaps.roundTrip = &cache{ring: make([]byte, s.cacheBytes)}, firstRoundTrip
	}
	if l.cache != nil {
		if l.cache.has(p.Sequence) {
			return outcome
		}
		l.cache.put(p)
		if step <= 0 {
			outcome.Repaired = l.gaps.fill(p.Sequence, resent, p.Arrival)
		} else if step > 1 && l.highest != 0 {
			outcome.Missed = int(step - 1)
			l.gaps.add(l.highest+1, p.Sequence, p.Arrival)
		}
	}
	outcome.Fresh, l.highest = true, max(l.highest, p.Sequence)
	if len(p.Payload) > 0 {
		p.Info, p.Captured = s.parse(p.Payload), l.Report.captured(p.Timestamp, s.ClockRate)
		outcome.Changed = s.noteMedia(l, p)
	}
	return outcome
}

func (s *Source) noteMedia(l *Layer, p *Packet) (changed bool) {
	if !l.live {
		changed, l.live = true, true
		l.measured, l.bytes = p.Arrival, [TemporalLayers]int{}
	}
	// A pause of all layers, as for muting, must not count against the one that happens to come back second.
	step := min(p.Arrival.Sub(s.lastMedia), layerSilence/3)
	s.lastMedia, l.outrun = p.Arrival, 0
	if p.Key {
		l.keyTimestamp = p.Timestamp
	}
	// The key frame that a viewer needs to step up must not make the step look too dear.
	if isAudio := s.cacheBytes == 0; isAudio || p.Timestamp != l.keyTimestamp {
		l.bytes[p.Temporal] += len(p.Payload) + Overhead
	}
	if p.Key {
		changed = changed || p.Width != l.width
		l.width, l.wantsKeyFrame = p.Width, false
	}
	for i, other := range s.Layers {
		if other == l || !other.live {
			continue
		}
		other.outrun += step
		limit := layerSilence
		if cmp.Or(cmp.Compare(other.width, l.width), i-p.Layer) < 0 {
			limit = smallLayerSilence
		}
		if other.outrun > limit {
			changed, other.live, other.wantsKeyFrame = true, false, false
		}
	}
	return changed
}

// Resend completes a packet from the cache. It needs the layer and the sequence number, and appends to the payload.
func (s *Source) Resend(p *Packet) bool {
	if c := s.Layers[p.Layer].cache; c == nil || !c.get(p) {
		return false
	}
	if len(p.Payload) > 0 {
		p.Info = s.parse(p.Payload)
	}
	return true
}

// WantKeyFrame notes a wish until a key frame of the layer comes. A silent layer is never asked, since Chrome would answer on all others.
func (s *Source) WantKeyFrame(layer int) { s.Layers[layer].wantsKeyFrame = s.Layers[layer].live }

// WantsKeyFrame reports whether a layer's key frame has been asked for already.
func (s *Source) WantsKeyFrame(layer int) bool { return s.Layers[layer].wantsKeyFrame }

// DueKeyFrames returns the SSRCs to ask for a key frame now.
func (s *Source) DueKeyFrames(now time.Time) (ssrcs []uint32) {
	pause := keyFramePause
	if s.lastMedia.Before(s.askedKey) {
		pause = idleKeyFramePause
	}
	if now.Sub(s.askedKey) < pause {
		return nil
	}
	for _, l := range s.Layers {
		if l.wantsKeyFrame {
			ssrcs, s.askedKey = append(ssrcs, l.SSRC), now
		}
	}
	return ssrcs
}

// Describe returns the layers that flow, the smallest first. Widths overrule the offer's order.
func (s *Source) Describe(now time.Time) (flows []Flow) {
	for i, l := range s.Layers {
		if l.live {
			l.measure(now)
			flows = append(flows, Flow{Layer: i, Rank: i, Rates: l.rates, IsMeasured: l.isMeasured, Report: l.Report, RepairTime: l.gaps.repairTime(now), width: l.width})
		}
	}
	if slices.ContainsFunc(flows, func(f Flow) bool { return f.width == 0 }) {
		return flows
	}
	ranks := slices.Clone(flows)
	slices.SortStableFunc(flows, func(a, b Flow) int { return int(a.width) - int(b.width) })
	for i := range flows {
		flows[i].Rank = ranks[i].Rank
	}
	return flows
}

// Flow is a layer that has media.
type Flow struct {
	// Layer is its index in the offer, and Rank the substream that selects it.
	Layer, Rank int
	// Rates are the bits per second of each temporal layer.
	Rates      [TemporalLayers]int
	IsMeasured bool // The rates are known.
	Report     Report
	// RepairTime is how long the publisher takes to resend a packet, or 0 if it has not had to lately.
	RepairTime time.Duration
	width      uint16
}

// Rate returns the bits per second up to a temporal layer.
func (f *Flow) Rate(temporal uint8) (sum int) {
	for _, rate := range f.Rates[:temporal+1] {
		sum += rate
	}
	return sum
}

// Pick returns the best flow up to a rank, or else the smallest. It is nil if nothing flows.
func Pick(flows []Flow, rank int) (best *Flow) {
	for i := range flows {
		if best == nil || flows[i].Rank <= rank {
			best = &flows[i]
		}
	}
	return best
}
