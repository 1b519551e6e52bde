package hub

import (
	"context"
	"time"

	"switchboard/hub/internal/record"
	"switchboard/internal/clock"
	"switchboard/internal/mesh"
	"switchboard/signaling"
)

const (
	fetchTimeout = 8 * time.Second
	// A resume waits this long for NATS to come back.
	reconnectWait = 3 * time.Second
	fetchRetry    = 20 * time.Millisecond
	// A client may have stopped getting frames this long before its session was detached.
	beforeDetach = 3 * time.Second
)

func unreachable() *signaling.Error {
	return signaling.Errorf(signaling.CodeInternalError, "The session is on a node that cannot be reached now; try again.")
}

func (r *replicator) prepareResume(ctx context.Context, key resumeKey, received *uint64) *signaling.Error {
	ctx, cancel := clock.WithTimeout(ctx, r.waits, fetchTimeout)
	defer cancel()
	for refreshed := false; ; {
		switch s := r.hub.resumable.load(key); {
		case s == nil && r.hub.endings.reason(key) != "":
			return nil
		case s == nil && refreshed:
			return r.explainAbsence(key)
		case s == nil: // That answer is final for a client, so this node must not be behind when it gives it.
			r.followReload()
			r.history.Refresh(ctx)
			refreshed = true
		case s.isRemote():
			if refusal := r.fetch(ctx, s, received); refusal != nil {
				return refusal
			}
		case r.mayResumeHere(ctx, s, received != nil):
			if !s.isRemote() {
				return nil
			}
		default:
			return unreachable()
		}
	}
}

// explainAbsence returns nil if this node can be sure that there is no such session.
func (r *replicator) explainAbsence(key resumeKey) *signaling.Error {
	r.moves.RLock()
	defer r.moves.RUnlock()
	if r.unserved[string(key[:])] != nil {
		return signaling.Errorf(signaling.CodeInternalError, "This node does not have the session's backend; try again.")
	}
	if r.members.Health().Isolated {
		return unreachable()
	}
	return nil
}

// mayResumeHere is for a session that this node takes to be its own. The hello reply will confirm
// the client's frames. And a count means nothing here if another node has served the session meanwhile.
func (r *replicator) mayResumeHere(ctx context.Context, s *session, counts bool) bool {
	verified := r.durability.Verify(ctx)
	s.unverified.Store(!verified && !counts)
	return s.isRemote() || ((verified || !counts) && (s.unconfirmed.prune(r.durability.Secured()) == 0 || r.secure(ctx, s)))
}

// fetch returns nil once the session is no longer remote.
func (r *replicator) fetch(ctx context.Context, s *session, received *uint64) *signaling.Error {
	for asked, began := false, r.now(); ; asked = !asked {
		r.moves.RLock()
		node, state, a := s.node, sessionState(s.state.Load()), s.arrival
		r.moves.RUnlock()
		var arrived chan struct{}
		switch {
		case state == served || state == dismissed || state == ended:
			return nil
		case ctx.Err() != nil:
			return unreachable()
		case r.hub.stopping.Load():
			return stopping()
		case state == arriving:
			arrived = a.done
		case state == leaving || asked:
		case r.members.Peer(node).Responsive:
			ask := release{s.resumeKey[:], received, record.At(r.hub.clock.Now().Add(fetchTimeout))}
			if reply, _ := r.calls.Call(ctx, node, methodRelease, encode(&ask)); len(reply) > 0 {
				return decode[signaling.Error](r, reply)
			}
			continue
		case r.members.Health().Connected:
			r.takeOver(ctx, node, []*session{s}, nil, false)
			continue
		case r.ageOf(began) > reconnectWait:
			return unreachable()
		}
		clock.Await(ctx, r.waits, fetchRetry, arrived)
	}
}

