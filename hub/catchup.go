package hub

import (
	"context"
	"maps"
	"slices"
	"time"

	"switchboard/internal/mesh"
)

// A session that moves again this soon may not have got its last catch-up.
const moveEcho = 10 * time.Second

// catchUp is a node's answer to a claim: what it had sent elsewhere for those
// sessions. All that it sends them later comes directly.
type catchUp struct {
	claimID string
	lost    []mesh.Topic
	entries []mesh.Entry
}

// answered is where this node's last catch-up for a session started.
type answered struct {
	after uint64
	since stamp
	at    time.Time
	nodes []string // where the entries may have gone
}

func (c *catchUp) encode(at stamp) []byte {
	b := mesh.AppendTopics(mesh.AppendBytes(header(opCatchUp, at, 0), c.claimID), c.lost)
	for _, entry := range c.entries {
		b = mesh.AppendEntry(b, mesh.Entry{Payload: entry.Payload})
	}
	return b
}

// answerClaim sends the claimed sessions' letters to origin from now on. The
// caller holds r.moves, as for all of this file but catchUpFromJournal.
func (r *replicator) answerClaim(origin string, body []byte) {
	var c claim
	if !r.decode(body, &c) {
		return
	}
	start := r.startOf(&c)
	var topics []mesh.Topic
	var sessions []*session
	for _, rec := range c.Records {
		if s := r.find(rec); s != nil {
			r.widen(&start, &c, s)
			if c.Forced && (s.node == "" || s.node == r.self) && r.isOutdated(s, rec) {
				r.surrender(s)
				r.sendLeftovers(s, rec, c.Since)
			}
		}
		r.merge(rec)
		if s := r.find(rec); s != nil {
			topics, sessions = append(topics, s.topics()...), append(sessions, s)
		}
	}
	for _, s := range sessions {
		s.answered = start
	}
	r.Send([]string{origin}, nil, r.replay(c.ID, topics, start).encode(r.stamp()))
}

// startOf is exact if the old node has said how far it had come with this one's entries.
func (r *replicator) startOf(c *claim) answered {
	if cursor, exact := c.Cursors[r.self]; exact {
		return answered{after: cursor, at: time.Now(), nodes: []string{c.From}}
	}
	return answered{r.Settled(c.From), c.Since, time.Now(), []string{c.From}}
}

// widen makes an inexact start cover what this node knows of the session's way.
func (r *replicator) widen(start *answered, c *claim, s *session) {
	start.include(s.node)
	if _, exact := c.Cursors[r.self]; exact {
		return
	}
	if s.node != "" {
		start.after = min(start.after, r.Settled(s.node))
	}
	if last := s.answered; time.Since(last.at) < moveEcho && (s.owed != 0 || !c.Forced) {
		start.include(last.nodes...)
		if start.after = min(start.after, last.after); last.since != 0 {
			start.since = min(start.since, last.since)
		}
	}
}

func (a *answered) include(nodes ...string) {
	for _, node := range nodes {
		if !slices.Contains(a.nodes, node) {
			a.nodes = append(a.nodes, node)
		}
	}
}

func (r *replicator) replay(claimID string, topics []mesh.Topic, start answered) *catchUp {
	var age time.Duration
	if start.since != 0 {
		age = r.ageOf(start.since)
	}
	entries, lost := r.Replay(topics, start.nodes, start.after, age)
	return &catchUp{claimID, lost, slices.DeleteFunc(entries, func(entry mesh.Entry) bool {
		_, at, _ := splitOp(entry.Payload)
		return entry.Seq <= start.after && at < start.since
	})}
}

func (r *replicator) ageOf(at stamp) time.Duration { return r.hub.clock.Now().Sub(at.time()) }

func (r *replicator) acceptCatchUp(origin string, body *mesh.Reader) {
	c := &catchUp{claimID: body.Text(), lost: body.Topics(), entries: body.Entries()}
	a := r.arrivals[c.claimID]
	if a == nil || a.replayed[origin] {
		return
	}
	a.replayed[origin] = true
	r.takeCatchUp(a, origin, c)
	delete(a.waiting, origin)
	for s := range a.sessions {
		delete(r.awaiting[origin], s)
	}
	r.settleArrival(a)
}

func (r *replicator) takeCatchUp(a *arrival, origin string, c *catchUp) {
	a.lost = append(a.lost, c.lost...)
	only := maps.Clone(a.sessions)
	for _, entry := range c.entries {
		if a.complete {
			r.deliver(entry.Payload, scope{origin: origin, only: only})
		} else {
			a.held = append(a.held, heldEntry{origin, entry.Payload})
		}
	}
	if a.complete {
		a.endThoseWhoLost()
	}
}

// catchUpFromJournal stands in for origins that no longer answer.
func (r *replicator) catchUpFromJournal(ctx context.Context, arrivals ...*arrival) {
	if len(arrivals) == 0 {
		return
	}
	journals, _ := r.Journals(ctx) // without the store, their last entries are gone with them
	r.moves.Lock()
	defer r.moves.Unlock()
	for _, a := range arrivals {
		topics := setOf(a.topics)
		for origin, entries := range journals {
			_, waiting := a.waiting[origin]
			if _, asked := a.asked[origin]; a.journalRead[origin] || (!waiting && (asked || a.complete)) {
				continue
			}
			a.journalRead[origin] = true
			cursor, exact := a.Cursors[origin]
			r.takeCatchUp(a, origin, &catchUp{entries: slices.DeleteFunc(slices.Clone(entries), func(entry mesh.Entry) bool {
				_, at, _ := splitOp(entry.Payload)
				return (exact && entry.Seq <= cursor) || (!exact && !a.Forced && at < a.Since) || !anyIn(entry.Topics, topics)
			})})
		}
		r.settleArrival(a)
	}
}
