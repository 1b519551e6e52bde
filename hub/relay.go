package hub

import (
	"cmp"

	"switchboard/hub/internal/outbox"
	"switchboard/signaling"
)

// routedMessage is a message or a control on its way to other sessions, or else an
// error, whose data is its whole frame.
type routedMessage struct {
	kind   string
	sender signaling.Address // its Type is the recipient's too
	target string            // the id of the session, the user or the room
	data   signaling.Raw     // may be in a transport's buffer, so it is not to be kept
	scope  scope
	// account is set for a client's own message, which is refused where it exceeds the sender's share.
	account   *outbox.Account
	requestID string

	frame      *outbox.Frame
	inspected  bool
	tellsAName bool
	routing
	waits     bool     // It is queued here for a session that has no connection.
	refused   []string // These sessions have not got it.
	overtaken bool     // Its sender has moved, and later messages have come first. So it is refused.
}

func errorMessage(sessionID, requestID string, refusal *signaling.Error) *routedMessage {
	return &routedMessage{kind: signaling.TypeError, sender: signaling.Address{Type: signaling.ToSession}, target: sessionID, data: errorFrame(requestID, refusal).Data}
}

// relay delivers a message or a control. As the protocol has it, one that
// has no recipient causes no error. The epoch is 0 unless it comes from a connection that a move has replaced.
func (s *session) relay(request *signaling.ClientFrame, epoch uint64) *signaling.Error {
	from, message := s.member.Load(), request.Message
	if request.Type == signaling.TypeControl {
		message = request.Control
		if !s.isInternal() && !from.holds(mayControl) {
			s.tenant.hub.log.Debug("control without permission", "session", s.id)
			return nil
		}
	} else if s.tenant.hub.media != nil {
		if taken, refusal := s.routeMedia(request); taken {
			return refusal
		}
	}
	to := message.Recipient
	pool := &s.tenant.hub.messages
	msg, _ := pool.Get().(*routedMessage)
	if msg == nil {
		msg = new(routedMessage)
	}
	defer func() {
		*msg = routedMessage{}
		pool.Put(msg)
	}()
	*msg = routedMessage{kind: request.Type, data: message.Data, sender: signaling.Address{Type: to.Type}, account: s.account, requestID: request.ID}
	msg.epoch = epoch
	switch {
	case to.Type == signaling.ToSession && to.SessionID != s.id:
		msg.target = to.SessionID
	case to.Type == signaling.ToUser && to.UserID != s.UserID:
		msg.target = to.UserID
	case to.Type != signaling.ToRoom && to.Type != signaling.ToCall:
		return nil
	}
	if refusal := s.post(msg); refusal != nil {
		return refusal
	}
	return msg.refusal()
}

func (msg *routedMessage) refusal() *signaling.Error {
	if len(msg.refused) == 0 {
		return nil
	}
	if msg.overtaken {
		return signaling.Errorf(signaling.CodeInternalError, "The message may not have been delivered: it was held up while a session changed nodes.")
	}
	return notDelivered(msg.sender.Type, msg.refused)
}

// post sends a message in the session's name. One without a target is for its room.
func (s *session) post(msg *routedMessage) *signaling.Error {
	var r *room
	msg.sender.SessionID, msg.sender.UserID = s.id, s.UserID
	if from := s.member.Load(); from != nil {
		msg.sender.UserID, r = from.userID, from.room
		msg.target = cmp.Or(msg.target, r.id)
	} else if msg.target == "" {
		return nil
	}
	return s.tenant.hub.cluster.route(s, r, msg)
}

// deliver puts the message into the outboxes on this node. r is the room that it
// is for, or else the sender's.
func (msg *routedMessage) deliver(t *tenant, r *room) {
	switch msg.sender.Type {
	case signaling.ToSession:
		if recipient := t.hub.sessions.load(msg.target); recipient != nil && recipient.tenant == t {
			msg.handTo(recipient, r)
		}
	case signaling.ToUser:
		t.mu.Lock()
		defer t.mu.Unlock()
		for _, recipient := range t.users[msg.target] {
			msg.handTo(recipient, r)
		}
	default:
		msg.deliverToRoom(r)
	}
}

func (msg *routedMessage) deliverToRoom(r *room) {
	callOnly := msg.sender.Type == signaling.ToCall
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range r.members {
		s := m.session
		if s.virtual != nil || (callOnly && !m.inCall()) || s.id == msg.sender.SessionID || !msg.scope.covers(m) || msg.leavesFor(s) {
			continue
		}
		switch f := msg.frameFor(m); {
		case f == nil:
		case m.announced || msg.overtaken:
			msg.put(s, s, f, true)
		case msg.scope.origin == "":
		case len(m.early) < maxHeldMessages && len(f.Data) <= outbox.LightBytes/maxHeldMessages:
			m.early, r.gathered.early = append(m.early, f), true // The sender's node may have announced m already.
		default:
			r.flush()
			msg.put(s, s, f, true)
		}
	}
}

// handTo delivers to one session. Within a room, it first lets the recipient
// hear all that the sender has been told about it.
func (msg *routedMessage) handTo(recipient *session, sendersRoom *room) {
	if !msg.scope.includes(recipient) || msg.leavesFor(recipient) {
		return
	}
	m := recipient.member.Load()
	sameRoom := m != nil && m.room == sendersRoom
	if sameRoom {
		m.room.mu.Lock()
		defer m.room.mu.Unlock()
		if m.unannounced.Load() {
			m.room.flush()
		}
	}
	if v := recipient.virtual; v != nil {
		msg.put(recipient, v.owner, msg.encode(v.name), sameRoom)
	} else if f := msg.frameFor(m); f != nil {
		msg.put(recipient, recipient, f, sameRoom)
	}
}

// put queues the frame with the client that stands for the recipient.
func (msg *routedMessage) put(recipient, client *session, f *outbox.Frame, fromSameRoom bool) {
	var taken, detached bool
	switch {
	case msg.overtaken:
	case msg.account == nil:
		client.outbox.Put(f)
		return
	default:
		taken, detached = client.outbox.Offer(f, fromSameRoom)
	}
	msg.waits = msg.waits || detached
	if !taken {
		msg.refused = append(msg.refused, recipient.id)
	}
}

// leavesFor reports whether s is served on another node, to which the message must then go.
func (msg *routedMessage) leavesFor(s *session) bool {
	remote := s.isRemote()
	if remote {
		s.tenant.hub.cluster.addRecipient(msg, s)
	}
	return remote
}

// frameFor returns nil if the recipient, whose member may be nil, must not see the message.
func (msg *routedMessage) frameFor(m *member) *outbox.Frame {
	if m.holds(hidesNames) && msg.isNameChange() {
		return nil
	}
	if msg.frame == nil {
		msg.frame = msg.encode("")
	}
	return msg.frame
}

func (msg *routedMessage) encode(virtualID string) *outbox.Frame {
	var f *outbox.Frame
	if msg.kind == signaling.TypeError {
		f = &outbox.Frame{Data: msg.data}
	} else {
		f = messageFrame(msg.kind, msg.sender, virtualID, msg.data)
	}
	f.Sender = msg.account
	if msg.scope.at != 0 {
		f.SetSent(int64(msg.scope.at))
	}
	return f
}

func (msg *routedMessage) isNameChange() bool {
	if !msg.inspected {
		msg.inspected = true
		msg.tellsAName = msg.kind == signaling.TypeMessage && asObject(msg.data).text("type") == "nickChanged"
	}
	return msg.tellsAName
}
