package sfu_test

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pion/dtls/v3"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"
	"github.com/pion/stun/v4"

	"switchboard/hub/media/sfu"
	"switchboard/internal/rtcclient"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
)

// drain returns what waits at a socket. The server must have handled all that could cause more.
func drain(conn net.Conn) (packets [][]byte) {
	for buffer := make([]byte, 1600); ; {
		_ = conn.SetReadDeadline(time.Now().Add(20 * time.Millisecond))
		n, err := conn.Read(buffer)
		if err != nil {
			return packets
		}
		packets = append(packets, bytes.Clone(buffer[:n]))
	}
}

func (r *rig) stranger(conn net.Conn) *client { return &client{rig: r, wire: newWire(conn)} }

func TestEitherDTLSRoleAndEachProfileCarryMedia(t *testing.T) {
	r := newRig(t)
	for _, profile := range []dtls.SRTPProtectionProfile{dtls.SRTP_AEAD_AES_128_GCM, dtls.SRTP_AEAD_AES_256_GCM, dtls.SRTP_AES128_CM_HMAC_SHA1_80} {
		for _, passive := range []bool{false, true} {
			p := r.offer(1, func(c *client) string {
				c.Profile, c.Passive = profile, passive
				return c.Conn.Offer(1)
			})
			p.connect(r.udp())
			s := p.request("")
			s.Profile, s.Passive = profile, passive
			s.answer()
			s.connect(r.udp())
			s.hears()
		}
	}
}

func TestCertificateMustBeTheOneInTheSDP(t *testing.T) {
	for _, passive := range []bool{false, true} {
		r := newRig(t)
		p := r.offer(1, func(c *client) string {
			c.Passive = passive
			return c.Conn.Offer(1)
		})
		p.Certificate = Must(rtcclient.New()).Certificate
		if p.tryConnect(r.udp()) == nil {
			t.Error("the handshake has succeeded")
		}
		r.awaitEnd("wrong_fingerprint")
		Eventually(t, "the end", p.ended.Load)
		equal(t, "connected", p.connected.Load(), false)
	}
}

func TestClientWithoutACertificateIsRefused(t *testing.T) {
	r := newRig(t)
	p := r.offer(1, nil)
	p.Certificate = tls.Certificate{}
	if p.tryConnect(r.udp()) == nil {
		t.Error("the handshake has succeeded")
	}
	Eventually(t, "the end", p.ended.Load)
	equal(t, "connected", p.connected.Load(), false)
}

func TestCheckWithWrongCredentialsGetsNothing(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	s := p.subscribe()
	thief := r.stranger(r.udp())
	for _, remote := range []rtcclient.Description{{Ufrag: s.remote.Ufrag, Password: p.remote.Password}, {Ufrag: "unknown", Password: s.remote.Password}} {
		Must(thief.wire.Write(s.Check(remote)))
	}
	Must(thief.wire.Write(stun.MustBuild(stun.BindingRequest, stun.TransactionID, stun.NewUsername(s.remote.Ufrag+":"+s.Ufrag), stun.Fingerprint).Raw))
	thief.sync()
	s.hears()
	equal(t, "drops", r.Status().Dropped["wrong_credentials"], 3)
	equal(t, "replies", len(drain(thief.wire)), 0)
}

// A client can forge its source address, and an observer can replay a check. Neither may steer media to a third party.
func TestAddressThatHasNotProvedItselfGetsNoMoreThanItSent(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	s, unconnected := p.subscribe(), p.request("")
	unconnected.answer()
	unconnected.remote = Must(rtcclient.Describe(unconnected.sdp))
	for _, c := range []*subscriber{s, unconnected} {
		victim, sent := r.stranger(r.udp()), 0
		smallest := stun.MustBuild(stun.BindingRequest, stun.TransactionID, stun.NewUsername(c.remote.Ufrag), stun.NewShortTermIntegrity(c.remote.Password)).Raw
		for i := range 30 {
			sent += Must(victim.wire.Write([][]byte{smallest, c.Check(c.remote), s.Encrypt(Must((&rtcp.ReceiverReport{SSRC: 1}).Marshal()))}[i%3]))
			victim.sync()
			p.frame(true)
			p.pass(100 * time.Millisecond)
		}
		s.hears()
		replies := drain(victim.wire)
		if got := len(bytes.Join(replies, nil)); got == 0 || got > sent {
			t.Errorf("it has sent %d bytes, and got %d", sent, got)
		}
		for _, reply := range replies {
			equal(t, "a reply is STUN", stun.IsMessage(reply), true)
		}
	}
}

