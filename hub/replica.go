package hub

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"switchboard/backend"
)

// Longer than a silent node is waited for.
const tombstoneLifetime = 5 * time.Minute

// tombstones keep a late record from bringing an ended session back.
type tombstones struct {
	mu    sync.Mutex
	byID  map[string]*record
	queue []tombstone
}

type tombstone struct {
	*record
	at time.Time
}

func (t *tombstones) add(rec *record, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for len(t.queue) > 0 && now.Sub(t.queue[0].at) > tombstoneLifetime {
		delete(t.byID, t.queue[0].ID)
		t.queue[0], t.queue = tombstone{}, t.queue[1:]
	}
	if t.byID == nil {
		t.byID = map[string]*record{}
	}
	t.byID[rec.ID], t.queue = rec, append(t.queue, tombstone{rec, now})
}

func (t *tombstones) cover(rec *record) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	tomb := t.byID[rec.ID]
	return tomb != nil && (tomb.isFinal() || tomb.Epoch >= rec.Epoch)
}

// forNewcomer returns those that an earlier owner may not have heard of, or a crashed one not have saved.
func (t *tombstones) forNewcomer(now time.Time) (records []*record) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, tomb := range t.queue {
		if tomb.Epoch > 0 || now.Sub(tomb.at) < time.Minute {
			records = append(records, tomb.record)
		}
	}
	return records
}

// Introduce implements mesh.Node.
func (r *replicator) Introduce(peer string) {
	r.moves.Lock()
	defer r.moves.Unlock()
	for _, a := range r.arrivals { // it may have heard of those sessions at their old node
		if _, asked := a.asked[peer]; !asked {
			r.await(a, peer)
			r.Send([]string{peer}, nil, jsonOp(opClaim, r.stamp(), &a.claim))
		}
	}
	send := func(kind op, body any) { r.Send([]string{peer}, nil, jsonOp(kind, r.stamp(), body)) }
	for _, rec := range r.tombs.forNewcomer(r.hub.clock.Now()) {
		send(opRecord, rec)
	}
	r.hub.newTenants.Lock() // a new one would be read without its lock, or be missing from the inventory
	defer r.hub.newTenants.Unlock()
	for t := range r.hub.tenants.values() {
		t.mu.Lock()
		defer t.mu.Unlock() // all, until the inventory is sent
	}
	var records []*record
	for _, s := range r.sessionsOf(r.self) {
		for _, s := range s.withVirtuals() {
			records = append(records, s.record())
		}
	}
	ids := []string{}
	for _, rec := range inOrderOfJoining(records) {
		send(opRecord, rec)
		ids = append(ids, rec.ID)
	}
	send(opInventory, ids)
	for t := range r.hub.tenants.values() {
		for _, room := range t.rooms {
			room.mu.Lock()
			for _, entry := range room.transient.entries {
				send(opTransient, &entry.transientChange)
			}
			for key, gone := range room.history.removed {
				if room.transient.entries[key] == nil {
					send(opTransient, &transientChange{Backend: t.id, RoomID: room.id, Key: key, At: gone.upTo})
				}
			}
			room.mu.Unlock()
		}
	}
}

// sessionsOf leaves out virtual sessions. The caller holds r.moves.
func (r *replicator) sessionsOf(node string) (sessions []*session) {
	for s := range r.hub.resumable.values() {
		if s.node == node || (s.node == "" && node == r.self) {
			sessions = append(sessions, s)
		}
	}
	return sessions
}

// withVirtuals returns s and the sessions that move with it. The caller holds tenant.mu.
func (s *session) withVirtuals() []*session {
	group := []*session{s}
	if s.isInternal() {
		for _, phone := range s.service.virtuals {
			group = append(group, phone)
		}
	}
	return group
}

// prune drops the copies of sessions whose end this node has missed.
func (r *replicator) prune(origin string, body []byte) {
	var ids []string
	if !r.decode(body, &ids) {
		return
	}
	existing := setOf(ids)
	for _, owner := range r.sessionsOf(origin) {
		owner.tenant.mu.Lock()
		for _, s := range slices.Backward(owner.withVirtuals()) {
			if _, exists := existing[s.id]; !exists {
				s.dropCopy()
			}
		}
		owner.tenant.mu.Unlock()
	}
}

