package ws

import (
	"net"
	"sync"
	"time"

	"github.com/gorilla/websocket"

	"switchboard/hub"
	"switchboard/internal/clock"
	"switchboard/internal/incoming"
)

// After our close frame the client gets this long to answer. Closing at once
// could reset the connection and destroy the last frames.
const closeTimeout = 2 * time.Second

// A write costs as much as dozens of small frames. So a link that has just had a
// crowd of them waits a moment for the next one to gather. While many writers wait for
// a processor, each would be late anyway, so the moment grows with their number.
const (
	crowd          = 4
	crowdedFor     = 25 * time.Millisecond
	gatherPause    = 4 * time.Millisecond
	pausePerWriter = 8 * time.Microsecond
	longestPause   = 50 * time.Millisecond
)

// link is one WebSocket. It has one reader, and a writer only while there is
// something to write.
type link struct {
	handler *handler
	socket  net.Conn
	conn    *hub.Conn

	crowded time.Time // the writer's: when a write last had several frames

	mu         sync.Mutex
	writing    bool // a writer runs, or none may
	dirty      bool // the writer has to look again
	pong       []byte
	tooLarge   bool // close once the refusal of a message has been written
	closeSent  bool
	closeRead  bool
	crowdedOut bool // its unfinished message had to make room
	readEnded  bool
	orderly    bool // the client closed, and no write has failed
	pings      pings
	timer      clock.Timer
}

func newLink(h *handler, socket net.Conn) *link {
	return &link{handler: h, socket: socket, writing: true, orderly: true}
}

// start lets a writer run, now that there is a Conn to take from.
func (l *link) start(conn *hub.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.conn, l.writing = conn, false
	l.pings.last = l.handler.config.Clock.Now()
	l.timer = l.handler.config.Clock.AfterFunc(keepAlive, l.tick)
	l.wakeLocked()
}

// Wake implements hub.Transport.
func (l *link) Wake(ending hub.Ending) {
	if ending != hub.Open {
		_ = l.socket.SetWriteDeadline(time.Now().Add(hub.PartingTime))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.wakeLocked()
}

func (l *link) wakeLocked() {
	if l.dirty = true; !l.writing {
		l.writing = true
		l.handler.queued.Add(1)
		go l.write()
	}
}

// hasWork ends the writer's turn if there is nothing to do.
func (l *link) hasWork() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.writing = l.dirty
	return l.dirty
}

func (l *link) write() {
	l.handler.queued.Add(-1)
	for l.hasWork() {
		l.gather()
		b := borrow[batch](&l.handler.batches) // only now, or every writer that pauses would hold one
		l.mu.Lock()
		readEnded, closeSent, tooLarge := l.readEnded, l.closeSent, l.tooLarge
		pong := l.pong // from before Take: a pong must not confirm frames that came after the end
		l.dirty, l.pong = false, nil
		l.mu.Unlock()
		switch {
		case readEnded:
			l.hangUp(b)
			return // with writing still set: no writer follows
		case !closeSent:
			l.writeQueued(b, pong, tooLarge)
		}
		l.handler.batches.Put(b)
	}
}

func (l *link) gather() {
	queued := &l.handler.queued
	extra := min(time.Duration(queued.Load())*pausePerWriter, longestPause)
	if time.Since(l.crowded) < crowdedFor+16*extra {
		queued.Add(1)
		time.Sleep(gatherPause + extra)
		queued.Add(-1)
	}
}

func (l *link) writeQueued(b *batch, pong []byte, tooLarge bool) {
	var ending hub.Ending
	b.frames, ending = l.conn.Take(b.frames)
	count, size := b.addFrames()
	closeCode := 0
	switch {
	case tooLarge:
		closeCode = websocket.CloseMessageTooBig
	case ending == hub.Ended:
		closeCode = websocket.CloseNormalClosure
	case ending == hub.Restarting:
		// Not 1001, after which Talk's web client never reconnects.
		closeCode = websocket.CloseServiceRestart
	}
	if pong != nil && closeCode == 0 {
		b.add(websocket.PongMessage, pong)
	}

	l.mu.Lock()
	l.orderly = l.orderly && (count == 0 || !l.readEnded)             // else these come too late
	l.pings.due = l.pings.due || tooLarge || ending == hub.Restarting // the session may live on, so have it confirm what it can
	l.addPing(b, count, size)
	if closeCode != 0 {
		b.add(websocket.CloseMessage, websocket.FormatCloseMessage(closeCode, ""))
		l.closeSent = true
	}
	closing := l.closeSent
	l.mu.Unlock()

	if count >= crowd {
		l.crowded = time.Now()
	}
	if err := b.writeTo(l.socket); err != nil {
		l.mu.Lock()
		l.orderly, l.closeSent = false, true
		l.mu.Unlock()
		closing = true
	}
	if closing { // the reader still handles what has already arrived
		_ = l.socket.SetReadDeadline(time.Now().Add(closeTimeout))
	}
}

// hangUp runs last, once nothing more will be read.
func (l *link) hangUp(b *batch) {
	l.mu.Lock()
	l.timer.Stop()
	healthy := l.orderly && !l.pings.overdue(l.handler.config.Clock.Now(), suspectAfter)
	closeSent, closeRead := l.closeSent, l.closeRead
	farewell := websocket.FormatCloseMessage(websocket.CloseNormalClosure, "")
	if l.crowdedOut {
		farewell = websocket.FormatCloseMessage(websocket.CloseTryAgainLater, incoming.ErrCrowded.Error())
	}
	l.mu.Unlock()
	if closeRead {
		l.conn.Closed(healthy) // before our answer, upon which the client may resume at once
	}
	if !closeSent {
		b.add(websocket.CloseMessage, farewell)
		// Over TCP this fails only if an earlier write came too late and drew a reset.
		if err := b.writeTo(l.socket); err != nil && l.socket.LocalAddr().Network() == "tcp" {
			healthy = false
		}
	}
	l.conn.Closed(healthy)
	_ = l.socket.Close()
}
