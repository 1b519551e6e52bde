// Package transport is the server's end of WebRTC connections, all on one port: ICE-lite over UDP
// and TCP, DTLS, SRTP and data channels. It knows nothing of what the packets carry.
//
// The order of locks is Port.mu, Conn.sending, then the lock of a TCP stream. None is held while a Handler runs.
package transport

import (
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/internal/clock"
	"switchboard/internal/panics"
	"switchboard/internal/socket"
	"switchboard/internal/udp"
)

// MaxPacket is the most that a client may send at once. What is forwarded can grow by a header and a tag.
const MaxPacket = 1500

// Config is what a Port needs. Nothing may be nil.
type Config struct {
	// Address is listened on. "::" stands for all addresses of both families, and port 0 for a free port.
	Address netip.AddrPort
	// Loops is how many goroutines read datagrams.
	Loops int
	Clock clock.Clock
	Log   *slog.Logger
	Stats *stats.Counters
}

// Port serves all connections.
type Port struct {
	Config
	certificate   tls.Certificate
	fingerprint   string
	sockets       []*udp.Socket
	feedback      *udp.Deferred
	listener      net.Listener
	batches       sync.Pool
	buffers       udp.Buffers
	streamBuffers socket.Buffers
	admits        atomic.Pointer[func(netip.Addr) bool]
	running       sync.WaitGroup

	mu      sync.RWMutex
	conns   map[string]*Conn // by our ufrag
	paths   map[route]*path
	checks  map[transactionID]*path
	streams streamSet
	closed  bool
}

// Listen opens the port for UDP and TCP.
func Listen(ctx context.Context, config Config) (*Port, error) {
	p := &Port{Config: config, conns: map[string]*Conn{}, paths: map[route]*path{}, checks: map[transactionID]*path{}, streams: newStreamSet()}
	var err error
	if p.certificate, p.fingerprint, err = newCertificate(); err != nil {
		return nil, err
	}
	// A free TCP port can be taken for UDP, so there are several tries.
	for tries := 1; ; tries++ {
		err = p.bind(ctx, config.Address)
		if err == nil {
			break
		} else if config.Address.Port() != 0 || tries == 10 {
			return nil, err
		}
	}
	var made atomic.Uint32
	p.batches.New = func() any { return p.newBatch(p.sockets[int(made.Add(1))%len(p.sockets)]) }
	for _, socket := range p.sockets {
		p.running.Go(func() { p.serveUDP(socket) })
	}
	p.running.Go(p.acceptStreams)
	return p, nil
}

// bind takes the TCP port first. That fails if another server has it, whereas the UDP sockets would share theirs.
func (p *Port) bind(ctx context.Context, address netip.AddrPort) (err error) {
	family := ""
	if address.Addr().Is4() {
		family = "4"
	}
	if p.listener, err = new(net.ListenConfig).Listen(ctx, "tcp"+family, address.String()); err != nil {
		return err
	}
	p.Address = netip.AddrPortFrom(address.Addr(), p.listener.Addr().(*net.TCPAddr).AddrPort().Port())
	if p.sockets, err = udp.Listen(ctx, "udp"+family, p.Address, p.Loops); err != nil {
		_ = p.listener.Close()
		return err
	}
	const withoutPaddingBit, transportCC = 0xdfff, 0x8fcd // RTCP's header is not encrypted.
	p.feedback = udp.Defer(ctx, "udp"+family, p.Address, p.sockets, withoutPaddingBit, transportCC)
	return nil
}

// PollFeedback handles the transport-cc feedback that has come over UDP. It must be called often while there are connections.
func (p *Port) PollFeedback(b *Batch) {
	p.feedback.Poll(func(datagrams []udp.Datagram) { p.receiveAll(b, datagrams) })
}

// Fingerprint returns that of the server's certificate, as an SDP has it.
func (p *Port) Fingerprint() string { return p.fingerprint }

// ReadBuffer returns the bytes of datagrams that can wait at each socket.
func (p *Port) ReadBuffer() int { return p.sockets[0].ReadBuffer() }

// Admit sets which clients' addresses get answers.
func (p *Port) Admit(admits func(netip.Addr) bool) { p.admits.Store(&admits) }

func (p *Port) isBlocked(address netip.Addr) bool {
	admits := p.admits.Load()
	return admits != nil && !(*admits)(address)
}

// Close ends all connections, and waits for their goroutines.
func (p *Port) Close() {
	p.mu.Lock()
	p.closed = true
	conns := slices.Collect(maps.Values(p.conns))
	p.mu.Unlock()
	for _, c := range conns {
		c.Close()
	}
	for _, c := range conns {
		<-c.finished // Its close_notify needs the sockets.
	}
	_ = p.listener.Close()
	for _, socket := range p.sockets {
		socket.Close()
	}
	p.feedback.Close()
	p.mu.Lock()
	p.streams.closeAll()
	p.mu.Unlock()
	p.running.Wait()
}

func (p *Port) serveUDP(socket *udp.Socket) {
	b := p.newBatch(socket)
	socket.Serve(&p.buffers, func(datagrams []udp.Datagram) {
		b.Now = p.Clock.Now()
		p.receiveAll(b, datagrams)
		b.flush()
	})
}

func (p *Port) receiveAll(b *Batch, datagrams []udp.Datagram) {
	for i := range datagrams {
		p.receive(b, route{Route: datagrams[i].Route}, datagrams[i].Data)
	}
}

func (p *Port) receiveOne(from route, packet []byte) {
	b := p.Batch()
	p.receive(b, from, packet)
	p.Flush(b)
}

// receive tells the protocols apart by the first byte, as in RFC 7983.
func (p *Port) receive(b *Batch, from route, packet []byte) {
	var c *Conn
	defer panics.Recover(p.Log, "a media packet", func() {
		if c != nil {
			c.End(stats.Panicked)
		}
	})
	b.packetsIn++
	b.bytesIn += len(packet)
	if len(packet) < 12 || len(packet) > MaxPacket {
		p.Stats.Drop(stats.Malformed)
		return
	} else if packet[0] < 4 {
		p.receiveSTUN(b, from, packet)
		return
	}
	on := p.pathOf(from)
	if on == nil {
		p.Stats.Drop(stats.UnknownAddress)
		return
	}
	c = on.conn
	if !on.proven.Load() {
		p.credit(b, on, len(packet))
	}
	switch first := packet[0]; {
	case first >= 20 && first < 64:
		c.receiveDTLS(b.Now, packet)
	case first>>6 != 2:
		p.Stats.Drop(stats.Malformed)
	case !c.established.Load():
		p.Stats.Drop(stats.Early)
	case packet[1] >= 192 && packet[1] < 224: // RFC 5761
		c.receiveRTCP(b, on, packet)
	default:
		c.receiveRTP(b, on, packet)
	}
}

func (p *Port) pathOf(from route) *path {
	p.mu.RLock()
	defer p.mu.RUnlock()
	return p.paths[from]
}
