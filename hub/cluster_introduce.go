package hub

import (
	"slices"

	"switchboard/hub/internal/outbox"
	"switchboard/hub/internal/record"
	"switchboard/signaling"
)

// Introduce implements mesh.Node.
func (r *replicator) Introduce(peer string) {
	r.moves.Lock()
	defer r.moves.Unlock()
	for _, a := range r.arrivals { // The peer may have heard of those sessions at their old node.
		r.ask(a, peer)
	}
	r.sendState(peer)
}

// resend needs r.moves, as does all of this file.
func (r *replicator) resend(origin string, name *record.Room) {
	if name.RoomID == "" {
		r.sendState(origin)
	} else if in := r.backends.room(origin, *name); in != nil {
		in.mu.Lock()
		defer in.mu.Unlock()
		r.sendTransient(in, origin)
	}
}

func (r *replicator) sendState(peer string) {
	for _, rec := range r.tombstones.ForNewNode(r.hub.clock.Now()) {
		r.send(peer, record.OpSession, rec)
	}
	// No session may begin between the records and the inventory, which would end its copy.
	r.hub.newTenants.Lock()
	defer r.hub.newTenants.Unlock()
	for t := range r.hub.tenants.values() {
		t.mu.Lock()
		defer t.mu.Unlock()
	}
	var records []*record.Session
	for _, owner := range r.sessionsOf(r.self) {
		for _, s := range owner.withVirtuals() {
			records = append(records, r.recordOf(s))
		}
	}
	record.SortByJoining(records)
	ids := []string{}
	for _, rec := range records {
		r.send(peer, record.OpSession, rec)
		ids = append(ids, rec.ID)
	}
	r.send(peer, record.OpInventory, ids)
	for t := range r.hub.tenants.values() {
		for _, rec := range r.earlyRecords(t) {
			r.send(peer, record.OpEarly, rec)
		}
		for _, in := range t.rooms {
			r.sendRoom(peer, in)
		}
	}
}

func (r *replicator) sendRoom(peer string, in *room) {
	in.mu.Lock()
	defer in.mu.Unlock()
	departures := record.Departures{Room: r.backends.nameRoom(in)}
	for _, d := range in.departures {
		departures.Stays = append(departures.Stays, d.Stay)
	}
	if len(departures.Stays) > 0 {
		r.send(peer, record.OpDepartures, &departures)
	}
	r.sendTransient(in, peer)
}

func (r *replicator) mergeDepartures(origin string, rec *record.Departures) {
	in := r.backends.room(origin, rec.Room)
	if in == nil {
		r.keepDepartures(origin, rec)
		return
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	known := map[record.Timestamp]string{}
	for _, d := range in.departures {
		known[d.Joined] = d.SessionID
	}
	for _, stay := range rec.Stays {
		if known[stay.Joined] != stay.SessionID {
			in.noteDeparture(departure{Stay: stay})
		}
	}
}

// keepDepartures is for a room whose members may all be on dead nodes, whose saved state has yet to be read.
func (r *replicator) keepDepartures(origin string, rec *record.Departures) {
	if r.roomless == nil {
		r.roomless = map[*record.Departures]string{}
		r.hub.clock.AfterFunc(historyMargin, func() {
			r.moves.Lock()
			defer r.moves.Unlock()
			r.roomless = nil
		})
	}
	r.roomless[rec] = origin
}

// earlyRecords needs t.mu.
func (r *replicator) earlyRecords(t *tenant) (records []*record.Early) {
	for place := t.early.order.Front(); place != nil; place = place.Next() {
		s := place.Value.(*earlyState)
		rec := &record.Early{
			Room: record.Room{Backend: r.backends.nameTenant(t), RoomID: s.roomID}, RoomSessionID: s.roomSessionID,
			Call: s.call.Call, Permissions: s.permissions, Permitted: s.permitted, Disinvited: s.disinvited,
		}
		if s.switchTo != nil {
			rec.SwitchTo = s.switchTo.Data
		}
		records = append(records, rec)
	}
	return records
}

func (r *replicator) mergeEarly(origin string, rec *record.Early) {
	t := r.backends.tenant(origin, rec.Backend)
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.keepEarly(rec.RoomID, signaling.ID(rec.RoomSessionID), func(s *earlyState) {
		if rec.Changed >= s.call.Changed {
			s.call = callState{Call: rec.Call}
		}
		if rec.Permitted > s.permitted {
			s.permissions, s.permitted = rec.Permissions, rec.Permitted
		}
		if s.switchTo == nil && rec.SwitchTo != nil {
			s.switchTo = &outbox.Frame{Data: rec.SwitchTo}
		}
		s.disinvited = s.disinvited || rec.Disinvited
	})
}

// prune drops the copies of sessions whose end this node has missed. The origin had only these at the given time.
func (r *replicator) prune(origin string, ids []string, at record.Timestamp) {
	existing := setOf(ids)
	for _, owner := range r.sessionsOf(origin) {
		owner.tenant.mu.Lock()
		for _, s := range slices.Backward(owner.withVirtuals()) {
			if _, exists := existing[s.id]; !exists && s.updated < at {
				s.dropCopy()
			}
		}
		owner.tenant.mu.Unlock()
	}
	for key, rec := range r.unserved {
		if _, exists := existing[rec.ID]; !exists && rec.Node == origin {
			delete(r.unserved, key)
		}
	}
}
