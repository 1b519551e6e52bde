package hub

import "switchboard/signaling"

func roomListFrame(kind, roomID string, properties signaling.Raw) *frame {
	if !isObject(properties) {
		properties = signaling.Raw("{}") // Talk's web client throws without them
	}
	event := signaling.Event{Target: signaling.TargetRoomList, Type: kind}
	if update := (&signaling.RoomUpdate{RoomID: roomID, Properties: properties}); kind == "invite" {
		event.Invite = update
	} else {
		event.Update = update
	}
	return eventFrame(event)
}

func disinviteFrame(roomID, reason string) *frame {
	return eventFrame(signaling.Event{
		Target: signaling.TargetRoomList, Type: "disinvite",
		Disinvite: &signaling.RoomUpdate{RoomID: roomID, Reason: reason},
	})
}

func isObject(value signaling.Raw) bool { return len(value) > 0 && value[0] == '{' }

// audience makes sure that one request tells each session one thing. The
// caller holds tenant.mu.
type audience map[*session]struct{}

func (a audience) tell(s *session, f *frame) {
	if _, told := a[s]; !told {
		a[s] = struct{}{}
		s.outbox.put(f)
	}
}

func (a audience) tellUsers(t *tenant, userIDs []signaling.ID, f *frame) {
	for _, id := range userIDs {
		for _, s := range t.users[string(id)] {
			a.tell(s, f)
		}
	}
}

func (t *tenant) invite(roomID string, request *signaling.Invitation) {
	invite, update := roomListFrame("invite", roomID, request.Properties), roomListFrame("update", roomID, request.Properties)
	t.mu.Lock()
	defer t.mu.Unlock()
	told := audience{}
	told.tellUsers(t, request.UserIDs, invite)
	told.tellUsers(t, request.AllUserIDs, update)
}

func (t *tenant) disinvite(roomID string, request *signaling.Invitation) {
	disinvite, update := disinviteFrame(roomID, "disinvited"), roomListFrame("update", roomID, request.Properties)
	t.mu.Lock()
	defer t.mu.Unlock()
	r, told := t.rooms[roomID], audience{}
	if r != nil {
		r.settle()
		for _, id := range request.SessionIDs {
			switch m := r.byRoomSession[string(id)]; { // written only under t.mu
			case m == nil:
			case m.session.virtual != nil:
				m.session.hangUp()
			default:
				told.tell(m.session, disinvite)
			}
		}
	}
	told.tellUsers(t, request.UserIDs, disinvite)
	for s := range told {
		if m := s.member.Load(); m != nil && m.room == r {
			s.dismiss()
		}
	}
	told.tellUsers(t, request.AllUserIDs, update)
}

func (t *tenant) update(roomID string, request *signaling.Invitation) {
	update := roomListFrame("update", roomID, request.Properties)
	t.mu.Lock()
	defer t.mu.Unlock()
	if r := t.rooms[roomID]; r != nil && isObject(request.Properties) {
		r.setProperties(request.Properties)
	}
	audience{}.tellUsers(t, request.UserIDs, update)
}

func (r *room) setProperties(properties signaling.Raw) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.flush()
	var outdated []*member
	for _, m := range r.members {
		if !sameJSON(m.properties, properties) {
			outdated = append(outdated, m)
		}
		m.properties = properties
	}
	if len(outdated) > 0 {
		sameForAll(roomFrame("", outdated[0].roomInfo())).tell(outdated...)
	}
}

// delete sends the disinvite before the room message: Talk's web client leaves
// a conversation's page only while it still counts that room as its own.
func (t *tenant) delete(roomID string, request *signaling.Invitation) {
	t.mu.Lock()
	defer t.mu.Unlock()
	var members []*member
	if r := t.rooms[roomID]; r != nil {
		members = t.dissolve(r)
	}
	audience{}.tellUsers(t, request.UserIDs, disinviteFrame(roomID, "deleted"))
	deleted := eventFrame(signaling.Event{Target: signaling.TargetRoom, Type: "delete"})
	outside := roomFrame("", signaling.Room{})
	for _, m := range members {
		s := m.session
		s.reportLeave(roomID, m.roomSessionID)
		if s.virtual != nil {
			s.dropVirtual()
			continue
		}
		if s.isInternal() {
			s.outbox.put(deleted)
		}
		s.outbox.put(outside)
		s.expectJoin()
	}
}
