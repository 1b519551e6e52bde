package hub

import (
	"cmp"

	"switchboard/signaling"
)

// changeRoom handles a room request. On a refusal the session stays where it is.
func (s *session) changeRoom(request *signaling.ClientFrame) *signaling.Error {
	join := request.Room
	if join.RoomID == "" {
		s.leaveOnRequest(request.ID)
		return nil
	}
	defer s.pauseJoinTimeout()()
	if join.Federation != nil {
		return s.joinRemote(request)
	}
	if refusal := s.rejoin(join.RoomID, join.SessionID); refusal != nil {
		return refusal
	}
	roomSessionID := join.SessionID
	grant := &signaling.JoinReply{RoomID: signaling.ID(join.RoomID), Properties: signaling.Raw("{}")}
	if !s.isInternal() {
		roomSessionID = cmp.Or(roomSessionID, s.id)
		var refusal *signaling.Error
		if grant, refusal = s.site.Join(s.tenant.hub.ctx, *s.backendRoomRequest(join.RoomID, roomSessionID)); refusal != nil {
			s.tenant.hub.log.Info("join refused", "session", s.id, "backend", s.site.Backend().ID, "code", refusal.Code)
			return refusal
		}
		// The backend may have resolved an alias to the current room.
		if refusal := s.rejoin(string(grant.RoomID), join.SessionID); refusal != nil {
			return refusal
		}
	}
	s.enter(request.ID, grant, roomSessionID)
	return nil
}

func (s *session) backendRoomRequest(roomID, roomSessionID string) *signaling.JoinRequest {
	request := &signaling.JoinRequest{Version: signaling.Version1, RoomID: roomID, UserID: s.UserID, SessionID: roomSessionID}
	var actor signaling.Actor
	if s.virtual != nil {
		actor = s.virtual.actor
	} else if s.kind == signaling.ClientFederation {
		user := asObject(s.User)
		actor = signaling.Actor{ID: user.text("actorId"), Type: user.text("actorType")}
	}
	if actor.ID != "" && actor.Type != "" {
		request.ActorID, request.ActorType = actor.ID, actor.Type
	}
	return request
}

// rejoin refuses a join of the current room. Clients send one when the backend
// has given them a new session id, so that is adopted, unless it is another's.
func (s *session) rejoin(roomID, roomSessionID string) *signaling.Error {
	t := s.tenant
	t.mu.Lock()
	defer t.mu.Unlock()
	m := s.member.Load()
	if m == nil || m.room.id != roomID {
		return nil
	}
	r := m.room
	r.mu.Lock()
	defer r.mu.Unlock()
	if roomSessionID != "" && t.roomSessions[roomSessionID] == nil {
		t.unlink(m)
		m.roomSessionID = roomSessionID
		t.link(m)
	}
	return &signaling.Error{
		Code:    signaling.CodeAlreadyJoined,
		Message: "The session is in this room already.",
		Details: encode(map[string]signaling.Room{"room": m.roomInfo()}),
	}
}

// enter moves the session into the room that the backend has granted.
func (s *session) enter(requestID string, grant *signaling.JoinReply, roomSessionID string) {
	t := s.tenant
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.retired {
		if !s.isInternal() && t.roomSessions[roomSessionID] == nil {
			s.reportLeave(string(grant.RoomID), roomSessionID)
		}
		return
	}
	s.leave()
	if older := t.roomSessions[roomSessionID]; older != nil {
		t.remove(older) // unreported: a leave would end the id that the newcomer uses
		older.session.endLocked(Ended, byeFrame("", signaling.ByeRoomSessionReconnected))
	}
	m := newMember(s, roomSessionID)
	m.properties, m.joinRequestID = grant.Properties, requestID
	if m.userID == "" {
		m.userID = asObject(grant.Session).text("userid")
	}
	m.permit(grant.Permissions)
	t.add(string(grant.RoomID), m)
	t.hub.log.Debug("session joined a room", "session", s.id)
}

func (s *session) leaveOnRequest(requestID string) {
	s.tenant.mu.Lock()
	defer s.tenant.mu.Unlock()
	if s.leave() {
		s.outbox.put(roomFrame(requestID, signaling.Room{}))
		s.expectJoin()
	}
}

// leave takes the session out of its room, local or remote, and reports
// whether it was in one. The caller holds tenant.mu.
func (s *session) leave() bool {
	if v := s.visit.Load(); v != nil {
		v.close()
		return true
	}
	m := s.member.Load()
	if m != nil {
		s.tenant.remove(m)
		s.reportLeave(m.room.id, m.roomSessionID)
	}
	return m != nil
}

func (s *session) reportLeave(roomID, roomSessionID string) {
	if roomSessionID != "" && s.tenant.hub.ctx.Err() == nil {
		s.site.Notify(s.leaveRequest(roomID, roomSessionID))
	}
}

func (s *session) leaveRequest(roomID, roomSessionID string) *signaling.BackendRequest {
	request := s.backendRoomRequest(roomID, roomSessionID)
	if s.virtual != nil && request.ActorID == "" {
		return s.virtualSessionRequest(roomID, "remove")
	}
	request.Action = "leave"
	return &signaling.BackendRequest{Type: "room", Room: request}
}

// expectJoin gives a guest a short time to enter a room. The caller holds tenant.mu.
func (s *session) expectJoin() {
	s.joinBy = s.tenant.hub.clock.Now().Add(guestJoinTimeout)
	s.armJoinTimeout()
}

func (s *session) armJoinTimeout() {
	if s.UserID != "" || s.isInternal() || s.retired || s.member.Load() != nil || s.visit.Load() != nil {
		return
	}
	t := s.tenant
	s.joinTimeout.Set(t.hub.clock, &t.mu, s.joinBy.Sub(t.hub.clock.Now()), func() {
		s.endLocked(Ended, byeFrame("", signaling.ByeRoomJoinTimeout))
	})
}

// pauseJoinTimeout keeps a slow backend from costing a guest its session.
func (s *session) pauseJoinTimeout() (resume func()) {
	t := s.tenant
	t.mu.Lock()
	defer t.mu.Unlock()
	s.joinTimeout.Stop()
	paused := t.hub.clock.Now()
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		s.joinBy = s.joinBy.Add(t.hub.clock.Now().Sub(paused))
		s.armJoinTimeout()
	}
}
