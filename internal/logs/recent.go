package logs

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	recentPerMessage = 5
	maxFieldBytes    = 300
)

// Entry is a record that has come Count times.
type Entry struct {
	Time    time.Time         `json:"time"` // the last
	Count   int               `json:"count"`
	Message string            `json:"message"`
	Fields  map[string]string `json:"fields"`
}

// Recent keeps the last few of each kind of warning and refusal, so that a flood of one hides no other.
type Recent struct {
	mu        sync.Mutex
	byMessage map[string][]Entry // oldest first
}

// Watch returns a handler that passes everything on to next.
func (r *Recent) Watch(next slog.Handler) slog.Handler { return watcher{next, r} }

type watcher struct {
	slog.Handler
	recent *Recent
}

func (w watcher) Handle(ctx context.Context, record slog.Record) error {
	if record.Level >= slog.LevelWarn || (record.Level == slog.LevelInfo && isRefusal(record.Message)) {
		w.recent.add(record)
	}
	return w.Handler.Handle(ctx, record)
}

func isRefusal(message string) bool {
	return slices.ContainsFunc([]string{"refused", "failed", "expired", "is no upgrade"}, func(word string) bool { return strings.Contains(message, word) })
}

func (r *Recent) add(record slog.Record) {
	entry := Entry{Time: record.Time, Count: 1, Message: record.Message, Fields: map[string]string{}}
	for field := range record.Attrs {
		if text := field.Value.String(); field.Key != "session" { // which would make each one differ
			entry.Fields[field.Key] = strings.Clone(text[:min(len(text), maxFieldBytes)])
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byMessage == nil {
		r.byMessage = map[string][]Entry{}
	}
	kept := slices.DeleteFunc(r.byMessage[entry.Message], func(earlier Entry) bool {
		same := maps.Equal(earlier.Fields, entry.Fields)
		if same {
			entry.Count += earlier.Count
		}
		return same
	})
	r.byMessage[entry.Message] = append(kept[max(len(kept)-recentPerMessage+1, 0):], entry)
}

// Entries returns the newest first.
func (r *Recent) Entries() []Entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	all := []Entry{}
	for _, entries := range r.byMessage {
		all = append(all, entries...)
	}
	slices.SortFunc(all, func(a, b Entry) int { return b.Time.Compare(a.Time) })
	return all
}
