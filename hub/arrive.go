package hub

import (
	"cmp"
	"crypto/rand"
	"maps"
	"slices"

	"switchboard/internal/mesh"
	"switchboard/signaling"
)

// arrival is sessions moving here. Each other node learns of that at its own
// point in time, and then replays what it had sent to the old node for them.
type arrival struct {
	claim
	parcel       *parcel // nil after a crash
	knownUntil   stamp   // without a parcel: the time up to which they have been told all
	fromDeadNode bool
	topics       []mesh.Topic
	done         chan struct{} // closed once they are served here

	// Under replicator.moves.
	sessions map[*session]struct{}
	waiting  map[string]uint64 // origins yet to replay, and their last entry already taken from the journal
	origins  []string          // all that it has waited for, or read the journal of
	lost     []mesh.Topic
	complete bool

	held []heldEntry // under replicator.moves; with replicator.mu while that is only read-held
}

type heldEntry struct {
	origin  string
	payload []byte
}

// claim tells all nodes that sessions have moved to its origin.
type claim struct {
	ID      string    `json:"id"`
	From    string    `json:"from"`
	Records []*record `json:"records"`
	// Cursors come from the old node. If it did not answer, Since stands in for them.
	Cursors map[string]uint64 `json:"cursors,omitzero"`
	Since   stamp             `json:"since,omitzero"`
}

func (r *replicator) acceptHandover(origin string, body []byte) {
	if p := new(parcel); r.decode(body, p) && p.Format == recordFormat {
		epochs := map[string]uint64{}
		for _, item := range p.Sessions {
			epochs[item.Record.ID] = item.Record.Epoch + 1
		}
		r.arrive(origin, p, epochs, false)
	}
}

// arrive claims those of a parcel's sessions that have a new epoch. The caller holds r.moves.
func (r *replicator) arrive(from string, p *parcel, epochs map[string]uint64, dead bool) {
	var sessions []*session
	for _, item := range p.Sessions {
		r.merge(item.Record)
		if s := r.find(item.Record); s != nil && s.virtual == nil && s.epoch == item.Record.Epoch {
			sessions = append(sessions, s)
		}
	}
	r.beginArrival(&arrival{claim: claim{From: from, Cursors: p.Cursors}, parcel: p, fromDeadNode: dead}, sessions, epochs)
}

func (r *replicator) beginArrival(a *arrival, sessions []*session, epochs map[string]uint64) {
	a.ID, a.done, a.sessions, a.waiting = rand.Text(), make(chan struct{}), map[*session]struct{}{}, map[string]uint64{}
	for _, owner := range sessions {
		owner.tenant.mu.Lock()
		if epoch := epochs[owner.id]; epoch > owner.epoch && owner.away.Load() && !owner.ended && !r.left {
			r.Own(owner.id, epoch)
			for _, s := range owner.withVirtuals() {
				r.abandonArrival(s)
				s.node, s.epoch, s.version, s.arrival, s.parcel = r.self, epoch, 0, a, nil
				a.sessions[s], a.topics = struct{}{}, append(a.topics, s.topics()...)
				rec := s.record()
				a.Records = append(a.Records, rec)
				r.Save(s.id, jsonOp(opRecord, r.stamp(), rec))
			}
		}
		owner.tenant.mu.Unlock()
	}
	if len(a.sessions) == 0 {
		return
	}
	slices.Sort(a.topics)
	a.topics = slices.Compact(a.topics)
	a.origins = slices.Clone(r.Peers())
	for _, origin := range a.origins {
		a.waiting[origin] = 0
		if r.awaiting[origin] == nil {
			r.awaiting[origin] = map[*session]*arrival{}
		}
		for s := range a.sessions {
			r.awaiting[origin][s] = a
		}
	}
	r.arrivals[a.ID] = a
	r.takeCatchUp(a, r.self, r.replayFor(&a.claim, a.topics, nil))
	r.mu.Lock()
	for _, topic := range a.topics {
		r.holding[topic] = append(r.holding[topic], a)
	}
	r.mu.Unlock()
	r.broadcast(opClaim, nil, r.stamp(), &a.claim)
	go func() {
		r.Sync(r.hub.ctx) // a node acknowledges the claim after its catch-up
		if a.fromDeadNode {
			r.catchUpFromJournal(r.hub.ctx, a)
		}
		r.moves.Lock()
		defer r.moves.Unlock()
		r.completeArrival(a)
	}()
}

