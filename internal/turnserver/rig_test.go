package turnserver_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pion/stun/v4"
	"go.uber.org/goleak"

	. "switchboard/internal/testkit"
	"switchboard/internal/turn"
	"switchboard/internal/turnserver"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const secret = "the secret of the tests"

var (
	mediaAddress = netip.MustParseAddrPort("203.0.113.7:3480")
	loopback     = turnserver.Peers{Allowed: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}}
)

// echoMedia answers each packet with the same.
type echoMedia struct {
	mu        sync.Mutex
	links     []turn.Link
	forgotten int
}

func (*echoMedia) Addresses() []netip.AddrPort { return []netip.AddrPort{mediaAddress} }

func (m *echoMedia) Receive(from turn.Link, packet []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !slices.Contains(m.links, from) {
		m.links = append(m.links, from)
	}
	from.Send(packet)
}

func (m *echoMedia) Forget(turn.Link) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.forgotten++
}

type rig struct {
	*turnserver.Server
	t       testing.TB
	address string
	media   *echoMedia
	clock   *Clock
	log     *Log
}

func start(t testing.TB, config turnserver.Config) *rig {
	r := &rig{t: t, media: new(echoMedia), clock: NewClock(), log: NewLog(t), address: FreeAddress()}
	config.Listener, config.Listen = Must(net.Listen("tcp", r.address)), netip.MustParseAddrPort(r.address)
	config.Secret, config.Media, config.Clock, config.Log = secret, r.media, r.clock, r.log.Logger()
	if config.FirstPort == 0 {
		config.FirstPort, config.LastPort = 61000, 65535
	}
	r.Server = Must(turnserver.New(t.Context(), config))
	t.Cleanup(func() {
		if r.Close(); r.log.Lines("panic") != nil {
			t.Error("it has panicked")
		}
	})
	return r
}

func (r *rig) awaitRefused(reason string, count uint64) {
	r.t.Helper()
	Eventually(r.t, fmt.Sprint(count, " times ", reason), func() bool { return r.Status().Refused[reason] == count })
}

func (r *rig) awaitAllocations(count int) {
	r.t.Helper()
	Eventually(r.t, fmt.Sprint(count, " allocations"), func() bool { return r.Status().Allocations == count })
}

// client speaks the protocol word by word, so that it can get it wrong.
type client struct {
	net.Conn
	t                  testing.TB
	username, password string
	realm              stun.Realm
	nonce              stun.Nonce
	relay              netip.AddrPort
}

func (r *rig) dial(network, from string) *client {
	dialer := net.Dialer{LocalAddr: &net.UDPAddr{IP: net.ParseIP(from)}}
	if network == "tcp" {
		dialer.LocalAddr = &net.TCPAddr{IP: net.ParseIP(from)}
	}
	c := &client{Conn: Must(dialer.Dial(network, r.address)), t: r.t}
	c.username, c.password = turn.Credentials(secret, "caller", r.clock.Now())
	r.t.Cleanup(func() { c.Close() })
	return c
}

func (r *rig) allocated(network string) *client {
	r.t.Helper()
	c := r.dial(network, "127.0.0.1")
	c.expect(0, c.allocate())
	return c
}

func (c *client) next() []byte {
	c.t.Helper()
	_ = c.SetReadDeadline(time.Now().Add(Patience))
	frame := make([]byte, 70_000)
	if _, isUDP := c.Conn.(*net.UDPConn); isUDP {
		return frame[:Must(c.Read(frame))]
	}
	Must(io.ReadFull(c, frame[:4]))
	size := 20 + int(binary.BigEndian.Uint16(frame[2:]))
	if frame[0]>>6 == 1 {
		size = (size - 16 + 3) &^ 3
	}
	Must(io.ReadFull(c, frame[4:size]))
	return frame[:size]
}

func (c *client) build(method stun.Method, attributes ...stun.Setter) []byte {
	all := append([]stun.Setter{stun.NewType(method, stun.ClassRequest), stun.TransactionID}, attributes...)
	if c.nonce != nil {
		all = append(all, stun.NewUsername(c.username), c.realm, c.nonce, c.key())
	}
	return stun.MustBuild(all...).Raw
}

func (c *client) key() stun.MessageIntegrity {
	return stun.NewLongTermIntegrity(c.username, c.realm.String(), c.password)
}

// ask answers the first challenge, and returns the reply with its error code, or 0.
func (c *client) ask(method stun.Method, attributes ...stun.Setter) (*stun.Message, stun.ErrorCode) {
	c.t.Helper()
	Must(c.Write(c.build(method, attributes...)))
	reply := &stun.Message{Raw: c.next()}
	if err := reply.Decode(); err != nil || reply.Type.Method != method {
		c.t.Fatalf("the reply is %x: %v", reply.Raw, err)
	}
	var code stun.ErrorCodeAttribute
	if _ = code.GetFrom(reply); code.Code == stun.CodeUnauthorized && c.nonce == nil && reply.Parse(&c.realm, &c.nonce) == nil {
		return c.ask(method, attributes...)
	} else if code.Code != stun.CodeUnauthorized && c.nonce != nil && c.key().Check(reply) != nil {
		c.t.Fatalf("%v is not signed, so a browser would ignore it", reply)
	}
	return reply, code.Code
}

