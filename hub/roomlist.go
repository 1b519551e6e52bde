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

// audience makes sure that one request tells each session one thing.
type audience struct {
	*notice
	told map[*session]struct{}
}

func (n *notice) changeRoomList(request *signaling.Invitation) {
	t, a := n.tenant, audience{n, map[*session]struct{}{}}
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.rooms[n.RoomID]
	update := roomListFrame("update", n.RoomID, request.Properties)
	switch n.Request.Type {
	case "invite":
		a.tellUsers(request.UserIDs, roomListFrame("invite", n.RoomID, request.Properties))
		a.tellUsers(request.AllUserIDs, update)
	case "disinvite":
		a.disinvite(r, request)
		a.tellUsers(request.AllUserIDs, update)
	case "update":
		if r != nil && isObject(request.Properties) {
			for _, m := range r.setProperties(request.Properties, n.scope) {
				m.session.save()
			}
		}
		a.tellUsers(request.UserIDs, update)
	case "delete":
		a.delete(r, request)
	}
}

func (a audience) tell(s *session, f *frame) {
	if _, told := a.told[s]; !told && a.scope.includes(s) && !s.away.Load() {
		a.told[s] = struct{}{}
		s.outbox.put(f)
	}
}

func (a audience) tellUsers(userIDs []signaling.ID, f *frame) {
	for _, id := range userIDs {
		for _, s := range a.tenant.users[string(id)] {
			a.tell(s, f)
		}
	}
}

func (a audience) serves(m *member) bool { return a.scope.covers(m) && !m.session.away.Load() }

func (a audience) disinvite(r *room, request *signaling.Invitation) {
	disinvite := disinviteFrame(a.RoomID, "disinvited")
	if r != nil {
		r.settle()
		for _, id := range request.SessionIDs {
			switch m := r.byRoomSession[string(id)]; { // written only under tenant.mu
			case m == nil || !a.serves(m):
			case m.session.virtual != nil:
				m.session.hangUp()
			default:
				a.tell(m.session, disinvite)
			}
		}
	}
	a.tellUsers(request.UserIDs, disinvite)
	for s := range a.told {
		if m := s.member.Load(); m != nil && m.room == r && a.serves(m) {
			s.dismiss()
		}
	}
}

// setProperties returns the members whose properties were different.
func (r *room) setProperties(properties signaling.Raw, scope scope) (outdated []*member) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.flush()
	for _, m := range r.members {
		// A replay finds the properties set, but the member not told.
		if scope.isReplay() && !scope.covers(m) {
			continue
		}
		if scope.isReplay() || !sameJSON(m.properties, properties) {
			outdated = append(outdated, m)
		}
		m.properties = properties
	}
	if len(outdated) > 0 {
		changed := sameForAll(roomFrame("", outdated[0].roomInfo()))
		changed.scope = scope
		changed.tell(outdated...)
	}
	return outdated
}

// delete sends the disinvite before the room message: Talk's web client leaves
// a conversation's page only while it still counts that room as its own.
func (a audience) delete(r *room, request *signaling.Invitation) {
	var members []*member
	if r != nil {
		members = a.tenant.evict(r, a.serves)
	}
	a.tellUsers(request.UserIDs, disinviteFrame(a.RoomID, "deleted"))
	deleted := eventFrame(signaling.Event{Target: signaling.TargetRoom, Type: "delete"})
	outside := roomFrame("", signaling.Room{})
	for _, m := range members {
		s := m.session
		s.reportLeave(a.RoomID, m.roomSessionID)
		if s.virtual != nil {
			s.dropVirtual()
			continue
		}
		if s.isInternal() {
			s.outbox.put(deleted)
		}
		s.outbox.put(outside)
		s.expectJoin()
		s.publish()
	}
}
