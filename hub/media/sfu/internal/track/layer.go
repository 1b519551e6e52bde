package track

import (
	"time"

	"github.com/pion/rtcp"
)

const (
	// MaxLayers is how many simulcast layers of a track are taken.
	MaxLayers = 3
	// TemporalLayers is how many VP8 can have.
	TemporalLayers = 4
)

// Layer receives one encoding of a track.
type Layer struct {
	RID string
	// SSRC and RTX are 0 until they are known.
	SSRC, RTX uint32
	// Report is the publisher's latest.
	Report Report

	highest int64 // It is 0 before the first packet.
	cache   *cache
	gaps    gaps

	// These are for reception reports, as in RFC 3550, appendix A.
	first, received                int64
	expectedBefore, receivedBefore int64
	transit                        uint32
	jitter                         uint32 // It is 16 times the value.

	// These describe the media, which padding is not.
	live         bool
	outrun       time.Duration // Other layers have had media for this long, and this one none.
	width        uint16
	keyTimestamp uint32
	bytes        [TemporalLayers]int
	rates        [TemporalLayers]int
	measured     time.Time
	isMeasured   bool

	wantsKeyFrame bool
}

// unwrap takes the number that is nearest to the highest so far. It starts one cycle up, so that none is 0 or less.
func (l *Layer) unwrap(sequence uint16) int64 {
	if l.highest == 0 {
		return 1<<16 + int64(sequence)
	}
	return l.highest + int64(int16(sequence-uint16(l.highest)))
}

// count is for a packet that has come at the first try, so that the reports show the link's true loss.
func (l *Layer) count(p *Packet, now uint32) {
	transit := now - p.Timestamp
	if l.received == 0 {
		l.first = p.Sequence
	} else if len(p.Payload) > 0 {
		change := int32(transit - l.transit)
		l.jitter += uint32(min(max(change, -change), 1<<20)) - (l.jitter+8)>>4
	}
	l.received++
	if len(p.Payload) > 0 || l.received == 1 {
		l.transit = transit
	}
}

// ReceptionReport returns one if packets have come since the last.
func (l *Layer) ReceptionReport(now time.Time) (_ rtcp.ReceptionReport, due bool) {
	expected := l.highest - l.first + 1
	expectedSince, receivedSince := expected-l.expectedBefore, l.received-l.receivedBefore
	if receivedSince == 0 {
		return rtcp.ReceptionReport{}, false
	}
	l.expectedBefore, l.receivedBefore = expected, l.received
	report := rtcp.ReceptionReport{
		SSRC: l.SSRC, TotalLost: uint32(min(max(expected-l.received, 0), 1<<23-1)), LastSequenceNumber: uint32(l.highest - 1<<16), Jitter: l.jitter >> 4,
	}
	if expectedSince > receivedSince {
		report.FractionLost = uint8((expectedSince - receivedSince) << 8 / expectedSince)
	}
	if !l.Report.Arrival.IsZero() {
		report.LastSenderReport, report.Delay = uint32(l.Report.NTP>>16), uint32(ticks(now.Sub(l.Report.Arrival), 1<<16))
	}
	return report, true
}

// DueRepairs appends the sequence numbers to ask the publisher for now.
func (l *Layer) DueRepairs(list []uint16, now time.Time) []uint16 { return l.gaps.due(list, now) }

// measure updates the bitrates, which follow a change within about 3 s.
func (l *Layer) measure(now time.Time) {
	elapsed := now.Sub(l.measured)
	if l.measured.IsZero() || elapsed < 400*time.Millisecond || (!l.isMeasured && l.bytes == [TemporalLayers]int{}) {
		return
	}
	for i, bytes := range l.bytes {
		rate := int(int64(bytes) * 8 * int64(time.Second) / int64(elapsed))
		if l.isMeasured {
			rate = (4*l.rates[i] + rate) / 5
		}
		l.rates[i], l.bytes[i] = rate, 0
	}
	l.measured, l.isMeasured = now, true
}
