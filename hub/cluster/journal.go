package cluster

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"switchboard/internal/mesh"
)

// A journal is the unsettled end of one stream, for when its origin is gone: a
// sorted set of batches, each scored by its last entry.

func (s *store) journalKey(name string) string { return s.prefix + "journal:" + name }

func (s *store) queueJournals(ctx context.Context, pipe redis.Pipeliner, all, anySessions bool) {
	n := s.node
	type batch struct {
		name          string
		entries       []mesh.Entry
		last, useless uint64
	}
	var batches []batch
	n.mu.Lock()
	for id, p := range n.peers {
		out := &p.out
		if all {
			out.journaled = 0
		}
		b := batch{name: id + ":" + n.id, last: out.last(), useless: max(out.settled, out.trimmed)}
		fresh, _ := out.after(max(out.journaled, out.settled))
		for i := range fresh {
			if len(fresh[i].topics) > 0 {
				b.entries = append(b.entries, fresh[i].forHub())
			}
		}
		if out.journaled = b.last; anySessions && (len(b.entries) > 0 || p.journalEnd > p.journalTrimmed) {
			if p.journalTrimmed = b.useless; len(b.entries) > 0 {
				p.journalEnd = b.last
			}
			batches = append(batches, b)
		}
	}
	n.mu.Unlock()

	for _, b := range batches {
		key := s.journalKey(b.name)
		pipe.ZRemRangeByScore(ctx, key, "0", strconv.FormatUint(b.useless, 10))
		if len(b.entries) == 0 {
			continue
		}
		data := []byte{wireFormat}
		for _, entry := range b.entries {
			data = mesh.AppendEntry(data, entry)
		}
		pipe.ZAdd(ctx, key, redis.Z{Score: float64(b.last), Member: data})
		pipe.PExpire(ctx, key, n.config.Retention)
		pipe.SAdd(ctx, s.prefix+"journals", b.name)
		pipe.PExpire(ctx, s.prefix+"journals", n.config.Retention)
	}
}

func (n *node) Journals(ctx context.Context) (map[string][]mesh.Entry, error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	names, err := n.store.client.SMembers(ctx, n.store.prefix+"journals").Result()
	journals := map[string][]mesh.Entry{}
	for _, name := range names {
		_, origin, _ := strings.Cut(name, ":")
		if responsive, _ := n.Responsive(origin); !responsive && origin != n.id && err == nil {
			var entries []mesh.Entry
			entries, err = n.store.readJournal(ctx, name)
			journals[origin] = inOrder(append(journals[origin], entries...))
		}
	}
	return journals, err
}

func (s *store) readJournal(ctx context.Context, name string) (entries []mesh.Entry, err error) {
	batches, err := s.client.ZRange(ctx, s.journalKey(name), 0, -1).Result()
	for _, batch := range batches {
		if r := (mesh.Reader{Rest: []byte(batch)}); r.Uint() == wireFormat {
			entries = append(entries, r.Entries()...)
		}
	}
	return inOrder(entries), err // batches overlap after a failed write
}
