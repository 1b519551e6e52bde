package hub

import (
	"context"
	"net/netip"
	"regexp"
	"sync"
	"sync/atomic"
	"time"

	"switchboard/hub/internal/outbox"
	"switchboard/internal/clock"
	"switchboard/internal/fair"
	"switchboard/internal/panics"
	"switchboard/signaling"
)

// Transport carries one client's frames.
type Transport interface {
	// Wake says that Conn.Take has something new, and whether that is the end.
	// It is called with locks held, so it must neither block nor call the hub.
	Wake(Ending)
}

// Ending says whether, and why, the hub is done with a connection.
type Ending int

// The values of Ending.
const (
	Open       Ending = iota
	Ended             // the frames have said why
	Restarting        // the server is stopping; the client should come back
)

// PartingTime is how long a transport may try to send an ended connection's last frames.
const PartingTime = 30 * time.Second

// Conn is the hub's side of one client connection. Receive, Submit and Refuse
// must be called one at a time, and so must Take.
type Conn struct {
	hub       *Hub
	transport Transport
	addr      netip.Addr
	session   atomic.Pointer[session]       // set once, by a hello
	helloDone atomic.Pointer[chan struct{}] // of a hello that Submit has begun
	overtaken atomic.Uint64                 // If another node took the session while the client was connected here, its messages have this epoch.

	// The reader's.
	framesBeforeHello, errorBytes int
	formerSessionID               string // which the client has tried to resume after a restart

	// Under pendingConns.mu.
	pendingPlace *fair.Place[*Conn]

	mu           sync.Mutex
	own          [][]byte // frames of no session: they go before the outbox's, or after its last
	preamble     uint64   // how many went before
	resumedAfter uint64   // the session's number of the last frame that this connection skipped
	ending       Ending
	closed       bool
	helloTimeout clock.Deadline
	abortHello   context.CancelFunc
}

// Connect admits a client from addr. The transport may be woken before
// Connect returns, and must call Closed in the end.
func (h *Hub) Connect(transport Transport, addr netip.Addr) *Conn {
	c := &Conn{hub: h, transport: transport, addr: addr}
	c.say(h.welcome)
	c.awaitHello()
	h.pendingConns.enter(c)
	return c
}

// FrameLimit is the size of the largest frame that Receive may be given now. After Submit
// of a hello, it waits for the outcome.
func (c *Conn) FrameLimit() int {
	c.awaitSubmittedHello()
	if c.session.Load() == nil {
		return min(c.hub.limits.FrameBytes, maxFrameBytesBeforeHello)
	}
	return c.hub.limits.FrameBytes
}

// request is a client's frame, with the refusal that it has already earned, if any.
type request struct {
	*signaling.ClientFrame
	refusal *signaling.Error
	data    []byte // as it came; it may be in the transport's buffer
}

func (h *Hub) parse(data []byte) request {
	frame, refusal := signaling.ParseClientFrame(data, h.limits.FrameDepth)
	return request{frame, refusal, data}
}

// Receive handles one frame from the client, and keeps no reference to data.
// It may wait for a backend. It reports false, and ignores the frame, if the
// connection has lost its session.
func (c *Conn) Receive(data []byte) (accepted bool) {
	accepted = c.Submit(data)
	if accepted {
		c.Wait()
	}
	return accepted
}

// Submit is Receive for a transport that must read on to answer pings. It does not wait for the
// backend call that the frame needs. Once it has reported true, the frame is safe with the session,
// and keeps its place in the order. It waits only behind a hello, or if too many frames wait already.
func (c *Conn) Submit(data []byte) (accepted bool) {
	defer panics.Recover(c.hub.log, "handling a frame", c.abort)
	r := c.read(data)
	if r.Type != signaling.TypeHello || c.session.Load() != nil {
		return c.handle(r)
	}
	hello, done := request{ClientFrame: r.ClientFrame, refusal: r.refusal}, make(chan struct{})
	c.helloDone.Store(&done)
	go func() {
		defer close(done)
		defer panics.Recover(c.hub.log, "handling a hello", c.abort)
		c.handle(hello)
	}()
	return true
}

// Wait returns once all submitted frames have been handled. It may be called beside the other methods.
func (c *Conn) Wait() {
	c.awaitSubmittedHello()
	if s := c.session.Load(); s != nil {
		s.awaitInbox(func(*inbox) bool { return false })
	}
}

func (c *Conn) awaitSubmittedHello() {
	if done := c.helloDone.Load(); done != nil {
		<-*done
		c.helloDone.CompareAndSwap(done, nil)
	}
}

func (c *Conn) read(data []byte) request {
	c.awaitSubmittedHello()
	c.hub.metrics.FramesIn.Add(1)
	c.hub.metrics.BytesIn.Add(uint64(len(data)))
	return c.hub.parse(data)
}

// Refuse stands in for Receive when the transport cannot pass a frame on. If
// what it has of the frame starts with an id, the error carries that.
func (c *Conn) Refuse(start []byte, refusal *signaling.Error) {
	c.awaitSubmittedHello()
	frame := new(signaling.ClientFrame)
	if match := leadingID.FindSubmatch(start); match != nil {
		_ = signaling.Decode(match[1], &frame.ID) // else it has none
	}
	c.handle(request{ClientFrame: frame, refusal: refusal})
}

var leadingID = regexp.MustCompile(`^\s*\{\s*"id"\s*:\s*("[^"\\]{1,256}")`)

