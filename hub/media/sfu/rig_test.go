package sfu_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
	"go.uber.org/goleak"

	"switchboard/hub/media"
	"switchboard/hub/media/sfu"
	"switchboard/internal/rtcclient"
	. "switchboard/internal/testkit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// rig is a server on loopback, whose clock stands still until a test moves it.
type rig struct {
	testing.TB
	*sfu.Server
	clock   *Clock
	log     *Log
	address string
}

func newRig(t testing.TB) *rig {
	clock := NewClock()
	clock.Freeze()
	return newRigWith(t, clock, sfu.Config{Listen: netip.MustParseAddrPort("127.0.0.1:0")})
}

func newRigWith(t testing.TB, clock *Clock, config sfu.Config) *rig {
	r := &rig{TB: t, clock: clock, log: NewLog(t)}
	config.Clock, config.Log = clock, r.log.Logger()
	r.Server = Must(sfu.New(t.Context(), config))
	r.address = r.Status().Listen.String()
	t.Cleanup(func() {
		r.Close()
		if panics := r.log.Lines("panic"); panics != nil {
			t.Error(panics)
		}
	})
	return r
}

func (r *rig) awaitDrop(reason string, count uint64) {
	r.Helper()
	poll(r, fmt.Sprint(count, " drops as ", reason), func() bool { return r.Status().Dropped[reason] >= count })
}

func (r *rig) awaitEnd(reason string) {
	r.Helper()
	Eventually(r, "an end as "+reason, func() bool { return r.Status().Ended[reason] > 0 })
}

// wire is a client's link, whose socket a test can replace.
type wire struct {
	net.Conn
	current atomic.Pointer[net.Conn]
	mute    atomic.Bool
}

func newWire(conn net.Conn) *wire {
	w := &wire{Conn: conn}
	w.current.Store(&conn)
	return w
}

func (w *wire) Read(p []byte) (int, error) {
	for {
		conn := w.current.Load()
		if n, err := (*conn).Read(p); err == nil || conn == w.current.Load() {
			return n, err
		}
	}
}

func (w *wire) Write(p []byte) (int, error) {
	if w.mute.Load() {
		return len(p), nil
	}
	return (*w.current.Load()).Write(p)
}

func (w *wire) Close() error { return (*w.current.Load()).Close() }

func (w *wire) replace(conn net.Conn) { _ = (*w.current.Swap(&conn)).Close() }

// framed is ICE-TCP. It reads nothing while stalled is locked.
type framed struct {
	net.Conn
	stalled sync.Mutex
}

func (f *framed) Read(p []byte) (int, error) {
	f.stalled.Lock()
	f.stalled.Unlock() //nolint:staticcheck // It only waits.
	if _, err := io.ReadFull(f.Conn, p[:2]); err != nil {
		return 0, io.EOF
	}
	return io.ReadFull(f.Conn, p[:binary.BigEndian.Uint16(p)])
}

func (f *framed) Write(p []byte) (int, error) {
	_, err := f.Conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(p))), p...))
	return len(p), err
}

func (r *rig) udp() net.Conn {
	conn := Must(net.Dial("udp", r.address))
	r.Cleanup(func() { conn.Close() })
	_ = conn.(*net.UDPConn).SetReadBuffer(4 << 20)
	return conn
}

func (r *rig) tcp() *framed {
	conn := Must(net.Dial("tcp", r.address))
	r.Cleanup(func() { conn.Close() })
	return &framed{Conn: conn}
}

// client is one end of a connection, and its listener at the server.
type client struct {
	*rtcclient.Conn
	rig              *rig
	wire             *wire
	remote           rtcclient.Description
	sdp              string // the server's
	connected, ended atomic.Bool
	hangUp           func()

	mu       sync.Mutex
	packets  []*rtp.Packet
	feedback []rtcp.Packet
}

func (c *client) Candidate(media.Candidate) { c.rig.Error("a candidate is trickled") }
func (c *client) Offer(string)              { c.rig.Error("an offer comes unasked") }
func (c *client) Connected()                { c.connected.Store(true) }
func (c *client) Ended()                    { c.ended.Store(true) }

