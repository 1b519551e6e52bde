// Package logs keeps strangers from flooding the log.
package logs

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

const (
	window    = 10 * time.Second
	perWindow = 20
)

// Limit passes at most 20 records with the same message to next in 10 seconds.
// The next one that passes says how many were left out. Debug records all pass.
func Limit(next slog.Handler) slog.Handler {
	return limiter{next, &counts{byMessage: map[string]*count{}}}
}

// OrDiscard returns log, or a logger that prints nothing if log is nil.
func OrDiscard(log *slog.Logger) *slog.Logger {
	if log == nil {
		return slog.New(slog.DiscardHandler)
	}
	return log
}

type limiter struct {
	slog.Handler
	counts *counts
}

// Messages are constants, so the map is bounded.
type counts struct {
	mu        sync.Mutex
	byMessage map[string]*count
}

type count struct {
	since           time.Time
	passed, leftOut int
}

func (l limiter) Handle(ctx context.Context, record slog.Record) error {
	if record.Level > slog.LevelDebug {
		pass, leftOut := l.counts.admit(record.Message, record.Time)
		if !pass {
			return nil
		}
		if leftOut > 0 {
			record = record.Clone()
			record.AddAttrs(slog.Int("similar_left_out", leftOut))
		}
	}
	return l.Handler.Handle(ctx, record)
}

func (l limiter) WithAttrs(attrs []slog.Attr) slog.Handler {
	return limiter{l.Handler.WithAttrs(attrs), l.counts}
}

func (l limiter) WithGroup(name string) slog.Handler {
	return limiter{l.Handler.WithGroup(name), l.counts}
}

func (c *counts) admit(message string, now time.Time) (pass bool, leftOut int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	seen := c.byMessage[message]
	if seen == nil {
		seen = new(count)
		c.byMessage[message] = seen
	}
	if now.Sub(seen.since) >= window {
		leftOut = seen.leftOut
		*seen = count{since: now}
	}
	if seen.passed == perWindow {
		seen.leftOut++
		return false, 0
	}
	seen.passed++
	return true, leftOut
}