func (s *session) dropCopy() {
	if s.virtual == nil {
		s.endLocked(Ended, nil)
		return
	}
	s.leave()
	s.dropVirtual()
}

// Load implements mesh.Node.
func (r *replicator) Load(values [][]byte) {
	var records []*record
	var changes [][]byte
	for _, value := range values {
		kind, at, body := splitOp(value)
		r.witness(at)
		if rec := new(record); kind == opRecord && r.decode(body.Rest, rec) {
			records = append(records, rec)
		} else if kind == opTransient {
			changes = append(changes, body.Rest)
		}
	}
	r.moves.Lock()
	defer r.moves.Unlock()
	stays := map[string]stamp{}
	for _, rec := range inOrderOfJoining(records) {
		r.merge(rec)
		stays[rec.ID] = rec.joined()
	}
	for _, change := range changes {
		r.loadTransient(change, stays)
	}
}

// loadTransient applies a saved value if a member shows that its room has not
// been empty since: one that joined earlier, or whose stay was saved with it.
func (r *replicator) loadTransient(body []byte, stays map[string]stamp) {
	change := new(transientChange)
	if !r.decode(body, change) {
		return
	}
	if room := r.room(change.Backend, change.RoomID); room != nil {
		room.mu.Lock()
		defer room.mu.Unlock()
		if slices.ContainsFunc(room.members, func(m *member) bool { return m.joined <= change.At || m.joined == stays[m.session.id] }) {
			room.applyTransient(change)
		}
	}
}

// inOrderOfJoining sorts records, but puts virtual sessions after their owners.
func inOrderOfJoining(records []*record) []*record {
	rank := func(rec *record) stamp {
		if rec.Virtual != nil {
			return 1 << 62
		}
		return rec.joined()
	}
	slices.SortFunc(records, func(a, b *record) int { return cmp.Compare(rank(a), rank(b)) })
	return records
}

// mergeState needs r.moves, as does the rest of this file.
func (r *replicator) mergeState(kind op, body []byte) {
	if rec := new(record); kind == opRecord && r.decode(body, rec) {
		r.merge(rec)
	}
	if change := new(transientChange); kind == opTransient && r.decode(body, change) {
		if room := r.room(change.Backend, change.RoomID); room != nil {
			room.mu.Lock()
			defer room.mu.Unlock()
			if len(room.members) > 0 {
				room.applyTransient(change)
			}
		}
	}
}

func (r *replicator) find(rec *record) *session {
	if len(rec.ResumeKey) == len(resumeKey{}) {
		return r.hub.resumable.load(resumeKey(rec.ResumeKey))
	}
	return r.hub.sessions.load(rec.ID)
}

// merge brings a session's copy up to date, unless the record is outdated.
func (r *replicator) merge(rec *record) {
	if rec.Format != recordFormat {
		r.hub.log.Error("another node's state is unreadable", "format", rec.Format, "cure", "upgrade this node")
		return
	}
	s := r.find(rec)
	switch {
	case s == nil && rec.Ended:
		r.tombs.add(rec, r.hub.clock.Now())
		return
	case s == nil:
		if s = r.newCopy(rec); s == nil {
			return
		}
	case !r.isOutdated(s, rec):
		return
	case !s.away.Load() && rec.isFinal():
		s.end(nil)
		return
	}
	r.surrender(s)
	t := s.tenant
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.node == r.self {
		r.Save(s.id, nil)
		r.abandonArrival(s)
		if s.parcel != nil && rec.Epoch > s.epoch+1 && !rec.Ended { // taken by force, and the claim comes later
			r.sendLeftovers(s, rec, r.stamp())
		}
	}
	s.node, s.epoch, s.version, s.owed, s.parcel = rec.Node, rec.Epoch, rec.Version, rec.Owed, nil
	if rec.Ended {
		r.tombs.add(rec, r.hub.clock.Now())
		s.dropCopy()
		return
	}
	s.assume(rec)
}

func (r *replicator) isOutdated(s *session, rec *record) bool {
	s.tenant.mu.Lock()
	defer s.tenant.mu.Unlock()
	return rec.newerThan(s, r.self)
}

