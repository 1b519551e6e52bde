package turnserver_test

import (
	"bytes"
	"testing"
	"time"

	"github.com/pion/stun/v4"

	. "switchboard/internal/testkit"
	"switchboard/internal/turnserver"
)

// FuzzPackets sends a client's bytes as they are, and then their attributes under a right signature. Relays have no socket here.
func FuzzPackets(f *testing.F) {
	peer, number := peerAddress(mediaAddress), stun.RawAttribute{Type: stun.AttrChannelNumber, Value: []byte{0x40, 0, 0, 0}}
	var unsigned client
	f.Add(channelData(0x4000, "data"), true)
	f.Add(unsigned.build(stun.MethodAllocate, overUDP, stun.RawAttribute{Type: stun.AttrEvenPort, Value: []byte{0x80}}), false)
	f.Add(unsigned.build(stun.MethodAllocate, overUDP, stun.RawAttribute{Type: stun.AttrReservationToken, Value: make([]byte, 8)}), false)
	f.Add(unsigned.build(stun.MethodAllocate, overUDP, requestIPv6), false)
	f.Add(unsigned.build(stun.MethodRefresh, stun.RawAttribute{Type: stun.AttrLifetime, Value: make([]byte, 4)}), true)
	f.Add(unsigned.build(stun.MethodCreatePermission, peer, peer), true)
	f.Add(unsigned.build(stun.MethodChannelBind, number, peer), true)
	f.Add(stun.MustBuild(stun.NewType(stun.MethodSend, stun.ClassIndication), peer, stun.RawAttribute{Type: stun.AttrData, Value: []byte("data")}).Raw, true)
	r := start(f, turnserver.Config{})
	f.Fuzz(func(t *testing.T, packet []byte, allocated bool) {
		r.t, packet = t, packet[:min(len(packet), 1200)]
		r.clock.Advance(time.Second)
		c := r.dial("udp", "127.0.0.1")
		c.refresh(0) // It learns the realm.
		if allocated {
			c.expect(0, c.allocate())
			c.expect(0, c.bind(0x4000, mediaAddress))
		}
		Must(c.Write(packet))
		if m := (&stun.Message{Raw: packet}); m.Decode() == nil {
			var attributes []stun.Setter
			for _, attribute := range m.Attributes {
				if attribute.Type != stun.AttrFingerprint {
					attributes = append(attributes, attribute)
				}
			}
			Must(c.Write(c.build(m.Type.Method, attributes...)))
		}
		last := c.build(stun.MethodRefresh, stun.RawAttribute{Type: stun.AttrLifetime, Value: make([]byte, 4)})
		Must(c.Write(last))
		for !bytes.Contains(c.next(), last[8:20]) {
			t.Log("an earlier packet has been answered")
		}
		if lines := r.log.Lines("panic"); lines != nil || r.Status().Allocations > 0 {
			t.Fatal(lines, r.Status())
		}
	})
}
