package turnserver_test

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pion/stun/v4"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
	"switchboard/internal/turn"
	"switchboard/internal/turnserver"
)

func TestBindingTellsAClientItsAddress(t *testing.T) {
	overBoth(t, func(t *testing.T, network string) {
		c := start(t, turnserver.Config{}).dial(network, "127.0.0.9")
		reply, _ := c.ask(stun.MethodBinding, stun.Fingerprint)
		if got := addressIn(reply, stun.AttrXORMappedAddress); got.String() != c.LocalAddr().String() || stun.Fingerprint.Check(reply) != nil {
			t.Error(got, reply)
		}
	})
}

func TestRelayReachesTheMediaServerAndNothingElse(t *testing.T) {
	overBoth(t, func(t *testing.T, network string) {
		r := start(t, turnserver.Config{})
		c, other := r.allocated(network), r.allocated(network)
		c.send(mediaAddress, "without a permission")
		r.awaitRefused("no_permission", 1)
		c.expect(0, c.permit(mediaAddress))
		other.expect(0, other.permit(c.relay))
		c.send(netip.AddrPortFrom(mediaAddress.Addr(), 53), "another port")
		c.send(other.relay, "another relay")
		r.awaitRefused("denied_peer", 2)
		c.send(mediaAddress, "odd")
		c.expectData(mediaAddress, "odd")
		c.expect(0, c.bind(0x4001, mediaAddress))
		for _, text := range []string{"", "1", "12", "123", "1234", strings.Repeat("x", 1548)} {
			Must(c.Write(channelData(0x4001, text)))
			c.expectOnChannel(0x4001, text)
		}
		c.expect(stun.CodeForbidden, c.permit(netip.MustParseAddrPort("198.51.100.1:5000")))
		r.log.Await("may not reach", "198.51.100.1", "relay = public")
		if link := r.media.links[0]; len(r.media.links) != 1 || link.Address() != c.relay || link.IsTCP() != (network == "tcp") || c.relay.Addr() != mediaAddress.Addr() {
			t.Errorf("the media server sees %v, and the relay is %v", r.media.links, c.relay)
		}
		c.expect(0, c.refresh(0))
		r.awaitAllocations(1)
		if r.media.forgotten != 1 {
			t.Error("the media server was not told of the end")
		}
	})
}

func TestRelayWithASocketCarriesDataBothWays(t *testing.T) {
	overBoth(t, func(t *testing.T, network string) {
		r := start(t, turnserver.Config{Peers: loopback})
		c, friend, stranger := r.allocated(network), newPeer(t, "127.0.0.2"), newPeer(t, "127.0.0.3")
		c.expect(0, c.permit(friend.address))
		c.send(friend.address, "hello")
		HasText(t, friend.next(), "hello from "+c.relay.String())
		Must(stranger.WriteToUDPAddrPort([]byte("unasked"), c.relay))
		Must(friend.WriteToUDPAddrPort(make([]byte, 3000), c.relay))
		Must(friend.WriteToUDPAddrPort([]byte("welcome"), c.relay))
		c.expectData(friend.address, "welcome")
		r.awaitRefused("no_permission", 1)
		r.awaitRefused("too_large", 1)

		c.expect(0, c.bind(0x7ffe, friend.address))
		Must(c.Write(channelData(0x7ffe, strings.Repeat("x", 5000))))
		for _, text := range []string{"again", ""} {
			Must(c.Write(channelData(0x7ffe, text)))
			if got := friend.next(); got != text+" from "+c.relay.String() {
				t.Fatal(got)
			}
			Must(friend.WriteToUDPAddrPort([]byte(text), c.relay))
			c.expectOnChannel(0x7ffe, text)
		}

		other := r.allocated(network)
		c.expect(0, c.permit(other.relay))
		other.expect(0, other.permit(c.relay))
		c.send(other.relay, "relay to relay")
		other.expectData(c.relay, "relay to relay")
		c.send(netip.MustParseAddrPort(r.address), "the server itself")
		r.awaitRefused("denied_peer", 1)

		c.expect(0, c.refresh(0))
		Must(net.ListenUDP("udp", net.UDPAddrFromAddrPort(c.relay))).Close()
	})
}

var requestIPv6 = stun.RawAttribute{Type: stun.AttrRequestedAddressFamily, Value: []byte{2, 0, 0, 0}}