func (r *replicator) newCopy(rec *record) (s *session) {
	h, who := r.hub, backend.Identity{UserID: rec.UserID, User: rec.User}
	if r.tombs.cover(rec) {
		return nil
	}
	if v := rec.Virtual; v != nil {
		owner := h.sessions.load(v.Owner)
		if owner == nil || !owner.isInternal() || rec.Member == nil {
			return nil
		}
		s = newVirtual(rec.ID, who, &virtual{owner, v.Name, v.Actor})
	} else {
		site, err := h.backends.Find(rec.AuthURL) // which logs a backend that only the other node has
		if err != nil || len(rec.ResumeKey) != len(resumeKey{}) {
			return nil
		}
		r.compareBackends(rec, site.Backend().ID)
		s = newSession(h.tenantOf(site), rec.ID, rec.Kind, login{site, who}, rec.Features, resumeKey(rec.ResumeKey))
	}
	s.away.Store(true)
	s.node, s.outbox.sealed = rec.Node, true
	s.tenant.mu.Lock()
	defer s.tenant.mu.Unlock()
	if s.virtual != nil {
		s.keepVirtual()
	} else {
		s.tenant.register(s)
		h.resumable.store(s.resumeKey, s)
	}
	return s
}

// compareBackends warns once, because entries name a backend by its id alone.
func (r *replicator) compareBackends(rec *record, id string) {
	if rec.Backend != "" && rec.Backend != id && !r.misnamed[rec.Backend] {
		r.misnamed[rec.Backend] = true
		r.hub.log.Warn("another node has a backend under a different id, so messages between the two are dropped",
			"node", rec.Node, "here", id, "there", rec.Backend, "cure", "give the backend's section the same name on all nodes")
	}
}

// assume makes a copy match its record. The caller holds tenant.mu.
func (s *session) assume(rec *record) {
	t := s.tenant
	if s.detached = rec.Detached; rec.Retired || s.retired {
		s.retire()
		return
	}
	if s.mediaNode == t.hub.cluster.self && rec.MediaNode != s.mediaNode { // this node was given up on
		s.dropMedia()
	}
	if s.mediaNode = rec.MediaNode; s.isInternal() {
		s.service.inCall = rec.InCall
	}
	m, wanted := s.member.Load(), rec.Member
	if m == nil || wanted == nil || m.joined != wanted.Joined {
		s.leave()
		m = nil
	}
	switch {
	case rec.Visit != nil:
		s.beginVisit(nil, *rec.Visit)
	case wanted == nil:
	case m != nil:
		m.assume(wanted)
	default:
		if rival := t.roomSessions[wanted.RoomSessionID]; rival != nil && s.virtual == nil {
			if cmp.Or(cmp.Compare(rival.joined, wanted.Joined), cmp.Compare(rival.session.id, s.id)) > 0 {
				return // its own node will see the rival too, and end it
			}
			t.displace(wanted.RoomSessionID)
		}
		m = newMember(s, wanted.RoomSessionID)
		m.joined, m.userID, m.user, m.properties = wanted.Joined, wanted.UserID, wanted.User, wanted.Properties
		m.permitted, m.phoneFlags = wanted.Permitted, wanted.PhoneFlags
		m.permissions.Store(wanted.Permissions)
		m.call = callState{flags: wanted.InCall, entry: wanted.Participant, changed: wanted.CallChanged, confirmed: wanted.CallConfirmed}
		t.add(wanted.RoomID, m)
	}
}

// assume takes over what is newer than the notices that this node has applied.
func (m *member) assume(rec *memberRecord) {
	r := m.room
	if rec.RoomSessionID != m.roomSessionID {
		r.tenant.relink(m, rec.RoomSessionID)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if rec.Permitted > m.permitted {
		m.setPermissions(rec.Permissions, rec.Permitted)
	}
	r.changePhoneFlags(m, rec.PhoneFlags)
	if rec.CallChanged > m.call.changed {
		m.call.confirmed, m.call.entry = rec.CallConfirmed, rec.Participant
		r.changeCallFlags(m, rec.InCall, rec.CallChanged)
	}
}
