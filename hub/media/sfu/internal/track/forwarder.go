package track

import (
	"math"
	"math/rand/v2"
	"time"
)

// NoLayer is the layer of a Target that wants nothing.
const NoLayer = -1

// maxRuns is the length of a Forwarder's history. Dropping every other frame starts 15 runs a second.
const maxRuns = 64

// Target is what a subscriber is to get.
type Target struct {
	Layer    int
	Temporal uint8 // It is the highest.
}

// Rewrite says how a packet goes to a subscriber.
type Rewrite struct {
	Sequence  uint16
	Timestamp uint32
	// Pictures and Bases are added to VP8's counters.
	Pictures uint16
	Bases    uint8
	// Filler is set for a packet that came too late to be left out. It goes as padding, to close its gap.
	Filler bool
}

// offsets map a layer's packets to the subscriber's.
type offsets struct {
	timestamp uint32
	pictures  uint16
	bases     uint8
	temporal  uint8
	layer     int
}

// run is a range of a layer's sequence numbers that the subscriber gets without a break, under the same offsets.
type run struct {
	offsets
	from, to int64 // The range excludes to.
	out      int64 // This is what from becomes.
	until    int64 // Packets from this one on are only fillers.
}

// Forwarder turns a source's layers into one stream for one subscriber. Each packet of the source has at most
// one sequence number in that stream, and each of those stands for one packet.
type Forwarder struct {
	clockRate int
	target    Target
	active    bool
	current   offsets
	highest   int64 // It is of the current layer.
	next      int64

	runs     []run // The oldest is overwritten.
	newest   int
	covered  [MaxLayers]int64 // Each layer's last run ends there.
	extends  bool             // The newest run ends at highest, and has the current offsets.
	dropping bool             // The latest frame is left out.

	// These are of the latest frame, in the subscriber's numbers.
	timestamp uint32
	picture   uint16
	base      uint8
	arrival   time.Time
	captured  time.Duration
	noted     int64 // This is the source's number of that packet.
}

// NewForwarder returns one that has no target.
func NewForwarder(clockRate int) *Forwarder {
	//nolint:gosec // They are no secrets. A low first number keeps a late packet from being taken for a rollover.
	return &Forwarder{
		clockRate: clockRate, target: Target{Layer: NoLayer}, current: offsets{layer: NoLayer},
		next: window + rand.Int64N(1<<14), timestamp: rand.Uint32(), picture: uint16(rand.Uint32()),
	}
}

// Target returns what was set last.
func (f *Forwarder) Target() Target { return f.target }

// SetTarget takes effect where the decoder can follow. Until then the old layer goes on.
func (f *Forwarder) SetTarget(target Target) {
	f.target = target
	if target.Layer == NoLayer {
		f.active = false
	}
}

// Interrupt sends nothing more, repairs included, until the next key frame.
func (f *Forwarder) Interrupt() { f.active, f.runs, f.newest = false, f.runs[:0], 0 }

// Current returns the layer that is being sent and the offset of its timestamps, or NoLayer.
func (f *Forwarder) Current() (layer int, timestampOffset uint32) {
	if !f.active {
		return NoLayer, 0
	}
	return f.current.layer, f.current.timestamp
}

// Timestamp returns that of the latest frame.
func (f *Forwarder) Timestamp() uint32 { return f.timestamp }

// AwaitsKeyFrame reports whether the target needs one.
func (f *Forwarder) AwaitsKeyFrame() bool {
	return f.target.Layer != NoLayer && (!f.active || f.current.layer != f.target.Layer)
}

// Forward takes every packet of the source once, and reports whether the subscriber gets it.
func (f *Forwarder) Forward(p *Packet) (Rewrite, bool) {
	isAhead := p.Layer == f.current.layer && p.Sequence > f.highest
	if isAhead && p.Sequence-f.highest > maxGap {
		f.active = false
	}
	if p.Key && p.Layer == f.target.Layer && f.AwaitsKeyFrame() && (isAhead || (p.Layer != f.current.layer && p.Sequence >= f.covered[p.Layer])) {
		f.switchTo(p)
	} else if !isAhead || !f.active {
		return f.Repeat(p)
	}
	if temporal := f.temporalAt(p); temporal != f.current.temporal {
		f.cover(p.Sequence)
		f.current.temporal, f.extends = temporal, false
	}
	if len(p.Payload) == 0 || p.Temporal > f.current.temporal {
		f.drop(p)
		return Rewrite{}, false
	}
	f.cover(p.Sequence + 1)
	f.dropping = false
	f.noteFrame(p)
	return f.runs[f.newest].rewrite(p), true
}