func TestDenyListKnowsEverySpelling(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	services.IP(t, "addr add 198.51.100.1/24 dev v0", "addr add 198.51.100.2/24 dev v0", "addr add 2001:db8::1/64 dev v0 nodad")
	r := start(t, turnserver.Config{
		PublicAddresses: []string{"198.51.100.1", "2001:db8::1"},
		Peers: turnserver.Peers{
			Public: true, Allowed: []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16")},
			Denied: []netip.Prefix{netip.MustParsePrefix("10.1.2.0/24"), netip.MustParsePrefix("192.0.2.0/25")},
		},
	})
	four, six := r.allocated("udp"), r.dial("udp", "127.0.0.1")
	six.expect(0, six.allocate(requestIPv6))
	try := func(list string, want stun.ErrorCode) {
		for i, text := range strings.Fields(list) {
			c, peer := six, netip.AddrPortFrom(netip.MustParseAddr(text), 5000)
			if peer.Addr().Unmap().Is4() {
				c = four
			}
			if permission, channel := c.permit(peer), c.bind(uint16(0x4000+i), peer); permission != want || channel != want {
				t.Errorf("%s gets %d and %d, want %d", text, permission, channel, want)
			}
		}
	}
	try(`0.0.0.0 0.1.2.3 127.0.0.1 127.9.9.9 10.0.0.1 10.1.2.3 172.16.0.1 192.168.1.1 169.254.7.7 100.64.0.1 192.0.0.8 198.18.0.1 192.0.2.5
		224.0.0.1 239.1.1.1 240.0.0.1 255.255.255.255 198.51.100.2
		:: ::1 fe80::1 fec0::1 fd00::1 fc00::1 ff02::1 100::1 ::7f00:1 ::ffff:127.0.0.1 ::ffff:10.1.0.1 ::ffff:192.0.2.200 ::ffff:0:7f00:1
		64:ff9b::7f00:1 64:ff9b::c000:2c8 64:ff9b:1::1 2002:7f00:1:: 2001:0:7f00:1:: 192.88.99.1 2001:db8:1::5efe:a00:1 2001:db8:1::200:5efe:a00:1`, stun.CodeForbidden)
	try("192.0.2.200 10.1.0.1 2001:db8:1::1 198.51.100.1 2001:db8::1", 0)

	// A permission names no port, so the machine's own address is guarded at each packet.
	denied := r.Status().Refused["denied_peer"]
	for c, ip := range map[*client]string{four: "198.51.100.1", six: "2001:db8::1"} {
		service := newPeer(t, ip)
		c.send(service.address, "secret")
		denied++
		r.awaitRefused("denied_peer", denied)
		Must(service.WriteToUDPAddrPort([]byte("first"), service.address))
		HasText(t, service.next(), "first")
		Must(service.WriteToUDPAddrPort([]byte("inwards"), c.relay))
		c.expectData(service.address, "inwards")
	}
}

func TestCredentials(t *testing.T) {
	overBoth(t, func(t *testing.T, network string) {
		r := start(t, turnserver.Config{})
		for _, username := range []string{"alice", ":", "", "99999999999999999999:x", "1.5:x"} {
			c := r.dial(network, "127.0.0.1")
			c.username, c.password = username, turn.Password(secret, username)
			c.expect(stun.CodeUnauthorized, c.allocate())
		}
		wrong := r.dial(network, "127.0.0.1")
		wrong.password = turn.Password("another secret", wrong.username)
		wrong.expect(stun.CodeUnauthorized, wrong.allocate())
		r.awaitRefused("wrong_credentials", 6)
		r.log.Await("TURN credentials refused", "[turn] secret")

		early, late := r.allocated(network), r.dial(network, "127.0.0.1")
		r.clock.Advance(turn.Lifetime + time.Minute)
		late.expect(stun.CodeUnauthorized, late.allocate())
		r.log.Await("have expired", "clock")
		early.expect(0, early.refresh(600))
		early.username, early.password = turn.Credentials(secret, "someone else", r.clock.Now())
		early.expect(stun.CodeAllocMismatch, early.refresh(0))
		r.awaitAllocations(1)
	})
}

func TestChallengeOfOneAddressIsNoGoodAtAnother(t *testing.T) {
	t.Parallel()
	r := start(t, turnserver.Config{})
	honest, forger := r.allocated("udp"), r.dial("udp", "127.0.0.2")
	forger.realm, forger.nonce = honest.realm, honest.nonce
	forger.expect(stun.CodeUnauthorized, forger.allocate())
}

