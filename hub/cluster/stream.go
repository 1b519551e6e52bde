package cluster

import (
	"maps"
	"math/rand/v2"
	"time"

	"switchboard/internal/mesh"
)

const (
	defaultBufferBytes = 64 << 20 // per peer
	maxSettledBytes    = 8 << 20  // of that, history for sessions that are detached there
	maxInFlight        = 8 << 20  // so that NATS never drops a stalled peer as a slow consumer
	maxPacketBytes     = 256 << 10
	maxLostTopics      = 4096
	entryOverhead      = 96
)

// stream is what this node has told one other, numbered from 1. Entries stay
// after they are acknowledged, so that they can be replayed for a session that
// moves. It is guarded by node.mu.
type stream struct {
	id      uint64
	limit   uint64        // in bytes
	entries []streamEntry // numbers trimmed+1 onwards
	trimmed uint64
	total   uint64 // bytes ever added

	sent, acked, settled uint64
	settledNumber        uint64

	dropped  map[mesh.Topic]drop // for lack of room
	lastDrop drop
}

func newStream(limit int) stream {
	return stream{id: rand.Uint64() | 1, limit: uint64(limit)} //nolint:gosec // It is no secret.
}

type streamEntry struct {
	number  uint64 // mesh.Entry.Seq
	purpose uint64 // forHub or forCalls
	topics  []mesh.Topic
	payload []byte
	start   uint64 // the stream's total before it
	at      time.Time

	routed      bool // It came from Route, so a node that is not known yet may need it.
	skipJournal bool
}

func (e *streamEntry) forHub() mesh.Entry {
	return mesh.Entry{Seq: e.number, Topics: e.topics, Payload: e.payload}
}

func (e *streamEntry) isJournaled() bool { return len(e.topics) > 0 && !e.skipJournal }

type drop struct {
	seq, number uint64
	at          time.Time
}

func (s *stream) last() uint64 { return s.trimmed + uint64(len(s.entries)) }

// after returns the kept entries after a number, and the number before the first of them.
func (s *stream) after(seq uint64) (entries []streamEntry, before uint64) {
	before = min(max(seq, s.trimmed), s.last())
	return s.entries[before-s.trimmed:], before
}

func (s *stream) bytesAfter(seq uint64) uint64 {
	if entries, _ := s.after(seq); len(entries) > 0 {
		return s.total - entries[0].start
	}
	return 0
}

func (s *stream) add(entry streamEntry) {
	entry.start = s.total
	s.entries = append(s.entries, entry)
	s.total += uint64(len(entry.payload) + 8*len(entry.topics) + entryOverhead)
	for len(s.entries) > 1 && (s.bytesAfter(0) > s.limit || s.bytesAfter(0)-s.bytesAfter(s.settled) > maxSettledBytes) {
		if s.dropped == nil {
			s.dropped = map[mesh.Topic]drop{}
		}
		for _, topic := range s.entries[0].topics {
			s.lastDrop = drop{s.trimmed + 1, s.entries[0].number, s.entries[0].at}
			s.dropped[topic] = s.lastDrop
		}
		s.trimOne()
	}
}

func (s *stream) trimOne() {
	s.entries[0], s.entries = streamEntry{}, s.entries[1:]
	if len(s.entries) == 0 {
		s.entries = nil // or the array of its busiest time would stay
	}
	s.trimmed++
}

// expire forgets what was sent before a time, up to the given entry.
func (s *stream) expire(before time.Time, upTo uint64) {
	for len(s.entries) > 0 && s.trimmed < upTo && s.entries[0].at.Before(before) {
		s.trimOne()
	}
	maps.DeleteFunc(s.dropped, func(_ mesh.Topic, d drop) bool { return d.seq <= upTo && d.at.Before(before) })
}

// acknowledge lets go of the payloads that no replay can need.
func (s *stream) acknowledge(position uint64) {
	entries, before := s.after(s.acked)
	for i := range int(max(position, before) - before) {
		if len(entries[i].topics) == 0 {
			entries[i].payload = nil
		}
	}
	s.acked = max(s.acked, position)
}

func (s *stream) settle(seq uint64) {
	if seq <= s.settled {
		return
	}
	if s.settled = seq; seq > s.trimmed {
		s.settledNumber = s.entries[seq-s.trimmed-1].number
	}
}

func (s *stream) rewind() { s.sent = s.acked }

// fill puts the next entries into p, as far as the window allows.
func (s *stream) fill(p *packet) {
	p.stream, p.base = s.id, max(s.acked, s.trimmed)
	if s.trimmed > s.acked {
		for topic, d := range s.dropped {
			if d.seq > s.acked {
				p.lost = append(p.lost, topic)
			}
		}
		if len(p.lost) > maxLostTopics {
			p.lost, p.flags = nil, p.flags|flagLostAny
		}
	}
	var unsent []streamEntry
	unsent, s.sent = s.after(max(s.sent, s.acked))
	p.first, p.entries = s.sent+1, make([]mesh.Entry, 0, min(len(unsent), 1024))
	for _, entry := range unsent {
		if entry.start-unsent[0].start >= maxPacketBytes || s.bytesAfter(s.acked)-s.bytesAfter(s.sent) >= maxInFlight {
			break
		}
		p.entries = append(p.entries, mesh.Entry{Seq: entry.number<<1 | entry.purpose, Topics: entry.topics, Payload: entry.payload})
		s.sent++
	}
	if s.bytesAfter(s.acked) > maxInFlight/4 {
		p.flags |= flagWantAck
	}
	if s.sent < s.last() {
		p.flags |= flagBehind
	}
}

// numberBefore returns the highest mesh.Entry.Seq below all entries after a position. latest is the node's last one.
func (s *stream) numberBefore(position, latest uint64) uint64 {
	switch rest, before := s.after(position); {
	case before > position: // The first of them have been dropped.
		return s.settledNumber
	case len(rest) == 0:
		return latest
	default:
		return rest[0].number - 1
	}
}
