package hub

import "switchboard/signaling"

// letter is a message or a control on its way to other sessions.
type letter struct {
	kind   string
	sender signaling.Address
	data   signaling.Raw

	frame      *frame
	inspected  bool
	tellsAName bool
}

// relay delivers a message or a control. As the protocol has it, one that
// reaches nobody causes no error.
func (s *session) relay(request *signaling.ClientFrame) {
	from, message := s.member.Load(), request.Message
	if request.Type == signaling.TypeControl {
		if message = request.Control; !s.isInternal() && !from.holds(mayControl) {
			s.tenant.hub.log.Debug("control without permission", "session", s.id)
			return
		}
	}
	to := message.Recipient
	l := letter{kind: request.Type, data: message.Data, sender: signaling.Address{Type: to.Type, SessionID: s.id, UserID: s.UserID}}
	if from != nil {
		l.sender.UserID = from.userID
	}
	switch to.Type {
	case signaling.ToSession:
		if recipient := s.tenant.hub.sessions.load(to.SessionID); recipient != nil && recipient != s && recipient.tenant == s.tenant {
			l.handTo(recipient, from)
		}
	case signaling.ToUser:
		if to.UserID != s.UserID {
			s.tenant.mu.Lock()
			defer s.tenant.mu.Unlock()
			for _, recipient := range s.tenant.users[to.UserID] {
				l.handTo(recipient, from)
			}
		}
	default:
		if from != nil {
			from.room.relay(&l, from, to.Type == signaling.ToCall)
		}
	}
}

func (r *room) relay(l *letter, from *member, callOnly bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if from.gone {
		return
	}
	for _, m := range r.members {
		if m != from && m.listens() && (!callOnly || m.inCall()) {
			l.put(m.session, m)
		}
	}
}

// handTo delivers to one session. Within a room, it first lets the recipient
// hear all that the sender has been told about it.
func (l *letter) handTo(recipient *session, from *member) {
	m := recipient.member.Load()
	if m != nil && from != nil && m.room == from.room {
		m.room.mu.Lock()
		defer m.room.mu.Unlock()
		if m.unsettled.Load() {
			m.room.flush()
		}
	}
	if v := recipient.virtual; v != nil {
		v.owner.outbox.put(messageFrame(l.kind, l.sender, v.name, l.data))
		return
	}
	l.put(recipient, m)
}

func (l *letter) put(recipient *session, m *member) {
	if m.holds(hidesNames) && l.isNameChange() {
		return
	}
	if l.frame == nil {
		l.frame = messageFrame(l.kind, l.sender, "", l.data)
	}
	recipient.outbox.put(l.frame)
}

func (l *letter) isNameChange() bool {
	if !l.inspected {
		l.inspected = true
		l.tellsAName = l.kind == signaling.TypeMessage && asObject(l.data).text("type") == "nickChanged"
	}
	return l.tellsAName
}
