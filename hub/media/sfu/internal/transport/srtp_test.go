package transport

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/pion/rtp"
	"github.com/pion/srtp/v3"

	"switchboard/hub/media/sfu/internal/stats"
	. "switchboard/internal/testkit"
	"switchboard/internal/udp"
)

// The forwarder never repeats a number, so only a test from inside reaches this last guard.
func TestUsedSequenceNumberIsNotEncryptedAgain(t *testing.T) {
	counters := new(stats.Counters)
	p := Must(Listen(t.Context(), Config{Address: netip.MustParseAddrPort("127.0.0.1:0"), Loops: 1, Clock: NewClock(), Log: NewLog(t).Logger(), Stats: counters}))
	defer p.Close()
	c := &Conn{port: p}
	c.outbound.context = Must(srtp.CreateContext(bytes.Repeat([]byte{1}, 16), bytes.Repeat([]byte{2}, 12), srtp.ProtectionProfileAeadAes128Gcm))
	c.selected.Store(&path{destination: p.sockets[0].Destination(udp.Route{Remote: p.Address})})
	c.established.Store(true)
	for i, step := range []struct {
		ssrc     uint32
		sequence uint16
		sent     bool
	}{
		{1, 10, true}, {1, 10, false}, {2, 10, true}, {1, 12, true}, {1, 11, true}, {1, 11, false},
		{1, 65535, false},                   // It would be before the first.
		{1, 30_000, false}, {1, 8000, true}, // A receiver could mistake a larger step for a rollover.
		{1, 13, false}, // It is too old to tell.
		{1, 8000 - 1023, true}, {1, 8000 - 1024, false}, {1, 8001, true}, {1, 8000 - 1023, false}, {1, 8000, false},
		{3, 65535, true}, {3, 0, true}, {3, 65534, true}, {3, 65535, false}, {3, 0, false},
	} {
		before, b := counters.PacketsOut.Load(), p.Batch()
		packet := rtp.Packet{Header: rtp.Header{Version: 2, SSRC: step.ssrc, SequenceNumber: step.sequence}, Payload: []byte{byte(i)}}
		c.SendRTP(b, append(b.Buffer(), Must(packet.Marshal())...))
		p.Flush(b)
		if sent := counters.PacketsOut.Load() > before; sent != step.sent {
			t.Errorf("step %d: sent is %t", i, sent)
		}
	}
}