// hold keeps an entry for the arriving sessions that it concerns, if its origin
// has sent it in the knowledge that they are here. The caller holds r.moves.
func (r *replicator) hold(origin string, entry mesh.Entry) {
	if len(r.arrivals) == 0 || len(entry.Topics) == 0 {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	var holders []*arrival
	for _, topic := range entry.Topics {
		for _, a := range r.holding[topic] {
			if _, waiting := a.waiting[origin]; !waiting && (len(entry.Topics) == 1 || !slices.Contains(holders, a)) {
				holders = append(holders, a)
				a.held = append(a.held, heldEntry{origin, entry.Payload})
			}
		}
	}
}

// abandonArrival is for a session that is no longer this node's. The caller holds r.moves.
func (r *replicator) abandonArrival(s *session) {
	if a := s.arrival; a != nil {
		delete(a.sessions, s)
		for origin := range a.waiting {
			delete(r.awaiting[origin], s)
		}
		s.arrival = nil
	}
}

// completeArrival starts serving the sessions, and tells them what they have missed.
func (r *replicator) completeArrival(a *arrival) {
	r.mu.Lock()
	for _, topic := range a.topics {
		if r.holding[topic] = without(r.holding[topic], a); len(r.holding[topic]) == 0 {
			delete(r.holding, topic)
		}
	}
	held := a.held
	r.mu.Unlock()
	defer close(a.done)
	defer r.retireArrival(a)
	if a.complete, a.held = true, nil; r.left {
		return
	}

	byRoom := r.unpackSessions(a)
	leaves := map[*room]*news{}
	for room, members := range byRoom {
		room.mu.Lock()
		var view *roomView
		if a.parcel != nil {
			view = a.parcel.Views[room.viewKey()]
		}
		if view == nil {
			view = room.viewAt(a.knownUntil)
		}
		leaves[room] = room.bringUpToDate(members, view)
		room.mu.Unlock()
	}
	only := maps.Clone(a.sessions)
	for _, entry := range held {
		r.deliver(entry.payload, scope{origin: entry.origin, only: only})
	}
	for room, members := range byRoom {
		room.mu.Lock()
		leaves[room].tell(slices.DeleteFunc(members, func(m *member) bool { return m.gone })...)
		room.mu.Unlock()
	}
	a.endThoseWhoLost()
	a.parcel, a.Records = nil, nil
}

func (r *replicator) unpackSessions(a *arrival) map[*room][]*member {
	items, byRoom := map[string]*packed{}, map[*room][]*member{}
	var frames []*frame
	if a.parcel != nil {
		frames = a.parcel.unpackFrames()
		for _, item := range a.parcel.Sessions {
			items[item.Record.ID] = item
		}
	}
	for s := range a.sessions {
		item := cmp.Or(items[s.id], &packed{Outbox: packedOutbox{Rebuilt: true}})
		if m := s.settleIn(item, frames, a.knownUntil); m != nil {
			byRoom[m.room] = append(byRoom[m.room], m)
		}
	}
	return byRoom
}

// settleIn makes an arriving session one of this node's, detached, and returns its member.
func (s *session) settleIn(item *packed, frames []*frame, lastSeen stamp) *member {
	t, h := s.tenant, s.tenant.hub
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.ended {
		return nil
	}
	if s.virtual == nil {
		s.outbox.unpack(item.Outbox, frames)
	}
	m := s.member.Load()
	if m != nil {
		m.room.mu.Lock()
		m.room.flush() // what is gathered is for those who were listening
		s.away.Store(false)
		m.room.mu.Unlock()
	}
	s.away.Store(false)
	if s.virtual != nil {
		s.save()
		return m
	}
	if m == nil && item.Record != nil && item.Record.Member != nil {
		s.endLocked(Ended, nil) // displaced on the way
		return nil
	}
	if s.detached = cmp.Or(s.detached, lastSeen); s.retired {
		s.outbox.seal()
	}
	s.expireIn(s.detached.time().Add(h.limits.ResumeWindow).Sub(h.clock.Now()))
	s.expectJoin()
	s.save()
	if item.Joining != nil {
		go s.repeatJoin(item.Joining)
	}
	h.log.Debug("session moved here", "session", s.id, "exact", !item.Outbox.Rebuilt)
	return m
}

// repeatJoin answers the join that the old node was still asking about.
func (s *session) repeatJoin(request *signaling.ClientFrame) {
	s.turn.Lock()
	defer s.turn.Unlock()
	refusal := signaling.Errorf(signaling.CodeFederationError, "The session changed nodes before the other server answered.")
	if request.Room != nil {
		refusal = s.changeRoom(request)
	}
	if refusal != nil {
		s.outbox.put(errorFrame(request.ID, refusal))
	}
}

func (a *arrival) endThoseWhoLost() {
	if len(a.lost) == 0 {
		return
	}
	lost := setOf(a.lost)
	for s := range a.sessions {
		if s.virtual == nil && s.concerns(lost) {
			s.endForLoss()
		}
	}
	a.lost = nil
}

// retireArrival forgets an arrival that waits for nothing more.
func (r *replicator) retireArrival(a *arrival) {
	if !a.complete || len(a.waiting) > 0 {
		return
	}
	delete(r.arrivals, a.ID)
	for s := range a.sessions {
		s.arrival = nil
	}
}