// takeOver takes sessions from a node that does not answer: exactly if it has left
// a snapshot, and else from what the other nodes have kept.
func (r *replicator) takeOver(ctx context.Context, node string, sessions []*session, snapshot *record.Snapshot, dead bool) {
	known := map[string]uint64{}
	r.moves.RLock()
	for _, s := range sessions {
		if s.version.Node == node {
			known[s.id] = s.version.Epoch
		}
	}
	r.moves.RUnlock()
	if len(known) == 0 {
		return
	}
	// A claim without a reply is simply made again. Failing that, the old node takes the session back.
	epochs, _ := r.store.Claim(ctx, node, dead, known)
	if len(epochs) == 0 {
		return
	}
	// The node may have ended a session, or have messages from it that must not be overtaken.
	err := r.history.Recover(r.hub.ctx, node, mesh.Now)
	r.history.RecoverBefore(r.hub.ctx, uint64(r.now())) // Another silent node may have had the session, and ended it.
	r.moves.Lock()
	defer r.moves.Unlock()
	if err == nil {
		r.replayJournals(node)
	}
	if snapshot != nil { // A claim adds 2 to the epoch. Any more shows that another node has had the session since.
		r.arriveFromSnapshot(node, snapshot, epochs, func(item *record.Moving) bool { return epochs[item.Record.ID] == item.Record.Epoch+2 })
	}
	r.arriveByForce(node, sessions, epochs, r.members.Peer(node).Lag)
	for _, s := range sessions {
		if s.is(ended) && epochs[s.id] > 0 {
			r.store.Own(s.id, 0)
		}
	}
}

// arriveByForce is for sessions of which the node's state is known up to lag ago. The caller holds r.moves.
func (r *replicator) arriveByForce(node string, sessions []*session, epochs map[string]uint64, lag time.Duration) {
	// Those that had been detached, or were behind, have missed more, each from its own time on.
	usual := r.now().Minus(lag + beforeCrash)
	type need struct {
		since       record.Timestamp
		roomUnknown bool
	}
	groups := map[need][]*session{}
	for _, s := range sessions {
		r.suspectMediaNode(node, s)
		s.tenant.mu.Lock()
		since := record.Earliest(usual, s.detached.Minus(beforeDetach), record.Timestamp(s.owed.Load()))
		if since < usual { // Rounding lets them share their claims.
			since -= since % record.Timestamp(beforeCrash.Microseconds())
		}
		// The client may lack the reply to its join. And a node that is silent for long may have answered joins that no other has heard of.
		m := s.member.Load()
		key := need{since, lag >= time.Second || (m != nil && m.joined > since.Minus(beforeCrash))}
		if s.is(remote) {
			groups[key] = append(groups[key], s)
		}
		s.tenant.mu.Unlock()
	}
	for key, group := range groups {
		since := key.since
		a := newArrival(node, record.Position{Since: since, Repeats: true, Former: []string{node}})
		a.claim.Forced, a.claim.Since, a.roomUnknown = true, since, key.roomUnknown
		for _, origin := range r.members.Peers() {
			// The old node may have lacked the last entries of another that has failed at about the same time.
			if status := r.members.Peer(origin); !status.Responsive && (!status.Dead || status.Lag < lag+time.Minute) {
				a.position(origin).Since = min(since, r.now().Minus(status.Lag+beforeCrash))
			}
		}
		r.beginArrival(a, group, epochs)
	}
}

// FailOver implements mesh.Node.
func (r *replicator) FailOver(ctx context.Context, node string, saved []byte) (done bool) {
	var snapshot *record.Snapshot
	if saved != nil {
		snapshot = decode[record.Snapshot](r, saved)
		if snapshot == nil || snapshot.Format != record.Format {
			return false
		}
	}
	r.followReload()
	orphans, unserved := r.findOrphans(node, snapshot)
	if r.hub.stopping.Load() {
		return false
	}
	r.takeOver(ctx, node, orphans, snapshot, true)
	return r.leaves.adopt(ctx, node) && len(orphans) == 0 && !unserved
}

// findOrphans returns a dead node's sessions, and whether it has others that this node cannot serve.
func (r *replicator) findOrphans(node string, snapshot *record.Snapshot) (orphans []*session, unserved bool) {
	r.moves.Lock()
	defer r.moves.Unlock()
	if snapshot != nil {
		r.mergeSnapshot(node, snapshot)
	}
	r.replayJournals(node)
	for _, rec := range r.unserved {
		unserved = unserved || rec.Node == node
	}
	return r.sessionsOf(node), unserved
}

// mergeSnapshot needs r.moves.
func (r *replicator) mergeSnapshot(origin string, snapshot *record.Snapshot) {
	for _, item := range snapshot.Sessions {
		r.merge(item.Record, 0)
	}
	for _, rec := range snapshot.Ended {
		r.merge(rec, 0)
	}
	for _, rec := range snapshot.Early {
		r.mergeEarly(origin, rec)
	}
}