func TestWhatIsNotOfferedGetsItsCode(t *testing.T) {
	overBoth(t, func(t *testing.T, network string) {
		c := start(t, turnserver.Config{}).dial(network, "127.0.0.1")
		_, code := c.ask(stun.MethodConnect)
		c.expect(stun.CodeBadRequest, code)
		c.expect(stun.CodeAllocMismatch, c.permit(mediaAddress))
		c.expect(stun.CodeUnsupportedTransProto, c.allocate(stun.RawAttribute{Type: stun.AttrRequestedTransport, Value: []byte{6, 0, 0, 0}}))
		c.expect(stun.CodeAddrFamilyNotSupported, c.allocate(requestIPv6))
		c.expect(0, c.allocate(stun.RawAttribute{Type: stun.AttrEvenPort, Value: []byte{0x80}}))
		c.expect(stun.CodeAllocMismatch, c.allocate())
		c.expect(stun.CodeBadRequest, c.bind(1, mediaAddress))
	})
}

func (r *rig) granted(from string, tries int) (count int) {
	for range tries {
		if c := r.dial("udp", from); c.allocate() == 0 {
			count++
		} else {
			c.expect(stun.CodeAllocQuotaReached, c.allocate())
			c.Close()
		}
	}
	return count
}

func TestOneAddressCannotTakeAllPortsOrFiles(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	for cure, config := range map[string]turnserver.Config{
		"widen [turn] relayports":       {Peers: loopback, FirstPort: 2000, LastPort: 2099},
		"raise the limit on open files": {MaxByFiles: 100},
	} {
		r := start(t, config)
		HasText(t, fmt.Sprintln(r.granted("127.0.0.2", 110), r.granted("127.0.0.3", 10), r.granted("127.0.0.4", 10)), "75 6 6\n")
		r.log.Await("running out of allocations", "limit=100", cure)
	}
}

func TestPortsThatOthersHaveAreReported(t *testing.T) {
	t.Parallel()
	port := newPeer(t, "0.0.0.0").address.Port()
	r := start(t, turnserver.Config{Peers: loopback, FirstPort: port, LastPort: port})
	c := r.dial("udp", "127.0.0.1")
	c.expect(stun.CodeInsufficientCapacity, c.allocate())
	r.log.Await("cannot open a relay", "relayports")
}

func TestAllocationsByTheThousandLeaveRoomForOthers(t *testing.T) {
	t.Parallel()
	r := start(t, turnserver.Config{Allocations: 2000})
	if got := fmt.Sprint(r.granted("127.0.0.2", 1010), r.granted("127.0.0.3", 600), r.granted("127.0.0.4", 60)); got != "1000 500 51" {
		t.Error(got)
	}
	r.log.Await("allocationsperaddress")
	r.log.Await("raise [turn] allocations\"")
}

func TestQuotaAndPortComeBack(t *testing.T) {
	overBoth(t, func(t *testing.T, network string) {
		port := netip.MustParseAddrPort(FreeAddress()).Port()
		r := start(t, turnserver.Config{AllocationsPerAddress: 1, Peers: loopback, FirstPort: port, LastPort: port})
		first, second, third := r.allocated(network), r.dial(network, "127.0.0.1"), r.dial(network, "127.0.0.2")
		second.expect(stun.CodeAllocQuotaReached, second.allocate())
		third.expect(stun.CodeAllocQuotaReached, third.allocate())
		r.log.Await("relayports")
		if network == "tcp" {
			first.Close()
		} else {
			first.expect(0, first.refresh(1)) // pion's timers know only the system's clock.
		}
		Eventually(t, "room", func() bool { return second.allocate() == 0 })
	})
}

func TestPeersOfAnAllocationAreBounded(t *testing.T) {
	t.Parallel()
	c := start(t, turnserver.Config{Peers: loopback}).allocated("udp")
	peerNumber := func(i int) netip.AddrPort { return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 1, 0, byte(i)}), 9) }
	for i := range 64 {
		c.expect(0, c.bind(uint16(0x4000+i), peerNumber(i)))
	}
	c.expect(stun.CodeInsufficientCapacity, c.permit(peerNumber(64)))
	c.expect(stun.CodeInsufficientCapacity, c.bind(0x5000, netip.AddrPortFrom(peerNumber(0).Addr(), 10)))
	c.expect(0, c.bind(0x4000, peerNumber(0)))
}

