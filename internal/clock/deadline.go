package clock

import (
	"sync"
	"time"
)

// Deadline is a timer that is guarded by its owner's lock: once it has been
// stopped or set anew under that lock, the earlier function never runs.
type Deadline struct{ timer Timer }

// Set runs f with lock held after d. The caller holds lock.
func (t *Deadline) Set(c Clock, lock sync.Locker, d time.Duration, f func()) {
	t.Stop()
	var timer Timer
	timer = c.AfterFunc(d, func() {
		lock.Lock()
		defer lock.Unlock()
		if t.timer == timer {
			t.timer = nil
			f()
		}
	})
	t.timer = timer
}

// Stop cancels the deadline, if it is set.
func (t *Deadline) Stop() {
	if t.timer != nil {
		t.timer.Stop()
		t.timer = nil
	}
}

// IsSet reports whether the deadline has yet to pass.
func (t *Deadline) IsSet() bool { return t.timer != nil }
