package sfu

import (
	"encoding/binary"

	"github.com/pion/rtp"

	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/hub/media/sfu/internal/track"
	"switchboard/hub/media/sfu/internal/transport"
)

// origin is the layer that a packet belongs to.
type origin struct {
	kind   kind
	layer  int
	resent bool
}

func (p *publisher) Expects(header *rtp.Header) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, found := p.originOf(header)
	return found || header.SSRC == 0 // Chrome probes the link under SSRC 0 while it has no video.
}

// originOf also finds the layer that a new SSRC is for: by its rid, or as the one layer of its payload type. It needs p.mu.
func (p *publisher) originOf(header *rtp.Header) (_ origin, found bool) {
	if header.SSRC == 0 {
		return origin{}, false
	}
	for k, in := range p.tracks {
		for i, l := range in.layers() {
			if header.SSRC == l.SSRC || header.SSRC == l.RTX {
				return origin{kind(k), i, header.SSRC != l.SSRC}, true
			}
		}
	}
	for k, in := range p.tracks {
		for i, l := range in.layers() {
			switch {
			case l.SSRC == 0 && header.PayloadType == in.PayloadType && string(extension(header, in.RID)) == l.RID:
				return origin{kind(k), i, false}, true
			case l.RTX == 0 && in.RTX != 0 && header.PayloadType == in.RTX && string(extension(header, in.RepairedRID)) == l.RID:
				return origin{kind(k), i, true}, true
			}
		}
	}
	return origin{}, false
}

func (in *incoming) layers() []*track.Layer {
	if in == nil {
		return nil
	}
	return in.source.Layers
}

func extension(header *rtp.Header, id uint8) []byte {
	if id == 0 {
		return nil
	}
	return header.GetExtension(id)
}

func (p *publisher) HandleRTP(b *transport.Batch, header *rtp.Header, payload []byte, size int) {
	packet := track.Packet{Timestamp: header.Timestamp, Marker: header.Marker, Payload: payload, Arrival: b.Now}
	k, in, outcome := p.receive(b, header, &packet, size)
	if outcome.Changed {
		for s := range p.audience.all {
			s.retarget()
		}
	}
	if outcome.Fresh {
		p.forward(b, k, in, &packet)
	}
}

// receive does what a packet means for the publisher alone.
func (p *publisher) receive(b *transport.Batch, header *rtp.Header, packet *track.Packet, size int) (_ kind, in *incoming, outcome track.Outcome) {
	counters := &p.server.stats
	p.mu.Lock()
	defer p.mu.Unlock()
	from, found := p.originOf(header)
	if !found {
		from.kind = video
	}
	// What is over the limit is not acknowledged either, so that an honest sender slows down.
	if !p.limiters[from.kind].AllowN(b.Now, max(size, leastPacketCost)) {
		counters.Drop(stats.OverBitrate)
		return 0, nil, outcome
	}
	in = p.tracks[from.kind]
	if in == nil {
		return 0, nil, outcome
	}
	if number := extension(header, in.TransportCC); len(number) >= 2 {
		p.arrivals.Record(header.SSRC, binary.BigEndian.Uint16(number), b.Now.Sub(p.epoch).Microseconds())
	}
	if !found {
		return 0, nil, outcome
	}
	sequence, usable := in.unpack(from, header, packet)
	if !usable {
		return 0, nil, outcome
	}
	outcome = in.source.Receive(packet, sequence, from.resent)
	if outcome.Missed > 0 {
		counters.Missed.Add(uint64(outcome.Missed))
		p.requestRepairs(b)
	} else if outcome.Repaired {
		counters.Repaired.Add(1)
	}
	if outcome.Changed {
		p.describe(b.Now)
	}
	return from.kind, in, outcome
}

// unpack learns the layer's SSRC, and takes a retransmission out of its wrapping.
func (in *incoming) unpack(from origin, header *rtp.Header, packet *track.Packet) (sequence uint16, usable bool) {
	l := in.source.Layers[from.layer]
	packet.Layer = from.layer
	if from.resent {
		l.RTX = header.SSRC
		if len(packet.Payload) < 2 || header.PayloadType != in.RTX { // It is padding.
			return 0, false
		}
		sequence, packet.Payload = binary.BigEndian.Uint16(packet.Payload), packet.Payload[2:]
		return sequence, true
	}
	l.SSRC = header.SSRC
	if header.PayloadType != in.PayloadType { // It was not agreed, so it only uses up its number.
		packet.Payload = nil
	}
	if level := extension(header, in.AudioLevel); len(level) > 0 {
		packet.AudioLevel, packet.HasAudioLevel = level[0], true
	}
	return header.SequenceNumber, true
}

// cached appends the payload of a video packet that is still kept.
func (p *publisher) cached(in *incoming, packet *track.Packet) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return in.source.Resend(packet)
}
