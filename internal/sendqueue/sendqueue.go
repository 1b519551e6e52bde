// Package sendqueue writes to a connection on behalf of senders that must never wait for it.
package sendqueue

import (
	"errors"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"switchboard/internal/socket"
)

const (
	// A connection that takes no chunk for this long has stalled.
	writeTimeout = 10 * time.Second
	chunkSize    = 32 << 10
	// A larger buffer is not kept for the next write.
	maxSpare = 64 << 10
)

// Queue has a goroutine only while something waits.
type Queue struct {
	Conn net.Conn
	// OnStall, if set, runs before a connection that takes nothing more is closed.
	OnStall func()
	// Shared, if set, counts the backlog of several queues.
	Shared *atomic.Int64

	backlog atomic.Int64

	mu             sync.Mutex
	waiting, spare []byte
	writing        bool
	closing        bool
}

// Backlog returns the bytes that the connection has not taken yet.
func (q *Queue) Backlog() int { return int(q.backlog.Load()) }

// Send queues the parts of one frame. It reports false, and queues nothing, if the backlog is over limit.
func (q *Queue) Send(limit int, parts ...[]byte) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closing {
		return true
	} else if q.Backlog() > limit {
		return false
	}
	before := len(q.waiting)
	for _, part := range parts {
		q.waiting = append(q.waiting, part...)
	}
	if direct, ok := q.Conn.(*socket.Socket); ok && !q.writing { // Starting a writer costs more than the write.
		q.waiting = slices.Delete(q.waiting, 0, direct.WriteNow(q.waiting))
	}
	if len(q.waiting) > 0 {
		q.count(len(q.waiting) - before)
		q.startWriter()
	}
	return true
}

// CloseWhenSent closes the connection after what has been queued.
func (q *Queue) CloseWhenSent() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.closing {
		q.closing = true
		q.startWriter() // Closing TLS writes too, so it can block.
	}
}

func (q *Queue) count(bytes int) {
	q.backlog.Add(int64(bytes))
	if q.Shared != nil {
		q.Shared.Add(int64(bytes))
	}
}

func (q *Queue) startWriter() {
	if !q.writing {
		q.writing = true
		go q.writeAll()
	}
}

func (q *Queue) writeAll() {
	frames, closing := q.next(nil)
	for frames != nil {
		q.write(frames)
		frames, closing = q.next(frames)
	}
	if closing {
		_ = q.Conn.Close()
	}
}

func (q *Queue) write(frames []byte) {
	for len(frames) > 0 {
		_ = q.Conn.SetWriteDeadline(time.Now().Add(writeTimeout))
		n, err := q.Conn.Write(frames[:min(len(frames), chunkSize)])
		frames = frames[n:]
		timedOut := errors.Is(err, os.ErrDeadlineExceeded)
		if err == nil || (timedOut && n > 0 && !q.isClosing()) { // A slow client is not a stalled one.
			continue
		} else if timedOut && q.OnStall != nil {
			q.OnStall()
		}
		_ = q.Conn.Close()
		return
	}
}

func (q *Queue) isClosing() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.closing
}

// next returns nil when the writer is to end.
func (q *Queue) next(written []byte) (frames []byte, closing bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.count(-len(written))
	if written != nil && cap(written) <= maxSpare {
		q.spare = written[:0]
	}
	if len(q.waiting) > 0 {
		frames, q.waiting, q.spare = q.waiting, q.spare, nil
	} else {
		q.writing = false
	}
	return frames, q.closing
}