func (c *Conn) handle(r request) (accepted bool) {
	if s := c.session.Load(); s != nil {
		return s.receive(c, r)
	}
	c.framesBeforeHello++
	if c.framesBeforeHello > maxFramesBeforeHello || c.errorBytes > maxErrorBytesBeforeHello {
		c.finish(Ended, byeFrame("", signaling.ByeTooManyRequests))
		return true
	}
	refusal := r.refusal
	switch {
	case refusal != nil:
	case r.Type == signaling.TypeHello:
		refusal = c.hello(r.ClientFrame)
	default:
		refusal = signaling.Errorf(signaling.CodeHelloExpected, "Say hello first.")
	}
	if refusal != nil {
		c.hub.log.Debug("frame refused before hello", "address", c.addr, "code", refusal.Code)
		answer := errorFrame(r.ID, refusal).Data
		c.errorBytes += len(answer)
		c.say(answer)
	}
	return true
}

// abort ends the connection and its session after a panic.
func (c *Conn) abort() {
	defer c.finish(Ended, byeFrame("", signaling.ByeInternalError))
	if s := c.session.Load(); s != nil {
		s.end(signaling.ByeInternalError)
	}
}

// Take appends the frames to send next; they must not be changed. Once the
// ending is not Open, they are the last.
func (c *Conn) Take(into [][]byte) ([][]byte, Ending) {
	before, size := len(into), 0
	c.mu.Lock()
	into = append(into, c.own...)
	c.own = nil
	ending, s := c.ending, c.session.Load()
	c.mu.Unlock()
	if s != nil && ending == Open {
		into = s.outbox.Take(c.reader(), into)
	}
	for _, data := range into[before:] {
		size += len(data)
	}
	c.hub.metrics.FramesOut.Add(uint64(len(into) - before))
	c.hub.metrics.BytesOut.Add(uint64(size))
	return into, ending
}

// Confirm says that the client has read the first count frames from Take.
func (c *Conn) Confirm(count uint64) {
	// Both numbers are fixed before the session is stored.
	if s := c.session.Load(); s != nil && count > c.preamble {
		s.outbox.Confirm(c.reader(), c.resumedAfter+count-c.preamble)
	}
}

// ConfirmWithin is how many bytes the transport may send before it asks the client to confirm them.
// Asking costs time, and not asking memory.
func (c *Conn) ConfirmWithin() int { return c.hub.budget.ConfirmWithin() }

// ConfirmAfter is how long the transport may wait before it asks the client to confirm frames.
// In a cluster that is short, because what is unconfirmed at a crash is repeated.
func (c *Conn) ConfirmAfter() time.Duration { return c.hub.cluster.confirmAfter() }

// WhenSecured calls confirm once the transport may confirm the frames that it has submitted: when a crash
// of this node would no longer lose them, or the client has been sent an error for them. That may be before
// WhenSecured returns. If it will never be, the argument is false.
func (c *Conn) WhenSecured(confirm func(ok bool)) {
	if s := c.session.Load(); s != nil {
		c.hub.cluster.whenSecured(s, confirm)
	} else {
		confirm(true)
	}
}

// outboxConn is a Conn as its session's outbox sees it.
type outboxConn Conn

func (c *outboxConn) Wake() { c.transport.Wake(Open) }

func (c *Conn) reader() outbox.Conn { return (*outboxConn)(c) }

// connOf is the reverse of reader. It returns nil for nil.
func connOf(reader outbox.Conn) *Conn {
	c, _ := reader.(*outboxConn)
	return (*Conn)(c)
}

// Closed says that the connection is gone. Its session stays resumable.
// healthy means that, as far as the transport knows, all it took has arrived.
// Only the first call counts.
func (c *Conn) Closed(healthy bool) {
	c.mu.Lock()
	again := c.closed
	c.closed = true
	c.endLocked(Ended)
	c.mu.Unlock()
	if again {
		return
	}
	if s := c.session.Load(); s != nil {
		s.detach(c, healthy)
	}
	c.hub.pendingConns.forget(c)
}

func (c *Conn) awaitHello() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.abortHello = nil
	if c.ending == Open && c.session.Load() == nil {
		c.helloTimeout.Set(c.hub.clock, &c.mu, c.hub.limits.HelloTimeout, func() {
			c.finishLocked(Ended, byeFrame("", signaling.ByeHelloTimeout))
		})
	}
}

// beginHello pauses the hello timeout, since the wait is now ours. The context
// ends with the connection.
func (c *Conn) beginHello() (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(c.hub.ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.helloTimeout.Stop()
	c.abortHello = cancel
	if c.ending != Open {
		cancel()
	}
	return ctx, cancel
}

// say sends a frame before there is a session.
func (c *Conn) say(data []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sayLocked(data)
}

func (c *Conn) sayLocked(data []byte) {
	if c.ending == Open {
		c.own = append(c.own, data)
		c.preamble++
		c.transport.Wake(Open)
	}
}

// adopt sends the hello reply and hands the connection to s, unless it has ended.
func (c *Conn) adopt(s *session, reply []byte, resumedAfter uint64) bool {
	c.hub.pendingConns.leave(c)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ending != Open {
		return false
	}
	c.sayLocked(reply)
	c.resumedAfter = resumedAfter
	c.session.Store(s)
	return true
}

// finish has the transport send the last frames and close.
func (c *Conn) finish(how Ending, last ...[]byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.finishLocked(how, last...)
}

func (c *Conn) finishLocked(how Ending, last ...[]byte) {
	if c.ending == Open {
		c.own = append(c.own, last...)
		c.endLocked(how)
		c.transport.Wake(how)
	}
}

func (c *Conn) endLocked(how Ending) {
	if c.ending == Open {
		c.ending = how
	}
	c.helloTimeout.Stop()
	if c.abortHello != nil {
		c.abortHello()
	}
}
