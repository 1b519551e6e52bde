package rtcclient

import (
	"encoding/binary"
	"sync"
	"time"

	"github.com/pion/interceptor/pkg/twcc"
	"github.com/pion/rtp"
)

// HeaderSize is how much of a video payload Encoder fills. The rest is the caller's.
const HeaderSize = 16

// Encoder makes up one layer of VP8 at 30 frames a second, in libwebrtc's three temporal layers.
type Encoder struct {
	SSRC                      uint32
	Width                     uint16
	FramePackets, PayloadSize int

	// These are of the latest packet.
	Sequence, PictureID uint16
	Timestamp           uint32
	BaseIndex           uint8

	sinceKey int
}

// Frame returns the packets of the next one.
func (e *Encoder) Frame(key bool) (packets []*rtp.Packet) {
	e.sinceKey++
	if key {
		e.sinceKey = 0
	}
	temporal := [4]byte{0, 2, 1, 2}[e.sinceKey%4]
	layerByte := temporal << 6
	if phase := e.sinceKey % 8; phase == 1 || phase == 2 {
		layerByte |= 0x20 // It depends on the base layer alone.
	}
	e.PictureID, e.Timestamp = (e.PictureID+1)&0x7fff, e.Timestamp+3000
	if temporal == 0 {
		e.BaseIndex++
	}
	for i := range e.FramePackets {
		payload := make([]byte, max(e.PayloadSize, HeaderSize))
		copy(payload, []byte{0x80, 0xe0, 0x80 | byte(e.PictureID>>8), byte(e.PictureID), e.BaseIndex, layerByte, 1})
		if i == 0 {
			payload[0] |= 0x10
		}
		if i == 0 && key {
			copy(payload[6:], []byte{0x10, 0x02, 0x00, 0x9d, 0x01, 0x2a, byte(e.Width), byte(e.Width >> 8)})
		}
		e.Sequence++
		header := rtp.Header{Version: 2, PayloadType: VideoType, Marker: i == e.FramePackets-1, SequenceNumber: e.Sequence, Timestamp: e.Timestamp, SSRC: e.SSRC}
		packets = append(packets, &rtp.Packet{Header: header, Payload: payload})
	}
	return packets
}

// Acknowledger sends transport-cc feedback as a browser does.
type Acknowledger struct {
	mu       sync.Mutex
	recorder *twcc.Recorder
	epoch    time.Time
	sent     time.Time
}

// Record takes each packet that arrives, and sends what is due.
func (a *Acknowledger) Record(c *Conn, header *rtp.Header, now time.Time) {
	number := header.GetExtension(TransportCCID)
	if len(number) < 2 {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.recorder == nil {
		a.recorder, a.epoch, a.sent = twcc.NewRecorder(1), now, now
	}
	a.recorder.Record(header.SSRC, binary.BigEndian.Uint16(number), now.Sub(a.epoch).Microseconds())
	if now.Sub(a.sent) >= 100*time.Millisecond {
		a.sent = now
		for _, feedback := range a.recorder.BuildFeedbackPacket() {
			c.Send(feedback)
		}
	}
}