func TestCheckThatIsReplayedOverTCPGetsNoMedia(t *testing.T) {
	r := newRig(t)
	s := r.publish(1).subscribe()
	observer := r.stranger(r.tcp())
	Must(observer.wire.Write(s.Check(s.remote)))
	observer.sync()
	s.hears()
	equal(t, "over TCP", r.Status().OverTCP, 0)
}

func TestProofNeedsTheClientsPassword(t *testing.T) {
	r := newRig(t)
	s := r.publish(1).subscribe()
	observer := r.stranger(r.udp())
	Must(observer.wire.Write(s.Check(s.remote)))
	observer.sync()
	check := &stun.Message{Raw: drain(observer.wire)[0]}
	Must(0, check.Decode())
	Must(observer.wire.Write(stun.MustBuild(stun.BindingSuccess, stun.NewTransactionIDSetter(check.TransactionID), stun.NewShortTermIntegrity("guess")).Raw))
	r.awaitDrop("wrong_credentials", 1)
	s.hears()
}

func TestForgedCheckTakesNoPathFromAnotherConnection(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	attacker := p.subscribe()
	Must(p.wire.Write(attacker.Check(attacker.remote))) // It seems to come from the publisher's address.
	attacker.hears()
}

func TestMediaFollowsAClientToAnotherNetwork(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	s := p.subscribe()
	for i := range 40 { // That is more paths than a connection keeps.
		for _, c := range []*client{p.client, s.client} {
			link := r.udp()
			if i%3 == 2 {
				link = r.tcp()
			}
			c.wire.replace(link)
			Must(c.wire.Write(c.Check(c.remote)))
		}
		before := len(s.received(rtcclient.AudioType))
		Eventually(t, "sound on the new path", func() bool {
			p.send(p.sound())
			return len(s.received(rtcclient.AudioType)) > before
		})
		s.hears()
		p.pass(50 * time.Millisecond)
	}
}

func TestSubscribersCheckMayComeBeforeItsAnswer(t *testing.T) {
	r := newRig(t)
	s := r.publish(1).request("")
	before, connected := r.Status().PacketsIn, make(chan error)
	go func() { connected <- s.tryConnect(r.udp()) }()
	Eventually(t, "the check and the hello", func() bool { return r.Status().PacketsIn >= before+2 })
	s.answer()
	Must(0, <-connected)
	Eventually(t, "the connection", s.connected.Load)
	s.hears()
}

func TestReplayedAndForgedPacketsAreDropped(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	s := p.subscribe()
	sound := p.Encrypt(Must(p.sound().Marshal()))
	forged := p.Encrypt(Must(p.sound().Marshal()))
	forged[14]++
	for _, packet := range [][]byte{sound, sound, forged, forged[:len(forged)-1]} {
		Must(p.wire.Write(packet))
	}
	Must(r.udp().Write(sound))
	p.frame(true)
	request := s.Encrypt(Must(nack(s.video()[0]).Marshal()))
	Must(s.wire.Write(request))
	Must(s.wire.Write(request))
	r.awaitDrop("replayed", 2)
	r.awaitDrop("unauthenticated", 2)
	r.awaitDrop("unknown_address", 1)
	s.await(rtcclient.AudioType, 2)
	s.await(rtcclient.RTXType, 1)
}

func TestNoSequenceNumberIsUsedTwice(t *testing.T) {
	r := newRig(t)
	p := r.publish(2)
	s := p.subscribe()
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 1500 {
		layer := p.layers[random.IntN(2)]
		if random.IntN(10) == 0 {
			layer.Sequence += []uint16{1, 5, 600, 20_000, 65535, 65500, 65000}[random.IntN(7)]
		}
		for j, packet := range layer.Frame(random.IntN(5) == 0) {
			packet.Payload[20], packet.Payload[21] = byte(i), byte(i>>8)
			if random.IntN(3) == 0 { // This gets a repeated number past the protection against replays.
				packet = asRepair(packet, uint16(2*i+j))
			}
			p.send(packet)
		}
		if i%20 == 0 {
			s.choose(selectLayers(random.IntN(3), random.IntN(3)))
			p.pass(20 * time.Millisecond)
		}
	}
	video, seen := s.video(), map[uint16]bool{}
	for _, packet := range video {
		if seen[packet.SequenceNumber] {
			t.Fatalf("%d is used twice", packet.SequenceNumber)
		}
		seen[packet.SequenceNumber] = true
	}
	if len(video) < 20 || r.Status().Dropped["nonce_reuse"] > 0 {
		t.Errorf("%d packets have come, and %v were dropped", len(video), r.Status().Dropped)
	}
}

