package sfu

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/pion/rtcp"

	"switchboard/hub/media/sfu/internal/congestion"
	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/hub/media/sfu/internal/track"
	"switchboard/hub/media/sfu/internal/transport"
)

// receptionReport is what a client's latest report has said of the video.
type receptionReport struct {
	highest uint32
	at      time.Time
	rate    int // So many bits per second have arrived.
}

func (s *subscriber) HandleRTCP(b *transport.Batch, compound []byte) {
	s.eachRTCP(compound, func(header rtcp.Header, packet []byte) {
		if v, report := s.takeFeedback(b, header, packet); v != nil && report.Received+report.Lost > 0 {
			if report.Lost > 0 {
				s.server.stats.LostToViewers.Add(uint64(report.Lost))
			}
			v.observe(b, report)
		}
	})
}

func (s *subscriber) takeFeedback(b *transport.Batch, header rtcp.Header, packet []byte) (_ *viewer, report congestion.Report) {
	s.mu.Lock()
	defer s.mu.Unlock()
	wellFormed := true
	switch {
	case s.link == nil:
	case header.Type == rtcp.TypeTransportSpecificFeedback && header.Count == rtcp.FormatTCC:
		var err error
		report, err = s.link.Feedback(b.Now, packet)
		s.hasFeedback, wellFormed = true, !errors.Is(err, congestion.ErrMalformed)
		if errors.Is(err, congestion.ErrExcessive) {
			s.server.stats.Drop(stats.FeedbackFlood)
		} else if report.Received > 0 {
			s.playout.noteRoundTrip(b.Now.Sub(report.Sent))
		}
	case header.Type == rtcp.TypeTransportSpecificFeedback && header.Count == rtcp.FormatTLN:
		s.takeNACK(b, packet)
	case header.Type == rtcp.TypePayloadSpecificFeedback && (header.Count == rtcp.FormatPLI || header.Count == rtcp.FormatFIR):
		s.wantsKeyFrame = true
		s.askForKeyFrame(b)
	case header.Type == rtcp.TypeReceiverReport && !s.hasFeedback:
		report, wellFormed = s.takeReport(b.Now, packet)
	}
	if !wellFormed {
		s.server.stats.Drop(stats.Malformed)
		return nil, report
	}
	return s.viewer, report
}

// takeNACK needs s.mu, as do the functions down to review.
func (s *subscriber) takeNACK(b *transport.Batch, packet []byte) {
	const headerSize = 12
	if len(packet) < headerSize || binary.BigEndian.Uint32(packet[8:]) != s.tracks[video].ssrc || !s.canUseRTX() {
		return
	}
	hasCredit := true
	for pairs := packet[headerSize:]; len(pairs) >= 4 && hasCredit; pairs = pairs[4:] {
		pair := rtcp.NackPair{PacketID: binary.BigEndian.Uint16(pairs), LostPackets: rtcp.PacketBitmap(binary.BigEndian.Uint16(pairs[2:]))}
		pair.Range(func(sequence uint16) bool {
			hasCredit = s.resend(b, sequence)
			return hasCredit
		})
	}
}

// takeReport stands in for transport-cc with a client that has none. It shows loss alone, and late.
func (s *subscriber) takeReport(now time.Time, packet []byte) (report congestion.Report, wellFormed bool) {
	var received rtcp.ReceiverReport
	if received.Unmarshal(packet) != nil {
		return report, false
	}
	out, before := &s.tracks[video], s.reported
	i := slices.IndexFunc(received.Reports, func(r rtcp.ReceptionReport) bool { return r.SSRC == out.ssrc })
	if i < 0 || now.Sub(before.at) < feedbackInterval {
		return report, true
	}
	s.reported = receptionReport{highest: received.Reports[i].LastSequenceNumber, at: now}
	if expected := int(uint16(s.reported.highest - before.highest)); !before.at.IsZero() && out.packets > 0 {
		lost := expected * int(received.Reports[i].FractionLost) / 256
		report = congestion.Report{Lost: lost, Received: expected - lost, Sent: before.at}
		s.reported.rate = int(float64(report.Received) * float64(out.bytes/out.packets+track.Overhead) * 8 / now.Sub(before.at).Seconds())
	}
	return report, true
}

func (s *subscriber) askForKeyFrame(b *transport.Batch) {
	out := &s.tracks[video]
	if out.in == nil || s.conn.IsBacklogged() {
		return
	}
	layer := out.forwarder.Target().Layer
	if layer == track.NoLayer {
		s.wantsKeyFrame = false
	} else if s.wantsKeyFrame || out.forwarder.AwaitsKeyFrame() {
		granted := s.publisher.wantKeyFrame(b, out.in, layer, func() bool { return s.keyFrames.AllowN(b.Now, 1) })
		s.wantsKeyFrame = s.wantsKeyFrame && !granted
	}
}

// sendReport passes on the publisher's own pairs of times, on which lip sync rests.
func (s *subscriber) sendReport(b *transport.Batch) {
	var reports []rtcp.Packet
	names := new(rtcp.SourceDescription)
	for k, flows := range s.publisher.flows.Load() {
		out := &s.tracks[k]
		if out.in == nil {
			continue
		}
		layer, offset := out.forwarder.Current()
		i := slices.IndexFunc(flows, func(f track.Flow) bool { return f.Layer == layer && !f.Report.Arrival.IsZero() })
		if i < 0 {
			continue
		}
		ntp, timestamp := flows[i].Report.At(b.Now, out.in.ClockRate)
		reports = append(reports, &rtcp.SenderReport{SSRC: out.ssrc, NTPTime: ntp, RTPTime: timestamp + offset, PacketCount: out.packets, OctetCount: out.bytes})
		names.Chunks = append(names.Chunks, rtcp.NewCNAMESourceDescription(out.ssrc, s.offered.Name).Chunks...)
	}
	if reports != nil {
		s.send(b, append(reports, names)...)
	}
}

// review does what a subscriber is waiting for.
func (s *subscriber) review(b *transport.Batch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.viewer == nil {
		return
	}
	s.askForKeyFrame(b)
	if !due(&s.nextReport, b.Now, reportInterval) {
		return
	}
	s.sendReport(b)
	if flow := track.Pick(s.publisher.flows.Load()[video], min(s.selected.rank, s.allowed.rank)); flow != nil {
		s.playout.update(flow)
	}
}
