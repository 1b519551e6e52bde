package transport

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/rtp"
	"github.com/pion/stun/v4"

	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/internal/clock"
	"switchboard/internal/panics"
)

// consentTimeout is how long a connection lives without a check, as in RFC 7675.
const consentTimeout = 30 * time.Second

// A client that gives up after this long without a check has not reached the port. Clients give up sooner than consent ends.
const reachTimeout = 4 * time.Second

// ErrClosed is returned for a port or a connection that has ended.
var ErrClosed = errors.New("the connection has ended")

// Handler gets what a connection receives. Its methods can run at the same time, and do not block.
type Handler interface {
	// Connected is called once the keys are agreed.
	Connected()
	// Ended is called once, whoever ends the connection.
	Ended(reason stats.End)
	// Expects is asked before a packet is decrypted, so the header may be forged.
	Expects(header *rtp.Header) bool
	// HandleRTP gets the payload without padding. Size is that of the whole packet.
	HandleRTP(b *Batch, header *rtp.Header, payload []byte, size int)
	HandleRTCP(b *Batch, compound []byte)
	// DataReady is called once channels can be opened.
	DataReady(*Association)
	// HandleData gets a message of any channel.
	HandleData(message []byte)
}

// Remote is what the client's SDP says of its end.
type Remote struct {
	Ufrag, Password string
	// Fingerprints are of the form "sha-256 AB:CD". The client's certificate must have one of them.
	Fingerprints []string
	// Passive is set if the client waits for us to begin the handshake.
	Passive bool
}

// Conn is one peer connection.
type Conn struct {
	// Ufrag and Password are ours.
	Ufrag, Password string

	port      *Port
	handler   Handler
	integrity stun.MessageIntegrity
	ctx       context.Context // It ends with the connection.
	cancel    context.CancelFunc
	ending    sync.Once
	finished  chan struct{} // It is closed when nothing more will be sent.
	records   *recordPipe
	wantsData chan struct{} // It is closed once the SDP has data channels.
	enabling  sync.Once

	selected    atomic.Pointer[path]
	established atomic.Bool

	// Under Port.mu.
	remote    *Remote
	paths     []*path
	consented time.Time
	described time.Time // The client's SDP came then.
	timer     clock.Timer
	reached   bool // A valid check has come.
	started   bool // The handshake has begun.

	receiving     sync.Mutex
	inbound       inbound
	selectedHeard time.Time

	sending  sync.Mutex
	outbound outbound
}

// NewConn returns a connection that waits for its client. The handler is not called before Start.
func (p *Port) NewConn(handler Handler) (*Conn, error) {
	c := &Conn{
		Ufrag: rand.Text()[:12], Password: rand.Text(), port: p, handler: handler,
		finished: make(chan struct{}), wantsData: make(chan struct{}), consented: p.Clock.Now(),
	}
	c.integrity = stun.NewShortTermIntegrity(c.Password)
	c.records = newRecordPipe(c)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return nil, ErrClosed
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.timer = p.Clock.AfterFunc(consentTimeout, c.checkConsent)
	p.conns[c.Ufrag] = c
	return c, nil
}

// Start lets the handshake begin. Of a later call, only the ICE credentials count.
func (c *Conn) Start(remote Remote) error {
	p := c.port
	b := p.Batch()
	defer p.Flush(b)
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.ctx.Err() != nil {
		return ErrClosed
	}
	if c.remote != nil {
		remote.Fingerprints, remote.Passive = c.remote.Fingerprints, c.remote.Passive
	} else {
		c.described = b.Now
	}
	c.remote = &remote
	for _, on := range c.paths { // A subscriber's checks can come before its answer.
		p.check(b, on)
	}
	c.startIfReady()
	return nil
}

// EnableData lets the client open data channels.
func (c *Conn) EnableData() { c.enabling.Do(func() { close(c.wantsData) }) }

// startIfReady needs Port.mu.
func (c *Conn) startIfReady() {
	if c.started || c.remote == nil || c.selected.Load() == nil || c.ctx.Err() != nil {
		return
	}
	c.started = true
	remote := *c.remote
	c.port.running.Go(func() {
		defer c.release()
		defer panics.Recover(c.port.Log, "a media connection", func() { c.End(stats.Panicked) })
		c.End(c.serveDTLS(remote))
	})
}

func (c *Conn) checkConsent() {
	p := c.port
	p.mu.Lock()
	left, reached, answered := consentTimeout-p.Clock.Now().Sub(c.consented), c.reached, c.remote != nil
	if left > 0 && c.ctx.Err() == nil {
		c.timer.Reset(left)
	}
	p.mu.Unlock()
	switch {
	case left > 0:
	case !answered:
		c.End(stats.Unanswered)
	case reached:
		c.End(stats.TimedOut)
	default:
		c.End(stats.NeverReached)
	}
}

// Close ends the connection, and tells the client.
func (c *Conn) Close() { c.End(stats.Closed) }

// End is Close for another reason. Only the first reason counts.
func (c *Conn) End(reason stats.End) {
	first := false
	c.ending.Do(func() { first = true })
	if !first {
		return
	}
	p := c.port
	p.mu.Lock()
	if reason == stats.Closed && c.remote != nil && !c.reached && p.Clock.Now().Sub(c.described) > reachTimeout {
		reason = stats.NeverReached
	}
	p.Stats.End(reason)
	c.cancel()
	c.established.Store(false)
	c.timer.Stop()
	started := c.started
	p.mu.Unlock()
	if !started {
		c.release()
	}
	c.handler.Ended(reason)
}

func (c *Conn) release() {
	p := c.port
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.conns, c.Ufrag)
	for len(c.paths) > 0 {
		p.forget(c.paths[0])
	}
	close(c.finished)
}

// IsTCP reports whether media goes over TCP now.
func (c *Conn) IsTCP() bool {
	on := c.selected.Load()
	return on != nil && on.link != nil && on.link.IsTCP()
}

// IsBacklogged reports whether a TCP client is so far behind that it should get no video, or has lost its connection.
func (c *Conn) IsBacklogged() bool {
	on := c.selected.Load()
	return on == nil || (on.link != nil && on.link.Backlog() > maxVideoBacklog)
}