func TestThousandsOfSSRCsCostNoState(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	s := p.subscribe()
	s.hears()
	for i := range uint32(2000) {
		p.send(&rtp.Packet{Header: rtp.Header{Version: 2, PayloadType: rtcclient.AudioType, SSRC: 1000 + i}, Payload: []byte("x")})
		p.Send(&rtcp.SenderReport{SSRC: 1000 + i})
		if i%100 == 0 {
			p.sync()
		}
	}
	r.awaitDrop("unknown_ssrc", 3900)
	p.frame(true) // The SSRCs of the offer still have their places.
	s.await(rtcclient.VideoType, 2)
}

func garbage(random *rand.Rand, valid [][]byte) []byte {
	packet := bytes.Clone(valid[random.IntN(len(valid))])
	for range 1 + random.IntN(4) {
		packet[random.IntN(len(packet))] ^= byte(1 + random.IntN(255))
	}
	switch random.IntN(4) {
	case 0:
		return packet[:random.IntN(len(packet))]
	case 1:
		return append(packet, make([]byte, random.IntN(2000))...)
	}
	return packet
}

func TestGarbageFromAClientsOwnAddressEndsNothing(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	s := p.subscribe()
	closeNotify := []byte{21, 0xfe, 0xfd, 0, 0, 0, 0, 0, 0, 0, 99, 0, 2, 1, 0}
	hello := []byte{22, 0xfe, 0xfd, 0, 0, 0, 0, 0, 0, 0, 98, 0, 14, 1, 0, 0, 2, 0, 9, 0, 0, 0, 0, 0, 2, 0xfe, 0xfd}
	data := append([]byte{23, 0xfe, 0xfd, 0, 1, 0, 0, 0, 0, 0, 97, 0, 40}, make([]byte, 40)...)
	valid := [][]byte{closeNotify, hello, data, p.Check(p.remote), p.Encrypt(Must(p.sound().Marshal())), p.Encrypt(Must((&rtcp.SenderReport{SSRC: 100}).Marshal()))}
	random := rand.New(rand.NewPCG(3, 4))
	for _, c := range []*client{p.client, s.client, r.stranger(r.udp())} {
		Must(c.wire.Write(closeNotify))
		for i := range 3000 {
			Must(c.wire.Write(garbage(random, valid)))
			if i%50 == 0 {
				c.sync()
				r.clock.Advance(100 * time.Millisecond)
			}
		}
	}
	s.hears()
	for _, reason := range []string{"malformed", "unauthenticated", "wrong_credentials"} {
		r.awaitDrop(reason, 100)
	}
	equal(t, "ended", p.ended.Load() || s.ended.Load(), false)
}

func TestConnectionEndsAfterThirtySecondsWithoutACheck(t *testing.T) {
	r := newRig(t)
	p, absent := r.publish(1), r.offer(1, nil)
	s := p.subscribe()
	p.request("")
	s.wire.mute.Store(true)
	r.clock.Advance(29 * time.Second)
	Must(p.wire.Write(p.Check(p.remote))) // It is muted, and sends nothing else.
	p.pass(0)
	equal(t, "an early end", s.ended.Load() || absent.ended.Load(), false)
	p.pass(2 * time.Second)
	equal(t, "ends", [3]bool{p.ended.Load(), s.ended.Load(), absent.ended.Load()}, [3]bool{false, true, true})
	for _, reason := range []string{"timed_out", "never_reached", "unanswered"} {
		equal(t, reason, r.Status().Ended[reason], 1)
	}
	r.log.Await("never reached the media port", "publicaddress")
}

// withoutDTLS lets only STUN through.
type withoutDTLS struct{ net.Conn }

func (w withoutDTLS) Write(p []byte) (int, error) {
	if !stun.IsMessage(p) {
		return len(p), nil
	}
	return w.Conn.Write(p)
}

func TestClientThatGivesUpEarlyStillCountsAsNeverReached(t *testing.T) {
	r := newRig(t)
	hasty, patient := r.offer(1, nil), r.offer(1, nil)
	hasty.server.Close()
	r.clock.Advance(5 * time.Second)
	patient.server.Close()
	equal(t, "closed, never reached, in a row", [3]uint64{r.Status().Ended["closed"], r.Status().Ended["never_reached"], r.Status().UnreachedInARow}, [3]uint64{1, 1, 1})
	r.publish(1)
	equal(t, "in a row after a success", r.Status().UnreachedInARow, 0)
}

func TestHandshakeHasATimeLimit(t *testing.T) {
	r := newRig(t)
	p, failed := r.offer(1, nil), make(chan error)
	link, timers := r.udp(), r.clock.Started()
	go func() { failed <- p.tryConnect(withoutDTLS{link}) }()
	Eventually(t, "the handshake's start", func() bool { return r.clock.Started() > timers })
	r.clock.Advance(15 * time.Second)
	r.awaitEnd("handshake_failed")
	link.Close()
	if <-failed == nil {
		t.Error("it has connected")
	}
}

