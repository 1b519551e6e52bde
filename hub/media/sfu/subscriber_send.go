package sfu

import (
	"encoding/binary"

	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/hub/media/sfu/internal/track"
	"switchboard/hub/media/sfu/internal/transport"
)

const (
	// Each byte of video earns half a byte of resending, up to this much. A flood of NACKs gets no more.
	maxResendCredit = 256 << 10
	// Looking for a packet costs this much credit, even if it is not there.
	lookupCost = 32

	maxPadding = 255
	paddingBit = 0x20
)

// forward is the path of every packet.
func (s *subscriber) forward(b *transport.Batch, k kind, in *incoming, p *track.Packet) {
	s.mu.Lock()
	defer s.mu.Unlock()
	out := &s.tracks[k]
	if out.in != in || out.accepted == nil {
		return
	}
	if k == video && s.conn.IsBacklogged() {
		if out.forwarder.Target().Layer == p.Layer {
			s.server.stats.Drop(stats.TCPBacklog)
		}
		out.forwarder.Interrupt()
		return
	}
	rewrite, wanted := out.forwarder.Forward(p)
	if !wanted {
		return
	}
	header := rtpHeader{out.accepted.PayloadType, p.Marker && !rewrite.Filler, rewrite.Sequence, rewrite.Timestamp, out.ssrc}
	packet := s.begin(b, out, header, p, len(p.Payload))
	if rewrite.Filler {
		packet = pad(packet, 1)
	} else {
		packet = appendPayload(packet, p, rewrite)
		out.bytes += uint32(len(p.Payload))
	}
	out.packets++
	if k == video {
		s.playout.sent++
		s.resendCredit = min(s.resendCredit+len(packet)/2, maxResendCredit)
	}
	s.conn.SendRTP(b, packet)
}

type rtpHeader struct {
	payloadType     uint8
	marker          bool
	sequence        uint16
	timestamp, ssrc uint32
}

// begin writes a header with our extensions, and counts the packet. The caller holds s.mu, as for the rest of this file.
func (s *subscriber) begin(b *transport.Batch, out *outgoing, h rtpHeader, p *track.Packet, payloadSize int) []byte {
	const version, extensionBit, markerBit, fixedSize = 0x80, 0x10, 0x80, 12
	packet := append(b.Buffer(), version, h.payloadType)
	if h.marker {
		packet[1] |= markerBit
	}
	packet = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(packet, h.sequence), h.timestamp), h.ssrc)
	packet = append(packet, 0xbe, 0xde, 0, 0) // RFC 8285, in the form with one byte
	size := payloadSize + track.Overhead
	s.sentBytes += size
	if id := out.accepted.TransportCC; id != 0 && s.link != nil {
		packet = binary.BigEndian.AppendUint16(append(packet, id<<4|1), s.link.Send(b.Now, size))
	}
	if id := out.accepted.AudioLevel; id != 0 && p != nil && p.HasAudioLevel {
		packet = append(packet, id<<4, p.AudioLevel)
	}
	if out == &s.tracks[video] {
		packet = s.playout.appendTo(packet, out.accepted.PlayoutDelay)
	}
	if len(packet) == fixedSize+4 {
		return packet[:fixedSize]
	}
	for len(packet)%4 != 0 {
		packet = append(packet, 0)
	}
	packet[0] |= extensionBit
	packet[fixedSize+3] = byte((len(packet) - fixedSize - 4) / 4)
	return packet
}

func appendPayload(packet []byte, p *track.Packet, rewrite track.Rewrite) []byte {
	start := len(packet)
	packet = append(packet, p.Payload...)
	p.Renumber(packet[start:], rewrite.Pictures, rewrite.Bases)
	return packet
}

func pad(packet []byte, size int) []byte {
	packet[0] |= paddingBit
	end := len(packet) + size
	clear(packet[len(packet):end])
	return append(packet[:end-1], byte(size))
}

// canUseRTX is false for a client without it. Resending under the old number would reuse a nonce, so such a one gets key frames.
func (s *subscriber) canUseRTX() bool {
	accepted := s.tracks[video].accepted
	return accepted != nil && accepted.RTX != 0 && !s.conn.IsBacklogged()
}

func (s *subscriber) nextRTX(timestamp uint32, marker bool) rtpHeader {
	s.rtxSequence++
	return rtpHeader{s.tracks[video].accepted.RTX, marker, s.rtxSequence, timestamp, s.offered.Video.RTX}
}

// resend reports whether there was credit for it.
func (s *subscriber) resend(b *transport.Batch, sequence uint16) bool {
	if s.resendCredit <= 0 {
		s.server.stats.Drop(stats.ResendLimit)
		return false
	}
	s.resendCredit -= lookupCost
	s.playout.requested++
	out := &s.tracks[video]
	layer, original, found := out.forwarder.Origin(sequence)
	p := track.Packet{Layer: layer, Sequence: original, Payload: b.Scratch()}
	if !found || !s.publisher.cached(out.in, &p) { // If it is missing here too, it is forwarded when it comes.
		return true
	}
	rewrite, found := out.forwarder.Repeat(&p)
	if !found {
		return true
	}
	packet := s.begin(b, out, s.nextRTX(rewrite.Timestamp, p.Marker && !rewrite.Filler), nil, len(p.Payload))
	packet = binary.BigEndian.AppendUint16(packet, sequence) // RFC 4588
	if !rewrite.Filler {
		packet = appendPayload(packet, &p, rewrite)
	}
	s.resendCredit -= len(packet)
	s.server.stats.Resent.Add(1)
	s.conn.SendRTP(b, packet)
	return true
}

// sendPadding takes s.mu, and reports whether this connection can carry a probe.
func (s *subscriber) sendPadding(b *transport.Batch, bytes int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	out := &s.tracks[video]
	if !s.canUseRTX() || out.accepted.TransportCC == 0 {
		return false
	}
	for ; bytes >= maxPadding+track.Overhead; bytes -= maxPadding + track.Overhead {
		s.conn.SendRTP(b, pad(s.begin(b, out, s.nextRTX(out.forwarder.Timestamp(), false), nil, maxPadding), maxPadding))
	}
	return true
}
