package transport

import (
	"bytes"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pion/stun/v4"

	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/internal/turn"
	"switchboard/internal/udp"
)

const (
	maxPaths = 16 // of a connection
	// Our check of an address is repeated no sooner than this.
	checkPause = 100 * time.Millisecond
	// Media moves to the path that the client uses once the selected one has been silent this long.
	pathSilence = time.Second
)

type transactionID = [stun.TransactionIDSize]byte

// route names a flow of datagrams, a TCP connection, or a relay of the TURN server in this process.
type route struct {
	udp.Route
	link link // nil for datagrams
}

type link interface {
	Send(packet []byte)
	IsTCP() bool
	Backlog() int
}

func (r route) isRelayed() bool {
	_, relayed := r.link.(turn.Link)
	return relayed
}

// path is a route over which a client has sent a valid check.
//
// A valid check does not show that its sender is at that address: a client can forge the source, and
// an observer can replay the check. So a path carries media only once it is proven, by the answer to
// a check of ours. Until then it gets no more bytes than it has sent.
type path struct {
	route
	conn        *Conn
	destination *udp.Destination
	proven      atomic.Bool

	// Under Port.mu.
	credit    int
	heard     time.Time
	nominated bool           // Its nomination waits for the proof.
	held      *transactionID // The response to this request waits for the proof.
	check     transactionID
	checked   time.Time
}

func (p *Port) receiveSTUN(b *Batch, from route, packet []byte) {
	m := &b.request
	m.Raw = packet
	switch {
	case m.Decode() != nil:
		p.Stats.Drop(stats.Malformed)
	case m.Type == stun.BindingSuccess:
		p.receiveProof(b, from, m)
	case m.Type == stun.BindingRequest && m.Contains(stun.AttrUsername):
		p.receiveCheck(b, from, m)
	case m.Type == stun.BindingRequest, m.Type == stun.NewType(stun.MethodAllocate, stun.ClassRequest):
		p.Stats.Drop(stats.STUNOrTURN)
	case m.Type.Class != stun.ClassIndication: // Indications are keepalives.
		p.Stats.Drop(stats.Malformed)
	}
}

