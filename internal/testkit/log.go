package testkit

import (
	"bytes"
	"log/slog"
	"strings"
	"sync"
	"testing"
)

// Log collects what a server logs, and shows it if the test fails.
type Log struct {
	t    testing.TB
	mu   sync.Mutex
	text bytes.Buffer
}

// NewLog returns an empty Log.
func NewLog(t testing.TB) *Log {
	l := &Log{t: t}
	t.Cleanup(func() {
		if text := l.String(); t.Failed() {
			t.Logf("server log:\n%s", text[max(0, len(text)-20_000):])
		}
	})
	return l
}

// Logger returns a logger of all levels that writes to l.
func (l *Log) Logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(l, &slog.HandlerOptions{Level: slog.LevelDebug}))
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// Lines returns the lines that contain all the parts.
func (l *Log) Lines(parts ...string) (found []string) {
	for line := range strings.Lines(l.String()) {
		matches := true
		for _, part := range parts {
			matches = matches && strings.Contains(line, part)
		}
		if matches {
			found = append(found, line)
		}
	}
	return found
}

// Await returns the first line that contains all the parts.
func (l *Log) Await(parts ...string) string {
	l.t.Helper()
	Eventually(l.t, "a log line with "+strings.Join(parts, " and "), func() bool { return len(l.Lines(parts...)) > 0 })
	return l.Lines(parts...)[0]
}
