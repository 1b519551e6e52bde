package hub

import (
	"math"
	"time"

	"switchboard/hub/internal/record"
	"switchboard/internal/clock"
	"switchboard/internal/mesh"
)

// A claim waits this long for the entries of the node that the sessions come from.
const followTime = 1500 * time.Millisecond

func (r *replicator) applyClaim(origin string, at record.Timestamp, body []byte) {
	c := decode[record.Claim](r, body)
	if c == nil {
		return
	}
	r.noteProgress(origin, at)
	recovered := c.From != origin && r.follow(c.From, at, c.Forced)
	r.moves.Lock()
	defer r.moves.Unlock()
	if r.stopped.Load() {
		return
	}
	if recovered {
		r.replayJournals(c.From)
	}
	r.answerClaim(origin, c)
}

// follow lets what sessions have sent from their old node come before what they send from the new one.
// It reports whether it has read that node's journal. The caller holds no lock.
func (r *replicator) follow(node string, claimed record.Timestamp, forced bool) (recovered bool) {
	caughtUp := func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		status := r.members.Peer(node)
		return r.progress[node] >= claimed || (status.Responsive && status.Lag < time.Second)
	}
	if node == r.self || (!forced && caughtUp()) {
		return false
	}
	ctx, cancel := clock.WithTimeout(r.hub.ctx, r.waits, followTime)
	defer cancel()
	if r.history.Recover(ctx, node, uint64(claimed)) == nil {
		return true
	}
	// Without the store, its stream is all there is. After an outage of NATS that may still be on its way.
	if !forced && !r.members.Peer(node).Dead {
		r.poll(ctx, followTime, caughtUp)
	}
	return false
}

// answerClaim sends the claimed sessions' messages to origin from now on. The caller
// holds r.moves, as for the rest of this file unless a function takes it.
func (r *replicator) answerClaim(origin string, c *record.Claim) {
	position := record.Position{Since: c.Since, Repeats: true, Former: []string{c.From}}
	if given := c.Positions[r.self]; given != nil {
		position = *given
	} else if cursor, exact := c.Cursors[r.self]; exact {
		position = record.Position{After: cursor, Former: []string{c.From}}
	}
	if c.Forced {
		r.tellLoser(origin, c)
	}
	var topics []mesh.Topic
	for _, rec := range c.Records {
		if s := r.find(rec); s != nil && s.isOutdatedBy(rec) {
			position.Former = append(position.Former, s.version.Node, s.node)
			if c.Forced {
				r.noteForcedClaim(s, rec, &position)
				r.suspectMediaNode(c.From, s)
			}
		}
		r.merge(rec, r.hub.timestamps.Next())
		if s := r.find(rec); s != nil {
			topics = append(topics, s.topics()...)
		}
	}
	answer := r.replayOwn(topics, &position)
	answer.ClaimID = c.ID
	r.streams.Send([]string{origin}, nil, answer.Encode(r.hub.timestamps.Next()))
}

// tellLoser comes before this node's later messages. If the old node heard of the claim only after
// those, it would pass on the ones for a room, while the ones for the session had gone elsewhere.
func (r *replicator) tellLoser(taker string, c *record.Claim) {
	taken := record.Taken{Node: taker, Epochs: map[string]uint64{}}
	for _, rec := range c.Records {
		taken.Epochs[rec.ID] = rec.Epoch
	}
	if c.From != r.self && c.From != taker {
		r.send(c.From, record.OpTaken, &taken)
	}
}

// applyTaken takes r.moves.
func (r *replicator) applyTaken(body []byte) {
	if taken := decode[record.Taken](r, body); taken != nil {
		for id, epoch := range taken.Epochs {
			r.Taken(id, taken.Node, epoch)
		}
	}
}

// noteForcedClaim makes up for what the claimer has not heard of a session.
func (r *replicator) noteForcedClaim(s *session, claimed *record.Session, position *record.Position) {
	r.surrender(s, claimed.Node)
	s.tenant.mu.Lock()
	defer s.tenant.mu.Unlock()
	if position.Repeats {
		position.Since = record.Earliest(position.Since, record.Timestamp(s.owed.Load()))
	}
	m := s.member.Load()
	if s.is(leaving) && m != nil && m.roomSessionID != "" && m.joined > claimed.Joined() {
		r.reportLeave(s, m.roomSessionID, s.leaveRequest(m.room.id, m.roomSessionID)) // The new owner does not know of this stay.
		r.leaves.taken(s.id, claimed.Node, claimed.Epoch)                             // But the client may ask it for the same one.
	}
}

func (r *replicator) query(topics []mesh.Topic, position *record.Position) mesh.Query {
	if position.Since == 0 {
		return mesh.Query{Topics: topics, After: position.After, Former: position.Former}
	}
	return mesh.Query{
		Topics: topics, After: math.MaxUint64, Since: uint64(position.Since), Age: max(r.ageOf(position.Since), 0) + time.Second,
		Unsettled: position.Repeats, Former: position.Former,
	}
}

func (r *replicator) replayOwn(topics []mesh.Topic, position *record.Position) *record.CatchUp {
	entries, lost := r.history.Replay(r.self, r.query(topics, position))
	return &record.CatchUp{Lost: lost, Entries: entries}
}