func TestFloodInAnAddressesNameDoesNotEndItsCalls(t *testing.T) {
	t.Parallel()
	r := start(t, turnserver.Config{})
	r.clock.Freeze()
	victim, forger := r.allocated("udp"), r.dial("udp", "127.0.0.1")
	for range 3999 {
		forger.ask(stun.MethodBinding)
	}
	Must(forger.Write(forger.build(stun.MethodBinding)))
	r.awaitRefused("request_flood", 1)
	victim.expect(0, victim.refresh(600))
	r.allocated("tcp")
	r.dial("udp", "127.0.0.2").ask(stun.MethodBinding)
}

func TestClientThatStopsReadingHoldsLittle(t *testing.T) {
	t.Parallel()
	r := start(t, turnserver.Config{})
	stalled, other := r.allocated("tcp"), r.allocated("tcp")
	stalled.expect(0, stalled.bind(0x4000, mediaAddress))
	for frame := channelData(0x4000, strings.Repeat("x", 1200)); r.Status().Refused["tcp_backlog"] == 0; {
		Must(stalled.Write(frame))
	}
	other.expect(0, other.permit(mediaAddress))
	other.send(mediaAddress, "unharmed")
	other.expectData(mediaAddress, "unharmed")
	if backlog := r.media.links[0].Backlog(); backlog > 200<<10 {
		t.Error(backlog)
	}
}

func TestConnectionThatIsNoClientEnds(t *testing.T) {
	t.Parallel()
	r := start(t, turnserver.Config{})
	silent, garbled, kept := r.dial("tcp", "127.0.0.1"), r.allocated("tcp"), r.allocated("tcp")
	Must(garbled.Write([]byte("\xff\xff\xff\xff")))
	garbled.expectEnd()
	r.awaitAllocations(1)
	silent.ask(stun.MethodBinding)
	silent.expectEnd()
	r.awaitRefused("tcp_idle", 1)
	kept.expect(0, kept.refresh(600))
}

// FuzzRequests signs what it sends, so that it gets past the check of credentials and into pion.
func FuzzRequests(f *testing.F) {
	for _, method := range []stun.Method{stun.MethodAllocate, stun.MethodRefresh, stun.MethodCreatePermission, stun.MethodChannelBind, stun.MethodSend} {
		for _, attribute := range []stun.AttrType{
			stun.AttrXORPeerAddress, stun.AttrChannelNumber, stun.AttrLifetime, stun.AttrEvenPort, stun.AttrReservationToken, stun.AttrRequestedAddressFamily, stun.AttrData,
		} {
			f.Add(uint16(method), uint16(attribute), []byte{0, 1, 2, 3, 4}, true)
			f.Add(uint16(method), uint16(attribute), []byte{}, false)
		}
	}
	r := start(f, turnserver.Config{})
	f.Fuzz(func(t *testing.T, method, attribute uint16, value []byte, allocated bool) {
		r := &rig{Server: r.Server, t: t, address: r.address, clock: r.clock, log: r.log}
		r.clock.Advance(time.Second)
		c := r.dial("udp", "127.0.0.1")
		if c.refresh(600); allocated {
			c.expect(0, c.allocate())
			c.expect(0, c.bind(0x4000, mediaAddress))
		}
		value = value[:min(len(value), 2000)]
		channel := stun.RawAttribute{Type: stun.AttrChannelNumber, Value: []byte{0x40, 1, 0, 0}}
		request := c.build(stun.Method(method), stun.RawAttribute{Type: stun.AttrType(attribute), Value: value}, overUDP, channel, peerAddress(mediaAddress))
		indication := append([]byte{request[0], request[1] | 0x10}, request[2:]...)
		last := c.build(stun.MethodRefresh, stun.RawAttribute{Type: stun.AttrLifetime, Value: make([]byte, 4)})
		for _, frame := range [][]byte{request, indication, value, last} {
			Must(c.Write(frame))
		}
		for !strings.Contains(string(c.next()), string(last[8:20])) {
			continue
		}
		if r.awaitAllocations(0); r.log.Lines("panic") != nil {
			t.Fatal(r.log)
		}
	})
}