func (r *rig) newClient() *client {
	c := &client{Conn: Must(rtcclient.New()), rig: r}
	c.hangUp = sync.OnceFunc(c.Close)
	r.Cleanup(c.hangUp)
	c.OnRTP = func(header *rtp.Header, payload []byte) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.packets = append(c.packets, &rtp.Packet{Header: header.Clone(), Payload: bytes.Clone(payload)})
	}
	c.OnRTCP = func(packets []rtcp.Packet) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.feedback = append(c.feedback, packets...)
	}
	return c
}

func (c *client) tryConnect(link net.Conn) error {
	c.wire, c.remote = newWire(link), Must(rtcclient.Describe(c.sdp))
	ctx, cancel := context.WithTimeout(c.rig.Context(), Patience)
	defer cancel()
	return c.Connect(ctx, c.wire, c.remote)
}

func (c *client) connect(link net.Conn) {
	c.rig.Helper()
	Must(0, c.tryConnect(link))
	Eventually(c.rig, "the connection", c.connected.Load)
}

// sync returns once the server has handled all that the client has sent. A path's packets are handled in order.
func (c *client) sync() {
	c.rig.Helper()
	before := c.rig.Status().Dropped["stun_or_turn"]
	Must(c.wire.Write(append([]byte{0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42}, make([]byte, 12)...)))
	c.rig.awaitDrop("stun_or_turn", before+1)
}

func (c *client) received(payloadType uint8) []*rtp.Packet {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.packets), func(p *rtp.Packet) bool { return p.PayloadType != payloadType })
}

// await returns exactly so many packets of a payload type, from the start.
func (c *client) await(payloadType uint8, count int) []*rtp.Packet {
	c.rig.Helper()
	Eventually(c.rig, fmt.Sprint(count, " packets of type ", payloadType), func() bool { return len(c.received(payloadType)) >= count })
	packets := c.received(payloadType)
	if len(packets) > count {
		c.rig.Fatalf("%d packets of type %d have come, want %d", len(packets), payloadType, count)
	}
	return packets
}

func feedbackOf[T rtcp.Packet](c *client) (found []T) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, packet := range c.feedback {
		if one, ok := packet.(T); ok {
			found = append(found, one)
		}
	}
	return found
}

func awaitFeedback[T rtcp.Packet](c *client, count int) []T {
	c.rig.Helper()
	Eventually(c.rig, fmt.Sprintf("%d of %T", count, *new(T)), func() bool { return len(feedbackOf[T](c)) >= count })
	return feedbackOf[T](c)
}

type publisher struct {
	*client
	server media.AdaptivePublisher
	layers []*rtcclient.Encoder
	spoken uint16
}

// offer makes a publisher that has not connected. Its layers begin shortly before their numbers wrap.
func (r *rig) offer(layers int, prepare func(*client) string) *publisher {
	p := &publisher{client: r.newClient()}
	p.server = Must(r.Publish(r.Context(), media.Stream{SessionID: "publisher", Bitrate: 3_000_000}, p)).(media.AdaptivePublisher)
	offer := p.Conn.Offer(layers)
	if prepare != nil {
		offer = prepare(p.client)
	}
	p.sdp = Must(p.server.Answer(r.Context(), offer))
	for i := range layers {
		p.layers = append(p.layers, &rtcclient.Encoder{
			SSRC: uint32(rtcclient.VideoSSRC + i), Width: 320 << i, FramePackets: 2, PayloadSize: 100 + i,
			Sequence: uint16(65530 - 1000*i), PictureID: uint16(32765 - 500*i), Timestamp: uint32(i) << 30, BaseIndex: uint8(254 - 50*i),
		})
	}
	return p
}

func (r *rig) publish(layers int) *publisher {
	p := r.offer(layers, nil)
	p.connect(r.udp())
	return p
}

func (p *publisher) send(packets ...*rtp.Packet) {
	for _, packet := range packets {
		p.Send(packet)
	}
}

// frame sends one of each of the layers, or of all.
func (p *publisher) frame(key bool, layers ...int) {
	for i, layer := range p.layers {
		if layers == nil || slices.Contains(layers, i) {
			p.send(layer.Frame(key)...)
		}
	}
}

