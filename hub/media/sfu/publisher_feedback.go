package sfu

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/pion/rtcp"

	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/hub/media/sfu/internal/track"
	"switchboard/hub/media/sfu/internal/transport"
	"switchboard/internal/panics"
)

const (
	feedbackInterval = 100 * time.Millisecond // of transport-cc
	reportInterval   = time.Second            // of sender and receiver reports, and of the bitrate cap
	describeInterval = 500 * time.Millisecond // of the layers' bitrates
	reviewInterval   = 100 * time.Millisecond // of what subscribers wait for

	maxNACKPairs = 200 // in one packet
)

func (p *publisher) HandleRTCP(b *transport.Batch, compound []byte) {
	const senderReportSize = 28
	p.eachRTCP(compound, func(header rtcp.Header, packet []byte) {
		if header.Type == rtcp.TypeSenderReport && len(packet) >= senderReportSize {
			p.noteReport(binary.BigEndian.Uint32(packet[4:]),
				track.Report{NTP: binary.BigEndian.Uint64(packet[8:]), Timestamp: binary.BigEndian.Uint32(packet[16:]), Arrival: b.Now})
		}
	})
}

func (p *publisher) noteReport(ssrc uint32, report track.Report) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, in := range p.tracks {
		for _, l := range in.layers() {
			if l.SSRC == ssrc {
				l.Report = report
			}
		}
	}
}

func (p *publisher) tick(b *transport.Batch) {
	defer panics.Recover(p.server.log, "a stream's reports", func() { p.conn.End(stats.Panicked) })
	if p.sendFeedback(b) {
		for s := range p.audience.all {
			s.review(b)
		}
	}
}

// sendFeedback reports whether the subscribers are due for a review.
func (p *publisher) sendFeedback(b *transport.Batch) (review bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.requestRepairs(b)
	p.requestKeyFrames(b)
	if due(&p.nextFeedback, b.Now, feedbackInterval) && p.arrivals.PacketsHeld() > 0 {
		for _, packet := range p.arrivals.BuildFeedbackPacket() {
			p.send(b, packet)
		}
	}
	if due(&p.nextReport, b.Now, reportInterval) {
		p.sendReport(b)
	}
	if due(&p.nextDescription, b.Now, describeInterval) {
		p.describe(b.Now)
	}
	return due(&p.nextReview, b.Now, reviewInterval)
}

// requestRepairs needs p.mu, as do requestKeyFrames and sendReport.
func (p *publisher) requestRepairs(b *transport.Batch) {
	in := p.tracks[video]
	for _, l := range in.layers() {
		p.sequences = l.DueRepairs(p.sequences[:0], b.Now)
		if len(p.sequences) == 0 || !in.TakesNACK {
			continue
		}
		for pairs := range slices.Chunk(rtcp.NackPairsFromSequenceNumbers(p.sequences), maxNACKPairs) {
			p.send(b, &rtcp.TransportLayerNack{SenderSSRC: p.ssrc, MediaSSRC: l.SSRC, Nacks: pairs})
		}
	}
}

func (p *publisher) requestKeyFrames(b *transport.Batch) {
	in := p.tracks[video]
	if in == nil {
		return
	}
	var requests []rtcp.Packet
	for _, ssrc := range in.source.DueKeyFrames(b.Now) {
		requests = append(requests, &rtcp.PictureLossIndication{SenderSSRC: p.ssrc, MediaSSRC: ssrc})
	}
	if requests != nil {
		p.server.stats.KeyFrameRequests.Add(1)
		p.send(b, requests...)
	}
}

// wantKeyFrame asks for one as soon as the publisher's limit allows. If that is a new wish, it needs the subscriber's allowance.
func (p *publisher) wantKeyFrame(b *transport.Batch, in *incoming, layer int, allowed func() bool) (granted bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if in.source.WantsKeyFrame(layer) {
		return true
	} else if !allowed() {
		return false
	}
	in.source.WantKeyFrame(layer)
	p.requestKeyFrames(b)
	return true
}

func (p *publisher) sendReport(b *transport.Batch) {
	report := &rtcp.ReceiverReport{SSRC: p.ssrc}
	limit := &rtcp.ReceiverEstimatedMaximumBitrate{SenderSSRC: p.ssrc, Bitrate: float32(p.stream.Bitrate)}
	for k, in := range p.tracks {
		for _, l := range in.layers() {
			if reception, flows := l.ReceptionReport(b.Now); flows {
				report.Reports = append(report.Reports, reception)
			}
			if kind(k) == video && l.SSRC != 0 {
				limit.SSRCs = append(limit.SSRCs, l.SSRC)
			}
		}
	}
	packets := []rtcp.Packet{report, rtcp.NewCNAMESourceDescription(p.ssrc, p.conn.Ufrag)}
	if limit.SSRCs != nil {
		packets = append(packets, limit)
	}
	p.send(b, packets...)
}