// switchTo goes on from the latest frame, by the time that has passed at the publisher.
func (f *Forwarder) switchTo(p *Packet) {
	for i := range f.runs { // A frame that is still missing after that one would collide with the new frames.
		if r := &f.runs[i]; r.layer == f.current.layer {
			r.until = min(r.until, f.noted+1)
		}
	}
	if p.Layer != f.current.layer {
		elapsed := p.Arrival.Sub(f.arrival)
		if exact := p.Captured - f.captured; f.captured != 0 && p.Captured != 0 && (exact-elapsed).Abs() < time.Second {
			elapsed = exact
		}
		f.current.timestamp = f.timestamp + uint32(max(1, ticks(min(elapsed, time.Hour), f.clockRate))) - p.Timestamp
	}
	f.current.layer, f.current.pictures, f.current.bases = p.Layer, f.picture+1-p.PictureID, f.base+1-p.BaseIndex
	f.active, f.extends, f.highest = true, false, p.Sequence-1
}

// temporalAt drops layers at any frame's start, and adds one at a frame that needs none of those left out.
func (f *Forwarder) temporalAt(p *Packet) uint8 {
	current, wanted := f.current.temporal, f.target.Temporal
	switch {
	case p.Key, p.Start && wanted < current:
		return wanted
	case p.Start && p.Sync && p.Temporal == current+1 && wanted > current:
		return p.Temporal
	}
	return current
}

// drop closes the gap that a packet would leave. Those that are missing before it keep their numbers, since they may be needed.
func (f *Forwarder) drop(p *Packet) {
	isMedia := len(p.Payload) > 0
	sameFrame := isMedia && f.dropping && p.Timestamp+f.current.timestamp == f.timestamp
	if !sameFrame {
		f.cover(p.Sequence)
	}
	f.highest, f.extends = p.Sequence, false
	if isMedia && !sameFrame {
		f.current.pictures--
		f.dropping = true
		f.noteFrame(p)
	}
}

func (f *Forwarder) noteFrame(p *Packet) {
	f.timestamp, f.picture, f.base = p.Timestamp+f.current.timestamp, p.PictureID+f.current.pictures, p.BaseIndex+f.current.bases
	f.arrival, f.captured, f.noted = p.Arrival, p.Captured, p.Sequence
}

// cover gives numbers to the current layer's packets before end.
func (f *Forwarder) cover(end int64) {
	from := f.highest + 1
	if from == end {
		return
	}
	if !f.extends {
		if len(f.runs) < maxRuns {
			f.runs, f.newest = append(f.runs, run{}), len(f.runs)
		} else {
			f.newest = (f.newest + 1) % maxRuns
		}
		f.runs[f.newest] = run{offsets: f.current, from: from, out: f.next, until: math.MaxInt64}
	}
	f.runs[f.newest].to, f.extends = end, true
	f.highest, f.next, f.covered[f.current.layer] = end-1, f.next+end-from, end
}

// Repeat is for a packet that is late, or is sent again.
func (f *Forwarder) Repeat(p *Packet) (Rewrite, bool) {
	r := f.find(p)
	if r == nil || f.next-(r.out+p.Sequence-r.from) >= window {
		return Rewrite{}, false
	}
	return r.rewrite(p), true
}

func (f *Forwarder) find(p *Packet) *run {
	if p.Sequence >= f.covered[p.Layer] { // This spares most packets of the other layers the search.
		return nil
	}
	for age := range f.runs {
		r := &f.runs[(f.newest-age+len(f.runs))%len(f.runs)]
		if r.layer == p.Layer && p.Sequence >= r.from {
			if p.Sequence < r.to {
				return r
			}
			return nil
		}
	}
	return nil
}

// Origin returns the packet that the subscriber knows by a sequence number.
func (f *Forwarder) Origin(sequence uint16) (layer int, original int64, found bool) {
	out := f.next - int64(uint16(f.next)-sequence)
	for i := range f.runs {
		if r := &f.runs[i]; out >= r.out && out < r.out+r.to-r.from {
			return r.layer, r.from + out - r.out, true
		}
	}
	return 0, 0, false
}

func (r *run) rewrite(p *Packet) Rewrite {
	return Rewrite{
		Sequence: uint16(r.out + p.Sequence - r.from), Timestamp: p.Timestamp + r.timestamp, Pictures: r.pictures, Bases: r.bases,
		Filler: len(p.Payload) == 0 || p.Temporal > r.temporal || p.Sequence >= r.until,
	}
}
