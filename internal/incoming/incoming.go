// Package incoming bounds the memory of messages that have begun to arrive. Each has a limit
// of its own, but any number of clients could send most of one and then wait.
package incoming

import (
	"container/list"
	"errors"
	"io"
	"sync"
	"time"
)

// A message is not counted while it is this small, which keeps the usual ones off the lock.
const freeBytes = 8 << 10

// ErrCrowded ends the reading of a message that had to make room.
var ErrCrowded = errors.New("too many large messages are arriving at once; try again")

// Budget cuts off the oldest message when it is full, since an honest one is soon complete.
type Budget struct {
	Limit int

	mu       sync.Mutex
	used     int
	messages list.List // of *Message, oldest first
}

// Message counts what is read from a Source.
type Message struct {
	Source io.Reader
	Budget *Budget
	// Connection is what a Read of Source waits for.
	Connection interface{ SetReadDeadline(time.Time) error }

	size int // the reader's

	// Under Budget.mu.
	counted int
	place   *list.Element
	cut     bool
}

func (m *Message) Read(p []byte) (int, error) {
	n, err := m.Source.Read(p)
	if m.size += n; m.size > freeBytes && !m.Budget.count(m, err != nil) {
		return 0, ErrCrowded
	}
	return n, err
}

// Close takes the message out of the count, as reading it to its end does.
func (m *Message) Close() error {
	if m.size > freeBytes {
		m.Budget.mu.Lock()
		defer m.Budget.mu.Unlock()
		m.Budget.forget(m)
	}
	return nil
}

func (b *Budget) count(m *Message, ended bool) (admitted bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if m.cut || ended {
		b.forget(m)
		return !m.cut
	} else if m.place == nil {
		m.place = b.messages.PushBack(m)
	}
	b.used, m.counted = b.used+m.size-m.counted, m.size
	for b.used > b.Limit && b.messages.Len() > 1 {
		oldest := b.messages.Front().Value.(*Message)
		oldest.cut = true
		b.forget(oldest)
		_ = oldest.Connection.SetReadDeadline(time.Now())
	}
	return !m.cut
}

func (b *Budget) forget(m *Message) {
	if m.place != nil {
		b.messages.Remove(m.place)
		b.used, m.place, m.counted = b.used-m.counted, nil, 0
	}
}