// receiveCheck keeps no state before the check has passed, and answers no wrong one.
func (p *Port) receiveCheck(b *Batch, from route, m *stun.Message) {
	username, _ := m.Get(stun.AttrUsername)
	if string(username) == turn.ProbeUser {
		p.answerProbe(b, from, m)
		return
	}
	ours, _, _ := bytes.Cut(username, []byte(":"))
	p.mu.RLock()
	c := p.conns[string(ours)]
	p.mu.RUnlock()
	if c == nil || c.integrity.Check(m) != nil {
		p.Stats.Drop(stats.WrongCredentials)
		return
	} else if !from.isRelayed() && p.isBlocked(from.Remote.Addr()) {
		p.Stats.Drop(stats.BlockedAddress)
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conns[c.Ufrag] != c {
		return
	}
	c.reached = true
	on := p.pathFor(c, from)
	on.heard, on.nominated = b.Now, on.nominated || m.Contains(stun.AttrUseCandidate)
	if on.proven.Load() {
		c.accept(on, b.Now)
		respond(b, on, m.TransactionID)
		return
	}
	// The request pays for either our check or the response, and the check comes first.
	on.credit += len(m.Raw)
	if p.check(b, on) {
		on.held = new(m.TransactionID)
	} else {
		respond(b, on, m.TransactionID)
	}
}

// answerProbe shows the doctor that its packets arrive. The answer is shorter than the request.
func (p *Port) answerProbe(b *Batch, from route, m *stun.Message) {
	if b.reply.Build(stun.BindingSuccess, stun.NewTransactionIDSetter(m.TransactionID)) == nil {
		b.sendCopy(&path{route: from, destination: p.sockets[0].Destination(from.Route)}, b.reply.Raw)
	}
}

// pathFor makes a path if need be. It needs p.mu, as do prove, forget, check and accept.
func (p *Port) pathFor(c *Conn, from route) *path {
	if i := slices.IndexFunc(c.paths, func(known *path) bool { return known.route == from }); i >= 0 {
		return c.paths[i]
	}
	if len(c.paths) == maxPaths {
		p.forget(c.leastUseful())
	}
	fresh := &path{route: from, conn: c, destination: p.sockets[0].Destination(from.Route)}
	c.paths = append(c.paths, fresh)
	if p.paths[from] == nil { // Without proof, nobody takes a route from another connection.
		p.paths[from] = fresh
	}
	return fresh
}

// leastUseful returns the oldest path that is not proven, or else the oldest that is not selected.
func (c *Conn) leastUseful() (least *path) {
	for _, on := range c.paths {
		switch {
		case on == c.selected.Load():
		case least == nil, least.proven.Load() && !on.proven.Load():
			least = on
		case least.proven.Load() == on.proven.Load() && on.heard.Before(least.heard):
			least = on
		}
	}
	return least
}

func (p *Port) prove(on *path) {
	on.proven.Store(true)
	if other := p.paths[on.route]; other != nil && other != on {
		p.forget(other)
	}
	p.paths[on.route] = on
	delete(p.checks, on.check)
	if s, ok := on.link.(*stream); ok {
		p.streams.prove(s)
	}
}

func (p *Port) forget(on *path) {
	c := on.conn
	c.paths = slices.DeleteFunc(c.paths, func(other *path) bool { return other == on })
	c.selected.CompareAndSwap(on, nil)
	delete(p.checks, on.check)
	if p.paths[on.route] == on {
		delete(p.paths, on.route)
		if s, ok := on.link.(*stream); ok {
			s.CloseWhenSent()
		}
	}
}

// accept takes a check on a proven path as the client's consent, and follows its nomination.
func (c *Conn) accept(on *path, now time.Time) {
	c.consented = now
	if selected := c.selected.Load(); on.nominated || selected == nil || now.Sub(selected.heard) > consentTimeout {
		c.selected.Store(on)
	}
	on.nominated = false
	c.startIfReady()
}

// follow is for a packet that is authentic and new. A client may nominate several paths, and then use any.
func (c *Conn) follow(on *path, now time.Time) {
	if on == c.selected.Load() {
		c.selectedHeard = now
	} else if on.proven.Load() && now.Sub(c.selectedHeard) > pathSilence {
		c.selected.Store(on)
	}
}

func (p *Port) credit(b *Batch, on *path, bytes int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.paths[on.route] == on {
		on.credit += bytes
		p.check(b, on)
	}
}

// check asks the client for proof, if that is due and paid for.
func (p *Port) check(b *Batch, on *path) bool {
	remote := on.conn.remote
	if on.proven.Load() || remote == nil || b.Now.Sub(on.checked) < checkPause {
		return false
	}
	if on.checked.IsZero() {
		on.check = stun.NewTransactionID()
	}
	err := b.reply.Build(
		stun.BindingRequest, stun.NewTransactionIDSetter(on.check), stun.NewUsername(remote.Ufrag+":"+on.conn.Ufrag),
		stun.RawAttribute{Type: stun.AttrICEControlled, Value: make([]byte, 8)},
		stun.RawAttribute{Type: stun.AttrPriority, Value: []byte{0x6e, 0xff, 0xff, 0xff}},
		stun.NewShortTermIntegrity(remote.Password), stun.Fingerprint,
	)
	if err != nil || len(b.reply.Raw) > on.credit {
		return false
	}
	on.credit -= len(b.reply.Raw)
	on.checked, p.checks[on.check] = b.Now, on
	b.sendCopy(on, b.reply.Raw)
	return true
}

func (p *Port) receiveProof(b *Batch, from route, m *stun.Message) {
	p.mu.Lock()
	defer p.mu.Unlock()
	on := p.checks[m.TransactionID]
	if on == nil {
		return // It may answer a repeated check.
	} else if on.route != from || stun.NewShortTermIntegrity(on.conn.remote.Password).Check(m) != nil {
		p.Stats.Drop(stats.WrongCredentials)
		return
	}
	p.prove(on)
	if on.held != nil {
		respond(b, on, *on.held)
	}
	on.conn.accept(on, b.Now)
}

func respond(b *Batch, on *path, id transactionID) {
	address := stun.XORMappedAddress{IP: on.Remote.Addr().AsSlice(), Port: int(on.Remote.Port())}
	if b.reply.Build(stun.BindingSuccess, stun.NewTransactionIDSetter(id), &address, on.conn.integrity, stun.Fingerprint) != nil {
		return
	}
	if !on.proven.Load() {
		if len(b.reply.Raw) > on.credit {
			b.stats.Drop(stats.UnprovenAddress)
			return
		}
		on.credit -= len(b.reply.Raw)
	}
	b.sendCopy(on, b.reply.Raw)
}