func (p *publisher) sound() *rtp.Packet {
	p.spoken++
	header := rtp.Header{Version: 2, PayloadType: rtcclient.AudioType, SSRC: rtcclient.AudioSSRC, SequenceNumber: p.spoken, Timestamp: 960 * uint32(p.spoken)}
	return &rtp.Packet{Header: header, Payload: fmt.Append(nil, "sound ", p.spoken)}
}

// pass lets time go by once the server has all that was sent.
func (p *publisher) pass(d time.Duration) {
	p.sync()
	p.rig.clock.Advance(d)
}

type subscriber struct {
	*client
	server media.Subscriber
	from   *publisher
}

// request makes a subscriber that has neither answered nor connected.
func (p *publisher) request(viewerID string) *subscriber {
	s := &subscriber{client: p.rig.newClient(), from: p}
	var err error
	s.server, s.sdp, err = p.server.SubscribeViewer(p.rig.Context(), viewerID, s)
	Must(0, err)
	return s
}

func (s *subscriber) answer() { Must(0, s.server.Start(s.rig.Context(), s.Answer(s.sdp))) }

func (p *publisher) subscribeOver(link net.Conn, viewerID string) *subscriber {
	s := p.request(viewerID)
	s.answer()
	s.connect(link)
	return s
}

func (p *publisher) subscribe() *subscriber { return p.subscribeOver(p.rig.udp(), "") }

func (s *subscriber) choose(selection media.Selection) {
	s.from.sync()
	Must(0, s.server.Select(s.rig.Context(), selection))
}

// video returns all that has been forwarded so far. A sound follows it on the same path, and shows its end.
func (s *subscriber) video() []*rtp.Packet {
	s.rig.Helper()
	s.hears()
	return s.received(rtcclient.VideoType)
}

func (s *subscriber) hears() {
	s.rig.Helper()
	sound := s.from.sound()
	s.from.send(sound)
	s.awaitSound(sound)
}

func layerOf(p *rtp.Packet) int      { return len(p.Payload) - 100 }
func pictureOf(p *rtp.Packet) uint16 { return binary.BigEndian.Uint16(p.Payload[2:]) & 0x7fff }
func temporalOf(p *rtp.Packet) byte  { return p.Payload[5] >> 6 }

// layersOf names the layer of each frame.
func layersOf(packets []*rtp.Packet) (layers string) {
	for _, p := range packets {
		if p.Marker {
			layers += fmt.Sprint(layerOf(p))
		}
	}
	return layers
}

// checkUnbroken demands what a decoder needs of a stream that has lost nothing.
func checkUnbroken(t testing.TB, packets []*rtp.Packet) {
	t.Helper()
	for i := 1; i < len(packets); i++ {
		before, p := packets[i-1], packets[i]
		pictures, bases, ticks := (pictureOf(p)-pictureOf(before))&0x7fff, p.Payload[4]-before.Payload[4], p.Timestamp-before.Timestamp
		whole := p.SequenceNumber == before.SequenceNumber+1 && p.SSRC == before.SSRC
		switch {
		case !before.Marker:
			whole = whole && pictures == 0 && bases == 0 && ticks == 0
		case temporalOf(p) == 0:
			whole = whole && pictures == 1 && bases == 1 && ticks > 0 && ticks < 900_000
		default:
			whole = whole && pictures == 1 && bases == 0 && ticks > 0 && ticks < 900_000
		}
		if !whole {
			t.Fatalf("packet %d does not follow: sequence %d after %d, %d pictures, %d bases, %d ticks", i, p.SequenceNumber, before.SequenceNumber, pictures, bases, ticks)
		}
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func selectLayers(substream, temporal int) media.Selection {
	return media.Selection{Substream: &substream, Temporal: &temporal}
}

func (s *subscriber) awaitSound(sound *rtp.Packet) {
	s.rig.Helper()
	poll(s.rig, "the sound", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return slices.ContainsFunc(s.packets, func(p *rtp.Packet) bool { return bytes.Equal(p.Payload, sound.Payload) })
	})
}

// poll looks more often than Eventually does, since a long call waits at each frame.
func poll(t testing.TB, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !happened(); time.Sleep(20 * time.Microsecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain for", what)
		}
	}
}
