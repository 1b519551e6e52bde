package testkit

import (
	"sync"
	"time"

	"switchboard/internal/clock"
)

// Clock runs with the real one, so that tests on real sockets make progress,
// but can also jump ahead or stand still.
type Clock struct {
	mu      sync.Mutex
	offset  time.Duration
	frozen  time.Time
	timers  map[*timer]struct{}
	started int
}

type timer struct {
	clock *Clock
	f     func()
	due   time.Time
	real  *time.Timer
}

// NewClock returns a Clock that shows the real time.
func NewClock() *Clock { return &Clock{timers: map[*timer]struct{}{}} }

// Now implements clock.Clock.
func (c *Clock) Now() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.now()
}

func (c *Clock) now() time.Time {
	if !c.frozen.IsZero() {
		return c.frozen.Add(c.offset)
	}
	return time.Now().Add(c.offset)
}

// Freeze makes time pass only through Advance.
func (c *Clock) Freeze() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.frozen = time.Now()
}

// Advance jumps ahead, and runs the timers on the way in order.
func (c *Clock) Advance(d time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for end := c.offset + d; ; {
		var next *timer
		for t := range c.timers {
			if next == nil || t.due.Before(next.due) {
				next = t
			}
		}
		if next == nil || next.due.Sub(c.now()) > end-c.offset {
			c.offset = end
			break
		}
		c.offset += max(0, next.due.Sub(c.now()))
		next.stop()
		c.mu.Unlock()
		next.f()
		c.mu.Lock()
	}
	for t := range c.timers {
		t.real.Reset(t.due.Sub(c.now()))
	}
}

// AfterFunc implements clock.Clock.
func (c *Clock) AfterFunc(d time.Duration, f func()) clock.Timer {
	t := &timer{clock: c, f: f}
	t.Reset(d)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.started++
	return t
}

// Started counts the timers so far. A new one shows that something has begun to wait.
func (c *Clock) Started() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.started
}

func (t *timer) Reset(d time.Duration) bool {
	c := t.clock
	c.mu.Lock()
	defer c.mu.Unlock()
	active := t.stop()
	t.due, t.real = c.now().Add(d), time.AfterFunc(d, t.fire)
	c.timers[t] = struct{}{}
	return active
}

func (t *timer) fire() {
	t.clock.mu.Lock()
	run := !t.due.After(t.clock.now()) && t.stop()
	t.clock.mu.Unlock()
	if run {
		t.f()
	}
}

func (t *timer) Stop() bool {
	t.clock.mu.Lock()
	defer t.clock.mu.Unlock()
	return t.stop()
}

func (t *timer) stop() bool {
	_, active := t.clock.timers[t]
	if active {
		t.real.Stop()
		delete(t.clock.timers, t)
	}
	return active
}
