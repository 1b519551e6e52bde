package bench

import (
	"context"
	"encoding/binary"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"switchboard/internal/rtcclient"
)

// sender publishes made-up media. It makes key frames only on request.
type sender struct {
	call     *mediaCall
	conn     *rtcclient.Conn
	audience int64
	hasKey   atomic.Bool // Nobody waits for a key frame.

	mu     sync.Mutex
	number uint16 // of transport-cc
}

func (s *sender) hear(packets []rtcp.Packet) {
	for _, packet := range packets {
		if _, wantsKey := packet.(*rtcp.PictureLossIndication); wantsKey {
			s.hasKey.Store(false)
		}
	}
}

func every(ctx context.Context, period, phase time.Duration, step func()) {
	for next := time.Now().Truncate(period).Add(period + phase); ctx.Err() == nil; next = next.Add(period) {
		time.Sleep(time.Until(next))
		step()
	}
}

func (s *sender) sendVideo(ctx context.Context, phase time.Duration) {
	encoder := rtcclient.Encoder{SSRC: rtcclient.VideoSSRC, Width: 1280, FramePackets: 4, PayloadSize: 1040}
	every(ctx, time.Second/30, phase, func() {
		for i, packet := range encoder.Frame(!s.hasKey.Swap(true)) {
			if i > 0 {
				time.Sleep(time.Millisecond) // An uplink of 10 Mbit/s spaces them so.
			}
			s.send(packet)
		}
	})
}

func (s *sender) sendAudio(ctx context.Context, phase time.Duration) {
	packet := &rtp.Packet{Header: rtp.Header{Version: 2, PayloadType: rtcclient.AudioType, SSRC: rtcclient.AudioSSRC}, Payload: make([]byte, 80)}
	every(ctx, 20*time.Millisecond, phase, func() {
		packet.SequenceNumber++
		packet.Timestamp += 960
		s.send(packet)
	})
}

func (s *sender) send(packet *rtp.Packet) {
	var stamp time.Duration
	if s.call.measuring.Load() {
		stamp = time.Since(s.call.started)
		s.call.expected.Add(s.audience)
	}
	binary.BigEndian.PutUint64(packet.Payload[len(packet.Payload)-stampSize:], uint64(stamp))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.number++
	_ = packet.SetExtension(rtcclient.TransportCCID, binary.BigEndian.AppendUint16(nil, s.number)) // Both are valid.
	s.conn.Send(packet)
}