func TestEachEndIsToldOfAClose(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	leaving, clients := p.subscribe(), []*client{p.client}
	for range 20 {
		clients = append(clients, p.subscribe().client, p.subscribeOver(r.tcp(), "").client)
	}
	leaving.hangUp()
	Eventually(t, "the end", leaving.ended.Load)
	r.awaitEnd("closed_by_client")
	p.server.Close()
	for _, c := range clients {
		Must(0, c.DTLS.SetReadDeadline(time.Now().Add(Patience)))
		var err error
		for err == nil {
			_, err = c.DTLS.Read(make([]byte, 1600))
		}
		equal(t, "the reading's end", err, io.EOF)
	}
	equal(t, "left", r.Status().Streams+r.Status().Subscribers, 0)
}

func TestBlockedAddressGetsNoAnswer(t *testing.T) {
	r := newRig(t)
	r.FilterAddresses(func(address netip.Addr) bool { return !address.IsLoopback() })
	p, link := r.offer(1, nil), r.udp()
	Must(link.Write(p.Check(Must(rtcclient.Describe(p.sdp)))))
	r.awaitDrop("blocked_address", 1)
	equal(t, "replies", len(drain(link)), 0)
}

func TestTCPViewerThatStopsReadingHoldsUpNobody(t *testing.T) {
	r := newRig(t)
	p, link := r.publish(1), r.tcp()
	_ = link.Conn.(*net.TCPConn).SetReadBuffer(64 << 10)
	slow, other := p.subscribeOver(link, ""), p.subscribe()
	equal(t, "over TCP", r.Status().OverTCP, 1)
	p.layers[0].PayloadSize, p.layers[0].FramePackets = 1200, 20
	link.stalled.Lock()
	resume := sync.OnceFunc(link.stalled.Unlock)
	defer resume()
	for i := range 100 {
		p.frame(i == 0)
		p.pass(time.Second / 25)
	}
	checkUnbroken(t, other.await(rtcclient.VideoType, 2000))
	r.awaitDrop("tcp_backlog", 1)

	resume()
	Eventually(t, "the backlog's end", func() bool {
		before := len(slow.received(rtcclient.AudioType))
		p.send(p.sound())
		p.pass(20 * time.Millisecond)
		return len(slow.received(rtcclient.AudioType)) > before
	})
	before := len(slow.video())
	equal(t, "it has missed most", before < 1000, true)
	p.frame(false)
	p.pass(100 * time.Millisecond)
	equal(t, "video before a key frame", len(slow.video()), before)
	equal(t, "it is asked for", len(keyFrameRequests(p)) > 0, true)
	p.frame(true)
	checkUnbroken(t, slow.await(rtcclient.VideoType, before+20)[before:])
}

func isClosed(conn net.Conn, wait time.Duration) bool {
	_ = conn.SetReadDeadline(time.Now().Add(wait))
	_, err := conn.Read(make([]byte, 1))
	return !errors.Is(err, os.ErrDeadlineExceeded)
}

func TestTCPConnectionsOfStrangersAreBounded(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	proven := p.subscribeOver(r.tcp(), "")
	var idle []net.Conn
	for range 300 {
		idle = append(idle, r.tcp().Conn)
	}
	r.awaitDrop("tcp_limit", 300-256)
	equal(t, "the oldest is closed", isClosed(idle[0], Patience), true)
	equal(t, "the newest is closed", isClosed(idle[299], time.Millisecond), false)
	p.subscribeOver(r.tcp(), "").hears()

	Must(idle[298].Write([]byte("GET / HTTP/1.1\r\n\r\n")))
	equal(t, "one that speaks HTTP is closed", isClosed(idle[298], Patience), true)
	r.clock.Advance(10 * time.Second)
	equal(t, "a silent one is closed", isClosed(idle[299], Patience), true)
	proven.hears()
}

func TestWildcardPortRepliesFromTheAddressThatWasAsked(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	for listen, hosts := range map[string]string{"[::]:0": "127.0.0.1 127.0.0.9 [::1]", "0.0.0.0:0": "127.0.0.9"} {
		r := newRigWith(t, NewClock(), sfu.Config{Listen: netip.MustParseAddrPort(listen)})
		port := r.address[strings.LastIndex(r.address, ":"):]
		for host := range strings.FieldsSeq(hosts) {
			r.address = host + port // A connected socket takes replies from there alone.
			p := r.publish(1)
			p.subscribe().hears()
			p.subscribeOver(r.tcp(), "").hears()
		}
	}
}

func TestPortIsNotSharedWithAnotherServer(t *testing.T) {
	_, err := sfu.New(t.Context(), sfu.Config{Listen: newRig(t).Status().Listen})
	if err == nil || !strings.Contains(err.Error(), "address already in use") {
		t.Error(err)
	}
}
