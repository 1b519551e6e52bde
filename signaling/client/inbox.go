package client

import (
	"context"
	"sync"

	"switchboard/signaling"
)

const (
	maxUnreadBytes = 4 << 20
	eventOverhead  = 256
)

// EventKind tells the events of a Client apart.
type EventKind int

// The values of EventKind.
const (
	Received    EventKind = iota // a frame has come
	Interrupted                  // the connection broke, and the client is reconnecting
	Resumed                      // the session goes on
)

// Event is a frame, or a change of the connection.
type Event struct {
	Kind  EventKind
	Frame *signaling.ServerFrame // if Kind is Received
	Raw   []byte                 // Frame as it came, with any fields that the type lacks
}

// Next returns the next event. After the last one its error wraps
// ErrSessionLost, or is ErrClosed. It must be called steadily: once 4 MiB
// wait, the client stops reading, and the server will end the session.
func (c *Client) Next(ctx context.Context) (Event, error) {
	for stopped := false; ; {
		if event, ok := c.inbox.pop(); ok {
			return event, nil
		}
		if stopped {
			return Event{}, context.Cause(c.ctx)
		}
		select {
		case <-c.inbox.added:
		case <-c.stopped:
			stopped = true
		case <-ctx.Done():
			return Event{}, ctx.Err()
		}
	}
}

type inbox struct {
	added, removed chan struct{}

	mu         sync.Mutex
	events     []Event
	bytes      int
	discarding bool
}

func (i *inbox) init() { i.added, i.removed = make(chan struct{}, 1), make(chan struct{}, 1) }

func (i *inbox) push(event Event) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if !i.discarding {
		i.events = append(i.events, event)
		i.bytes += len(event.Raw) + eventOverhead
		signal(i.added)
	}
}

func (i *inbox) awaitRoom(ctx context.Context) {
	i.mu.Lock()
	defer i.mu.Unlock()
	for i.bytes > maxUnreadBytes && ctx.Err() == nil {
		i.mu.Unlock()
		select {
		case <-i.removed:
		case <-ctx.Done():
		}
		i.mu.Lock()
	}
}

func (i *inbox) pop() (event Event, ok bool) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if len(i.events) == 0 {
		return event, false
	}
	event, i.events[0], i.events = i.events[0], Event{}, i.events[1:]
	i.bytes -= len(event.Raw) + eventOverhead
	signal(i.removed)
	if len(i.events) > 0 {
		signal(i.added) // for another caller of Next
	}
	return event, true
}

func (i *inbox) discard() {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.events, i.bytes, i.discarding = nil, 0, true
	signal(i.removed)
}
