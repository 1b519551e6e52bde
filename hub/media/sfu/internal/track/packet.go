// Package track is the logic of forwarding, without sockets or locks: it receives a publisher's
// layers, and turns them into one unbroken stream for each subscriber.
package track

import (
	"time"

	"switchboard/hub/media/sfu/internal/codec"
)

// Packet is one of a publisher's, decrypted.
type Packet struct {
	codec.Info
	// Layer is the index of its layer in the offer.
	Layer int
	// Sequence does not wrap.
	Sequence  int64
	Timestamp uint32
	Marker    bool
	// Payload is empty for padding.
	Payload []byte
	Arrival time.Time
	// Captured is the time on the publisher's clock, or 0 before its first report.
	Captured time.Duration
	// AudioLevel is the byte of that header extension, if HasAudioLevel is set.
	AudioLevel    byte
	HasAudioLevel bool
}

// Overhead is what IP, UDP and SRTP add to a payload, roughly.
const Overhead = 64

// ticks converts a time to units of an RTP clock.
func ticks(d time.Duration, clockRate int) int64 {
	return int64(d/time.Second)*int64(clockRate) + int64(d%time.Second)*int64(clockRate)/int64(time.Second)
}

// Report ties an RTP timestamp to the publisher's clock.
type Report struct {
	NTP       uint64
	Timestamp uint32
	// Arrival is zero if there has been no report.
	Arrival time.Time
}

// At returns the pair as it would be at a later time.
func (r Report) At(now time.Time, clockRate int) (ntp uint64, timestamp uint32) {
	since := now.Sub(r.Arrival)
	return r.NTP + uint64(since/time.Second)<<32 + uint64(since%time.Second)<<32/uint64(time.Second), r.Timestamp + uint32(ticks(since, clockRate))
}

func (r Report) captured(timestamp uint32, clockRate int) time.Duration {
	if r.Arrival.IsZero() {
		return 0
	}
	reported := time.Duration(r.NTP>>32)*time.Second + time.Duration((r.NTP&0xffffffff)*uint64(time.Second)>>32)
	return reported + time.Duration(int32(timestamp-r.Timestamp))*time.Second/time.Duration(clockRate)
}

// CopyFrom makes p a copy of another packet, with its payload appended to a buffer.
func (p *Packet) CopyFrom(other *Packet, buffer []byte) {
	*p = Packet{
		Info: other.Info, Layer: other.Layer, Sequence: other.Sequence, Timestamp: other.Timestamp, Marker: other.Marker,
		Payload: append(buffer, other.Payload...), Arrival: other.Arrival, Captured: other.Captured,
		AudioLevel: other.AudioLevel, HasAudioLevel: other.HasAudioLevel,
	}
}
