package hub

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"time"

	"switchboard/hub/internal/record"
	"switchboard/internal/clock"
	"switchboard/internal/mesh"
	"switchboard/signaling"
)

const (
	// A request that is under way gets this long to finish before its session moves.
	turnWait = 200 * time.Millisecond
	// A node that has won a session in the store sends its claim within this time.
	claimTime     = 5 * time.Second
	reclaimChecks = 500 * time.Millisecond
)

// release is a node's request for a session that a client wants to resume there.
type release struct {
	ResumeKey []byte           `json:"resumehash"`
	Received  *uint64          `json:"received,omitzero"`
	Expires   record.Timestamp `json:"expires"`
}

// handover is a leaving session's way to another node. If that never claims it, this one takes it back.
type handover struct {
	snapshot *record.Snapshot
	to       string
	epoch    uint64 // The other node has it in this epoch, if at all.
	claimed  chan struct{}
}

// endHandover needs replicator.moves.
func (s *session) endHandover() {
	if s.handover != nil {
		close(s.handover.claimed)
		s.handover = nil
	}
}

// releaseToPeer hands a session over, and answers only if it refuses for good.
func (r *replicator) releaseToPeer(ctx context.Context, peer string, request []byte) []byte {
	ask := decode[release](r, request)
	if ask == nil || ask.Expires < r.now() {
		return nil
	}
	s := r.find(&record.Session{ResumeKey: ask.ResumeKey})
	if s == nil || s.isRemote() || !r.durability.Verify(ctx) {
		return nil
	}
	if refusal := s.outbox.CheckCount(ask.Received); refusal != nil && !s.isRemote() {
		return encode(refusal)
	}
	if r.hub.stopping.Load() { // The old connection is closing, and may have brought last frames.
		r.poll(ctx, turnWait, func() bool { return !s.isAttached() })
	}
	r.poll(ctx, turnWait, func() bool { return s.inbox.Load() == nil })
	if h := r.beginHandover(ctx, s, peer); h != nil {
		// What the session has sent from here must be safe, and known everywhere, before it sends from there.
		r.streams.Sync(r.hub.ctx)
		if s.unconfirmed.prune(r.durability.Secured()) == 0 || r.durability.Secure(r.hub.ctx, s.unconfirmed.last.Load()) {
			r.send(peer, record.OpHandover, h.snapshot)
		}
		go r.awaitClaim(s, h, reclaimChecks)
	}
	return nil
}

func (r *replicator) beginHandover(ctx context.Context, s *session, peer string) *handover {
	if r.poll(ctx, turnWait, s.turn.TryLock) {
		defer s.turn.Unlock()
	}
	s.suspendFederation()
	r.moves.Lock()
	defer r.moves.Unlock()
	if s.isRemote() || r.stopped.Load() {
		return nil
	}
	snapshot := r.depart([]*session{s}, peer, func(c *Conn) { c.finish(Ended, byeFrame("", signaling.ByeSessionResumed)) })
	if len(snapshot.Sessions) > 0 {
		s.handover = &handover{snapshot, peer, s.version.Epoch + 1, make(chan struct{})}
	}
	return s.handover
}

// suspendFederation waits for the other server, so the caller holds no lock that other sessions need.
func (s *session) suspendFederation() {
	if v := s.federated.Load(); v != nil {
		v.suspend()
	}
}

// depart stops serving sessions, and sends their messages to another node from now on.
// The caller holds r.moves, as for the functions down to surrender.
func (r *replicator) depart(sessions []*session, to string, hangUp func(*Conn)) *record.Snapshot {
	snapshot := &record.Snapshot{Format: record.Format, Views: map[string]*record.View{}, Started: r.started, Since: r.now().Minus(beforeCrash)}
	r.mu.Lock()
	snapshot.Applied = maps.Clone(r.applied)
	r.mu.Unlock()
	snapshot.Applied[r.self] = r.lastSeq()
	snapshot.Cursors = maps.Clone(snapshot.Applied)
	pending := map[*arrival]int{}
	for _, s := range sessions {
		s.tenant.mu.Lock()
		if a := s.arrival; a != nil && pending[a] == 0 && !s.isRemote() {
			snapshot.Pending = append(snapshot.Pending, a.pending())
			pending[a] = len(snapshot.Pending)
			maps.DeleteFunc(snapshot.Cursors, func(origin string, _ uint64) bool { return a.positions[origin] != nil })
		}
		if s.is(served) || s.is(dismissed) {
			r.pack(s, snapshot, pending[s.arrival], to, hangUp)
		}
		s.tenant.mu.Unlock()
	}
	return snapshot
}

func (r *room) viewKey() string { return fmt.Sprintf("%x", r.topic()) }

