package sfu_test

import (
	"encoding/binary"
	"runtime"
	"testing"
	"time"

	"github.com/pion/interceptor/pkg/twcc"
	"github.com/pion/rtcp"

	"switchboard/internal/rtcclient"
	. "switchboard/internal/testkit"
)

// FuzzPackets sends its input from a publisher and a subscriber: as it is, encrypted, and inside DTLS. Another call must go on.
func FuzzPackets(f *testing.F) {
	frames := func(packets ...interface{ Marshal() ([]byte, error) }) (input []byte) {
		for _, packet := range packets {
			plain := Must(packet.Marshal())
			input = append(append(input, byte(len(plain))), plain...)
		}
		return input
	}
	encoder, recorder := rtcclient.Encoder{SSRC: rtcclient.VideoSSRC, Width: 320, FramePackets: 1}, twcc.NewRecorder(1)
	key := encoder.Frame(true)[0]
	for i := range uint16(5) {
		recorder.Record(1, 2*i, 1000*int64(i))
	}
	f.Add(frames(key, encoder.Frame(false)[0], asRepair(key, 1), &rtcp.SenderReport{SSRC: rtcclient.VideoSSRC, NTPTime: 1 << 63}))
	f.Add(frames(nack(key), &rtcp.PictureLossIndication{}, recorder.BuildFeedbackPacket()[0], &rtcp.ReceiverReport{Reports: make([]rtcp.ReceptionReport, 1)}))
	f.Add([]byte("\x14\x00\x01\x00\x00\x21\x12\xa4\x42aaaaaaaaaaaa\x10\x13\x88\x13\x88\x00\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x04"))
	f.Fuzz(func(t *testing.T, input []byte) {
		r := newRig(t)
		p, bystander := r.publish(2), r.publish(1).subscribe()
		s := p.subscribe()
		p.frame(true)
		ssrc := s.video()[0].SSRC
		for count := 0; len(input) > 0 && count < 100; count++ {
			packet := input[1:min(len(input), 1+int(input[0]))]
			input = input[1+len(packet):]
			for _, c := range []*client{p.client, s.client} {
				if c == s.client && len(packet) >= 12 { // The fuzzer cannot guess the SSRC that feedback is about.
					packet = append(binary.BigEndian.AppendUint32(packet[:8:8], ssrc), packet[12:]...)
				}
				_, _ = c.wire.Write(packet)
				_, _ = c.wire.Write(c.Encrypt(packet))
				_, _ = c.DTLS.Write(packet)
				c.sync()
			}
			r.clock.Advance(50 * time.Millisecond)
		}
		bystander.hears()
		equal(t, "numbers used twice", r.Status().Dropped["nonce_reuse"], 0)
	})
}

// TestForwardingAllocatesNothing counts for the whole process, so its clients do nothing meanwhile.
func TestForwardingAllocatesNothing(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	for range 3 {
		s := p.subscribe()
		p.frame(true)
		s.hears()
		s.wire.mute.Store(true)
		s.hangUp() // The server goes on sending.
	}
	var packets [][]byte
	for range 500 {
		for _, packet := range append(p.layers[0].Frame(false), p.sound()) {
			Must(0, packet.SetExtension(rtcclient.TransportCCID, binary.BigEndian.AppendUint16(nil, uint16(len(packets)))))
			packets = append(packets, p.Encrypt(Must(packet.Marshal())))
		}
	}
	r.clock.Advance(time.Second)
	packets = packets[:900] // The audio's allowance has room for so many.
	sent := r.Status().PacketsOut
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for _, packet := range packets {
		Must(p.wire.Write(packet))
		runtime.Gosched()
	}
	polls := uint64(0)
	for deadline := time.Now().Add(Patience); r.Status().PacketsOut < sent+3*900 && time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		polls++
	}
	runtime.ReadMemStats(&after)
	if allocations := after.Mallocs - before.Mallocs; allocations > 100+20*polls || r.Status().PacketsOut < sent+3*900 {
		t.Errorf("%d allocations for %d packets", allocations, r.Status().PacketsOut-sent)
	}
}
