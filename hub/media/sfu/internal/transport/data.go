package transport

import (
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/datachannel"
	"github.com/pion/dtls/v3"
	"github.com/pion/sctp"
	"golang.org/x/time/rate"

	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/internal/clock"
	"switchboard/internal/logs"
	"switchboard/internal/panics"
)

const (
	// MaxMessage is the size of the largest message on a data channel. Talk's have under 200 bytes.
	MaxMessage = 16 << 10

	// A client may open so many in all. Closing one gives nothing back, since its replies may still be queued.
	maxChannels    = 16
	maxFragments   = 512 // Each keeps its whole packet in memory.
	receiveWindow  = 128 << 10
	maxDataBacklog = 256 << 10 // of one channel
	// A client's channels are read at this many bytes a second. SCTP holds up a faster sender, so nothing is lost.
	dataRate, dataBurst = 32 << 10, 256 << 10
	// A message counts as at least this long, since each is sent to every subscriber.
	leastMessageCost = 1 << 10
)

// Association carries a connection's data channels.
type Association struct {
	conn     *Conn
	sctp     *sctp.Association
	limiter  *rate.Limiter
	isClient bool
	readers  sync.WaitGroup
}

// Channel is a data channel that the server has opened.
type Channel struct {
	conn    *Conn
	channel *datachannel.DataChannel
}

// serveData returns when the DTLS connection has been closed, by either end. Media goes on if only SCTP fails.
func (c *Conn) serveData(secured *dtls.Conn) {
	if c.discardUntil(secured, c.wantsData) {
		return
	}
	transport := &sctpTransport{Conn: secured, stats: c.port.Stats}
	association, err := sctp.ClientContext(c.ctx,
		sctp.WithNetConn(transport), sctp.WithLoggerFactory(logs.SilentPion{}), sctp.WithMaxMessageSize(MaxMessage),
		sctp.WithMaxReceiveBufferSize(receiveWindow), sctp.WithMaxReassemblyQueueEntries(maxFragments))
	if err == nil {
		c.port.mu.RLock()
		a := &Association{conn: c, sctp: association, limiter: rate.NewLimiter(dataRate, dataBurst), isClient: c.remote.Passive}
		c.port.mu.RUnlock()
		a.serve()
	}
	_ = transport.Close()
	_ = secured.SetReadDeadline(time.Time{})
	c.discardUntil(secured, nil)
}

// discardUntil reads only to notice the end, which it reports.
func (c *Conn) discardUntil(secured *dtls.Conn, stop <-chan struct{}) (ended bool) {
	select {
	case <-stop:
		return false
	default:
	}
	done := make(chan struct{})
	var watching sync.WaitGroup
	watching.Go(func() {
		select {
		case <-stop:
			_ = secured.SetReadDeadline(time.Unix(1, 0))
		case <-done:
		}
	})
	for buffer := make([]byte, MaxPacket); ; {
		if _, err := secured.Read(buffer); isEnd(err) || isTimeout(err) {
			close(done)
			watching.Wait()
			_ = secured.SetReadDeadline(time.Time{})
			return isEnd(err)
		}
	}
}

func isEnd(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, dtls.ErrConnClosed) || errors.Is(err, net.ErrClosed)
}

func isTimeout(err error) bool {
	failure, ok := errors.AsType[net.Error](err)
	return ok && failure.Timeout()
}

// sctpTransport keeps SCTP from closing the DTLS connection, and from ending at a stray record.
type sctpTransport struct {
	*dtls.Conn
	stats   *stats.Counters
	closed  atomic.Bool
	reading sync.Mutex
}

func (t *sctpTransport) Read(buffer []byte) (int, error) {
	t.reading.Lock()
	defer t.reading.Unlock()
	for !t.closed.Load() {
		if n, err := t.Conn.Read(buffer); err == nil || isEnd(err) || isTimeout(err) {
			return n, err
		}
	}
	return 0, net.ErrClosed
}

// Write counts an abort, which is how SCTP ends the channels of a client that exceeds maxFragments. Nothing else shows it.
func (t *sctpTransport) Write(packet []byte) (int, error) {
	const firstChunk, abort = 12, 6
	if len(packet) > firstChunk && packet[firstChunk] == abort {
		t.stats.Drop(stats.DataAborted)
	}
	return t.Conn.Write(packet)
}

func (t *sctpTransport) Close() error {
	if !t.closed.Swap(true) {
		_ = t.SetReadDeadline(time.Unix(1, 0))
	}
	t.reading.Lock() // The reader has left once this is free.
	defer t.reading.Unlock()
	return nil
}

func (a *Association) serve() {
	defer a.readers.Wait()
	defer a.sctp.Close() //nolint:errcheck // It is over either way.
	a.conn.handler.DataReady(a)
	for opened := 1; ; opened++ {
		stream, err := a.sctp.AcceptStream()
		if err != nil {
			return
		} else if opened > maxChannels {
			a.conn.End(stats.TooManyChannels)
			return
		}
		a.goRead(func() {
			channel, err := datachannel.Server(stream, &datachannel.Config{LoggerFactory: logs.SilentPion{}})
			if err != nil { // Both ends were to know this channel without an opening message.
				channel, err = datachannel.Client(stream, &datachannel.Config{LoggerFactory: logs.SilentPion{}, Negotiated: true})
			}
			if err == nil {
				a.read(channel)
			}
		})
	}
}

func (a *Association) goRead(read func()) {
	a.readers.Go(func() {
		defer panics.Recover(a.conn.port.Log, "a data channel", func() { a.conn.End(stats.Panicked) })
		read()
	})
}

func (a *Association) read(channel *datachannel.DataChannel) {
	c := a.conn
	for buffer := make([]byte, 256); c.ctx.Err() == nil; {
		n, _, err := channel.ReadDataChannel(buffer)
		if errors.Is(err, io.ErrShortBuffer) && len(buffer) < 2*receiveWindow {
			buffer = make([]byte, 2*len(buffer)) // The message stays where it is.
			continue
		} else if err != nil {
			return
		}
		now := c.port.Clock.Now()
		if wait := a.limiter.ReserveN(now, max(n, leastMessageCost)).DelayFrom(now); wait > 0 {
			clock.Sleep(c.ctx, c.port.Clock, wait)
		}
		if n > MaxMessage {
			c.port.Stats.Drop(stats.DataTooLarge)
			buffer = make([]byte, 256)
		} else {
			c.handler.HandleData(buffer[:n])
		}
	}
}

// Open opens the server's one channel. It must be called from Handler.DataReady.
func (a *Association) Open(label string) (*Channel, error) {
	id := uint16(1) // RFC 8832 gives the odd ones to the DTLS server.
	if a.isClient {
		id = 0
	}
	channel, err := datachannel.Dial(a.sctp, id, &datachannel.Config{Label: label, LoggerFactory: logs.SilentPion{}})
	if err != nil {
		return nil, err
	}
	a.goRead(func() { a.read(channel) })
	return &Channel{a.conn, channel}, nil
}

// Send queues a text, unless the client is too far behind.
func (c *Channel) Send(text []byte) {
	if c.channel.BufferedAmount() > maxDataBacklog {
		c.conn.port.Stats.Drop(stats.DataBacklog)
		return
	}
	_, _ = c.channel.WriteDataChannel(text, true) // It fails only for a channel that the client has closed.
}