// pack needs tenant.mu too.
func (r *replicator) pack(owner *session, snapshot *record.Snapshot, pending int, to string, hangUp func(*Conn)) {
	wasAttached, item := owner.detached == 0, &record.Moving{Pending: pending, Joining: owner.joinUnderWay()}
	owed := record.Earliest(record.Timestamp(owner.owedByMove.Load()), record.Timestamp(owner.outbox.Oldest()))
	conn, packed := r.packOutbox(owner, snapshot, item)
	if !packed {
		owner.endFor(signaling.ByeSlowConsumer)
		return
	}
	if conn != nil {
		hangUp(conn)
	}
	owner.resumeWindow.Stop()
	owner.joinTimeout.Stop()
	owner.detached, snapshot.Since = cmp.Or(owner.detached, r.now()), record.Earliest(snapshot.Since, owed)
	owner.owed.Store(uint64(owed))
	if wasAttached { // If the snapshot is lost, this says since when the client lacks frames.
		r.sessionChanged(owner)
	}
	for _, s := range owner.withVirtuals() {
		s.become(leaving)
		s.node = to
		s.version.Epoch, s.version.Number = owner.version.Epoch, s.version.Number+1
		s.checkpoint.Stop()
		r.leaveArrival(s)
		if s != owner {
			item = &record.Moving{Pending: pending}
		}
		item.Record = r.recordOf(s)
		snapshot.Sessions = append(snapshot.Sessions, item)
	}
	owner.requests = snapshot.Sessions[len(snapshot.Sessions)-len(owner.withVirtuals())].Record.Requests
	owner.clearInbox()
	if owner.isInternal() {
		owner.internal.failDialouts()
	}
	if v := owner.federated.Load(); v != nil && v.remote != nil {
		v.beginEnding()
		go v.remote.Suspend() // The new node restores the link from its saved state.
		v.remote = nil
	}
}

// packOutbox takes the outbox and the view of the room at the same moment. It fails if the outbox has overflowed.
func (r *replicator) packOutbox(s *session, snapshot *record.Snapshot, item *record.Moving) (_ *Conn, ok bool) {
	if m := s.member.Load(); m != nil {
		in := m.room
		in.mu.Lock()
		defer in.mu.Unlock()
		in.flush()
		if snapshot.Views[in.viewKey()] == nil {
			snapshot.Views[in.viewKey()] = in.viewAt(r.hub.timestamps.Next())
		}
	}
	packed, conn := s.outbox.Snapshot(&snapshot.Pool)
	if packed == nil {
		return nil, false
	}
	item.Outbox = *packed
	s.become(leaving)
	return connOf(conn), true
}

// joinUnderWay needs tenant.mu.
func (s *session) joinUnderWay() *signaling.ClientFrame {
	switch requests := s.unhandledRequests(); {
	case len(requests) == 0 || requests[0].joins == "":
		return nil
	case requests[0].federated:
		return &signaling.ClientFrame{ID: requests[0].ID} // Its token must not be stored.
	default:
		return s.tenant.hub.parseQueued(&requests[0].Request).ClientFrame
	}
}

// surrender gives up a session that another node has taken without asking. It returns nil if this node did not serve it.
func (r *replicator) surrender(s *session, taker string) *record.Snapshot {
	if s.virtual != nil {
		s = s.virtual.owner
	}
	if !s.is(served) && !s.is(dismissed) {
		return nil
	}
	r.hub.log.Warn("another node has taken over a session, because this one did not answer", "session", s.id)
	return r.depart([]*session{s}, taker, func(c *Conn) {
		c.overtaken.Store(s.servedEpoch + 1)
		c.finish(Restarting)
	})
}

// Taken implements mesh.Node.
func (r *replicator) Taken(id, node string, epoch uint64) bool {
	leavesAffected := r.leaves.taken(id, node, epoch)
	r.moves.Lock()
	defer r.moves.Unlock()
	s := r.hub.sessions.load(id)
	if s == nil || s.version.Epoch >= epoch {
		return leavesAffected
	}
	if s.is(arriving) {
		s.arrival.taken[s] = handover{to: node, epoch: epoch}
		return true
	}
	return r.yield(s, node, epoch) || leavesAffected
}

// yield is for a session that the store has as another node's. The caller holds r.moves.
func (r *replicator) yield(s *session, node string, epoch uint64) bool {
	snapshot := r.surrender(s, node)
	if snapshot == nil || len(snapshot.Sessions) == 0 {
		return false
	}
	s.handover = &handover{snapshot, node, epoch, make(chan struct{})}
	go r.awaitClaim(s, s.handover, claimTime)
	return true
}

// awaitClaim takes a session back if the other node loses its lease, or shows that it does not know of the session.
// That node needs patience to send its claim.
func (r *replicator) awaitClaim(s *session, h *handover, patience time.Duration) {
	ctx, began := r.hub.ctx, r.now()
	for {
		clock.Await(ctx, r.waits, reclaimChecks, h.claimed)
		select {
		case <-h.claimed:
			return
		case <-ctx.Done():
			return
		default:
		}
		status, known := r.members.Peer(h.to), h.snapshot.Sessions[0].Record.Epoch
		unaware := status.Responsive && r.ageOf(began)-status.Lag > patience
		if unaware {
			known = h.epoch
		} else if status.Responsive || !r.members.Health().Connected { // Without NATS, the session may have lived and ended there unheard.
			continue
		}
		epochs, _ := r.store.Claim(ctx, r.self, true, map[string]uint64{s.id: known}) // The cluster logs its outages.
		if len(epochs) > 0 && r.takeBack(ctx, s, h, epochs, unaware) {
			return
		}
	}
}

// takeBack is exact if the other node is known never to have served the session.
func (r *replicator) takeBack(ctx context.Context, s *session, h *handover, epochs map[string]uint64, exact bool) (done bool) {
	if !exact {
		_ = r.history.Recover(ctx, h.to, mesh.Now) // It may have saved a later state.
	}
	r.moves.Lock()
	defer r.moves.Unlock()
	switch {
	case s.handover == h:
		r.arriveFromSnapshot(h.to, h.snapshot, epochs, func(*record.Moving) bool { return exact })
	case s.is(remote):
		r.arriveByForce(s.version.Node, []*session{s}, epochs, r.members.Peer(h.to).Lag)
	}
	return true
}
