// Package clock lets tests move the time that deadlines are measured in.
package clock

import (
	"context"
	"time"
)

// Clock tells the time and runs timers.
type Clock interface {
	Now() time.Time
	AfterFunc(d time.Duration, f func()) Timer
}

// Timer is the part of time.Timer that AfterFunc needs.
type Timer interface {
	Stop() bool
	Reset(d time.Duration) bool
}

type system struct{}

func (system) Now() time.Time { return time.Now() }

func (system) AfterFunc(d time.Duration, f func()) Timer { return time.AfterFunc(d, f) }

// OrSystem returns c, or the real clock if c is nil.
func OrSystem(c Clock) Clock {
	if c == nil {
		return system{}
	}
	return c
}

// WithTimeout is context.WithTimeout on c. Once d has passed, the context's
// cause is context.DeadlineExceeded.
func WithTimeout(parent context.Context, c Clock, d time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(parent)
	timer := c.AfterFunc(d, func() { cancel(context.DeadlineExceeded) })
	return ctx, func() {
		timer.Stop()
		cancel(nil)
	}
}

// Sleep waits until d has passed or ctx has ended.
func Sleep(ctx context.Context, c Clock, d time.Duration) {
	ctx, cancel := WithTimeout(ctx, c, d)
	defer cancel()
	<-ctx.Done()
}

// Every runs work after each interval, until ctx has ended.
func Every(ctx context.Context, c Clock, interval time.Duration, work func()) {
	for Sleep(ctx, c, interval); ctx.Err() == nil; Sleep(ctx, c, interval) {
		work()
	}
}

// Await waits for a wake-up, at most for d.
func Await(ctx context.Context, c Clock, d time.Duration, wakeup <-chan struct{}) {
	ctx, cancel := WithTimeout(ctx, c, d)
	defer cancel()
	select {
	case <-wakeup:
	case <-ctx.Done():
	}
}