func (c *client) expect(want, got stun.ErrorCode) {
	c.t.Helper()
	if got != want {
		c.t.Fatalf("the code is %d, want %d", got, want)
	}
}

var overUDP = stun.RawAttribute{Type: stun.AttrRequestedTransport, Value: []byte{17, 0, 0, 0}}

func (c *client) allocate(more ...stun.Setter) stun.ErrorCode {
	c.t.Helper()
	reply, code := c.ask(stun.MethodAllocate, append(more, overUDP)...)
	c.relay = addressIn(reply, stun.AttrXORRelayedAddress)
	return code
}

func addressIn(m *stun.Message, attribute stun.AttrType) netip.AddrPort {
	var address stun.XORMappedAddress
	_ = address.GetFromAs(m, attribute)
	ip, _ := netip.AddrFromSlice(address.IP)
	return netip.AddrPortFrom(ip, uint16(address.Port))
}

// peerAddress keeps an IPv4 address in IPv6's form as it is, which pion's encoder would not.
type peerAddress netip.AddrPort

func (p peerAddress) AddTo(m *stun.Message) error {
	ip := netip.AddrPort(p).Addr().AsSlice()
	value := binary.BigEndian.AppendUint16([]byte{0, byte(1 + len(ip)/16)}, netip.AddrPort(p).Port()^0x2112)
	for i, b := range ip {
		value = append(value, b^append([]byte{0x21, 0x12, 0xa4, 0x42}, m.TransactionID[:]...)[i])
	}
	m.Add(stun.AttrXORPeerAddress, value)
	return nil
}

func (c *client) permit(peer netip.AddrPort) stun.ErrorCode {
	c.t.Helper()
	_, code := c.ask(stun.MethodCreatePermission, peerAddress(peer))
	return code
}

func (c *client) bind(channel uint16, peer netip.AddrPort) stun.ErrorCode {
	c.t.Helper()
	_, code := c.ask(stun.MethodChannelBind, stun.RawAttribute{Type: stun.AttrChannelNumber, Value: []byte{byte(channel >> 8), byte(channel), 0, 0}}, peerAddress(peer))
	return code
}

func (c *client) refresh(seconds uint32) stun.ErrorCode {
	c.t.Helper()
	_, code := c.ask(stun.MethodRefresh, stun.RawAttribute{Type: stun.AttrLifetime, Value: binary.BigEndian.AppendUint32(nil, seconds)})
	return code
}

func (c *client) send(peer netip.AddrPort, text string) {
	Must(c.Write(stun.MustBuild(stun.NewType(stun.MethodSend, stun.ClassIndication), stun.TransactionID, peerAddress(peer), stun.RawAttribute{Type: stun.AttrData, Value: []byte(text)}).Raw))
}

func channelData(channel uint16, text string) []byte {
	frame := append(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, channel), uint16(len(text))), text...)
	return append(frame, make([]byte, -len(frame)&3)...)
}

func (c *client) expectData(from netip.AddrPort, text string) {
	c.t.Helper()
	m := &stun.Message{Raw: c.next()}
	err := m.Decode()
	if data, _ := m.Get(stun.AttrData); err != nil || m.Type.Method != stun.MethodData || string(data) != text || addressIn(m, stun.AttrXORPeerAddress) != from {
		c.t.Fatalf("got %q from %v (%v), want %q from %v", data, addressIn(m, stun.AttrXORPeerAddress), err, text, from)
	}
}

func (c *client) expectOnChannel(channel uint16, text string) {
	c.t.Helper()
	if got, want := c.next(), channelData(channel, text)[:4+len(text)]; len(got) < len(want) || string(got[:len(want)]) != string(want) {
		c.t.Fatalf("got %q, want %q", got, want)
	}
}

func (c *client) expectEnd() {
	c.t.Helper()
	_ = c.SetReadDeadline(time.Now().Add(Patience))
	if _, err := io.Copy(io.Discard, c); errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatal("the connection is still open")
	}
}

// peer is a plain socket that a relay sends to.
type peer struct {
	*net.UDPConn
	address netip.AddrPort
}

func newPeer(t testing.TB, ip string) peer {
	socket := Must(net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(ip)}))
	t.Cleanup(func() { socket.Close() })
	_ = socket.SetReadDeadline(time.Now().Add(Patience))
	return peer{socket, socket.LocalAddr().(*net.UDPAddr).AddrPort()}
}

func (p peer) next() string {
	buffer := make([]byte, 2000)
	n, from, err := p.ReadFromUDPAddrPort(buffer)
	return fmt.Sprintf("%s from %v", buffer[:Must(n, err)], from)
}

func overBoth(t *testing.T, test func(t *testing.T, network string)) {
	t.Parallel()
	for _, network := range []string{"udp", "tcp"} {
		t.Run(network, func(t *testing.T) { test(t, network) })
	}
}
