package hub

import (
	"sync"

	"switchboard/internal/clock"
	"switchboard/signaling"
)

// room exists while it has a member.
type room struct {
	hub *Hub
	id  string

	mu            sync.Mutex
	members       []*member          // in order of arrival; written under tenant.mu too
	byRoomSession map[string]*member // translates the backend's session ids
	transient     transientData
	gathered      gathered
	busy          clock.Deadline // while it is set, changes are gathered
}

// add puts m into the room with the given id. The caller holds t.mu, as for
// everything in this file.
func (t *tenant) add(id string, m *member) {
	r := t.rooms[id]
	if r == nil {
		r = &room{hub: t.hub, id: id, byRoomSession: map[string]*member{}}
		t.rooms[id] = r
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	m.room = r
	m.unsettled.Store(true)
	m.session.member.Store(m)
	r.members = append(r.members, m)
	t.link(m)
	r.gathered.joined = append(r.gathered.joined, m)
	r.gathered.callList = r.gathered.callList || m.alwaysListed()
	r.announce()
}

func (t *tenant) remove(m *member) {
	r := m.room
	r.mu.Lock()
	defer r.mu.Unlock()
	if m.unsettled.Load() {
		r.flush()
	}
	for _, held := range r.gathered.messages {
		held.tell(m)
	}
	r.members = without(r.members, m)
	t.forget(m)
	if len(r.members) == 0 {
		t.discard(r)
		return
	}
	r.gathered.changed = without(r.gathered.changed, m)
	r.gathered.left = append(r.gathered.left, m.session.id)
	r.gathered.callList = r.gathered.callList || m.alwaysListed()
	r.announce()
	r.removeTransient(signaling.SessionDataPrefix + m.session.id)
}

// dissolve empties a room without announcing each leave, and returns who was in it.
func (t *tenant) dissolve(r *room) []*member {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.flush()
	members := r.members
	r.members = nil
	for _, m := range members {
		t.forget(m)
	}
	t.discard(r)
	return members
}

// From here on the caller holds the room's lock as well.

func (t *tenant) forget(m *member) {
	t.unlink(m)
	m.gone = true
	m.session.member.Store(nil)
}

func (t *tenant) discard(r *room) {
	r.busy.Stop()
	r.transient.clear()
	r.gathered = gathered{}
	delete(t.rooms, r.id)
}

func (t *tenant) link(m *member) {
	if m.roomSessionID == "" {
		return
	}
	m.room.byRoomSession[m.roomSessionID] = m
	if m.session.virtual == nil {
		t.roomSessions[m.roomSessionID] = m
	}
}

func (t *tenant) unlink(m *member) {
	for _, links := range []map[string]*member{m.room.byRoomSession, t.roomSessions} {
		if links[m.roomSessionID] == m {
			delete(links, m.roomSessionID)
		}
	}
}
