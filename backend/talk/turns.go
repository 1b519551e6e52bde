package talk

import (
	"sync"
	"time"
)

// turns keeps a room's events in the order of their commits, without a lock across the sending.
type turns struct {
	mu   sync.Mutex
	last map[string]chan struct{} // by room; closed when its events are out
}

// take is called while the room is locked. wait gives up on a sender that hangs.
func (t *turns) take(token string) (wait, done func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	before, own := t.last[token], make(chan struct{})
	if t.last == nil {
		t.last = map[string]chan struct{}{}
	}
	t.last[token] = own
	wait = func() {
		if before != nil {
			select {
			case <-before:
			case <-time.After(announceTimeout):
			}
		}
	}
	return wait, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if close(own); t.last[token] == own {
			delete(t.last, token)
		}
	}
}
