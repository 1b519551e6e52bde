package cluster

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"switchboard/signaling"
)

// simSession is all that a client has seen of one session. It is guarded by sim.mu.
type simSession struct {
	client             *simClient
	name, id, resumeID string
	received, sent     uint64
	unconfirmed        []*simRequest
	pending            *simRequest // This join or leave has no answer yet.
	membership         *membership
	arrivals           []arrival
	attachments        []attachment
	inexactAt          []time.Duration
	heardAt            time.Duration // The last frame came then.
	returnedAt         time.Duration // A node first answered a resume since that frame.
	pongAt             time.Duration // The client had read all that was queued before then.
	byeAt              time.Duration
	toldEnd            string // The server has ended the session, in these words.
	endedAt            time.Duration
}

// membership is a client's picture of its room.
type membership struct {
	room      string
	leftAt    time.Duration     // The client asked to leave then, or was taken out.
	roster    map[string]string // It has each session's room session id.
	calls     map[string]string // It has the flags of those in the call, and is nil before the first list.
	transient map[string]string
}

type arrival struct {
	message *simRequest
	at      time.Duration
}

// attachment is a time in which a node served the session, or may have.
type attachment struct {
	node        *simNode
	from, until time.Duration
	handedOver  bool // The next hello reply was exact.
}

func (s *simSession) room() string {
	if s.membership == nil {
		return ""
	}
	return s.membership.room
}

func (s *simSession) stay() *simStay {
	if s.membership == nil {
		return nil
	}
	return s.client.sim.stays[s.membership.roster[s.id]]
}

func (s *simSession) sees(other *simSession) bool {
	stay := other.stay()
	return stay != nil && s.membership.roster[other.id] == stay.id
}

// serverFrame is the part of a frame that the simulation reads.
type serverFrame struct {
	ID, Type string
	Hello    struct {
		SessionID, ResumeID string
		Received, Accepted  uint64
		Exact               *bool
	}
	Bye   struct{ Reason string }
	Room  struct{ RoomID string }
	Error struct {
		Code    string
		Details struct{ Reason string }
	}
	Message struct{ Data struct{ ID string } }
	Event   struct {
		Type    string
		Join    []struct{ SessionID, RoomSessionID string }
		Leave   []string
		Message struct{ Data struct{ ID string } }
		Update  struct {
			RoomID string
			Users  []struct {
				SessionID string
				InCall    int
			}
		}
	}
	Transient struct {
		Type, Key, Value string
		Data             map[string]string
	}
}

func (c *simClient) read(socket *simSocket, frames [][]byte) {
	for _, data := range frames {
		if c.socket != socket {
			return
		}
		c.sim.noteDetail(c.name, "<- "+socket.node.name, data)
		var frame serverFrame
		switch err := json.Unmarshal(data, &frame); {
		case err != nil:
			c.sim.fail("protocol", "", "%s cannot read %s: %v", c.name, data, err)
		case frame.Type == signaling.TypeWelcome:
		case frame.Type == signaling.TypeHello:
			c.readHello(&frame)
		case frame.Type == signaling.TypeBye:
			c.readBye(&frame)
		case !c.greeted:
			c.readHelloError(&frame)
		default:
			c.session.received++
			c.session.heardAt = c.sim.now()
			c.readSessionFrame(&frame)
		}
	}
}

func (c *simClient) readHello(frame *serverFrame) {
	s, reply, now, exact := c.sim, frame.Hello, c.sim.now(), frame.Hello.Exact == nil
	if c.session == nil {
		c.logins++
		c.session = &simSession{client: c, name: fmt.Sprint(c.name, ".", c.logins), id: reply.SessionID, resumeID: reply.ResumeID}
		c.session.attachments = []attachment{{node: c.socket.node, from: now}}
		s.sessions = append(s.sessions, c.session)
		s.counts["sessions"]++
		c.note("logs in on %s as %s of %s; counts: %t", c.socket.node.name, c.user, c.backend.name, c.counts)
	} else {
		s.counts[fmt.Sprint("resumes, exact: ", exact)]++
		c.note("resumes on %s; exact: %t", c.socket.node.name, exact)
	}
	session := c.session
	if reply.SessionID != session.id || exact && (reply.Accepted > session.sent || c.counts && reply.Received != session.received) {
		s.fail("protocol", "", "%s had sent %d frames and read %d, but at %v its hello reply was %+v", session.name, session.sent, session.received, now, reply)
	}
	for i := range session.attachments[:len(session.attachments)-1] {
		if earlier := &session.attachments[i]; earlier.until == 0 {
			earlier.until, earlier.handedOver = now, exact
		}
	}
	if exact {
		session.confirm(reply.Accepted)
	} else {
		session.inexactAt = append(session.inexactAt, now)
	}
	c.greeted, c.waitingFrom = true, 0
	session.received, session.sent, session.heardAt, session.returnedAt = reply.Received, reply.Accepted, now, 0
	unconfirmed := session.unconfirmed
	session.unconfirmed = nil
	for _, r := range unconfirmed {
		if c.counts && (exact || !r.changesRoom) || r == session.pending { // A client asks for its room again, unless it has had the answer.
			r.mayRepeat = r.mayRepeat || !exact
			if r.stay != nil && !exact {
				r.stay.rejoinAsked = true
			}
			c.send(r)
		}
	}
	c.ping()
}

func (s *simSession) confirm(through uint64) {
	for len(s.unconfirmed) > 0 && s.unconfirmed[0].number <= through {
		r := s.unconfirmed[0]
		r.confirmedAt, s.unconfirmed = s.client.sim.now(), s.unconfirmed[1:]
		if r == s.pending && r.room == "" && r.mayRepeat { // A second leave gets no answer.
			s.enter("")
		}
	}
}

func (c *simClient) readBye(frame *serverFrame) {
	switch reason := frame.Bye.Reason; {
	case !c.greeted || reason == signaling.ByeSessionResumed:
		c.note("loses %s: bye %s", c.socket.node.name, reason)
	case reason == "":
		if stay := c.session.stay(); stay != nil && c.session.pending == nil {
			stay.keptTo = c.session.byeAt
		}
		c.endSession()
	default:
		c.toldEnd("bye " + reason)
	}
	c.hangUp()
}

func (c *simClient) readHelloError(frame *serverFrame) {
	code, session := frame.Error.Code, c.session
	c.note("is refused by %s: %s", c.socket.node.name, code)
	c.sim.counts["refusals of a hello: "+code]++
	if len(c.sim.faults) == 0 && c.backend.configured {
		c.sim.fail("calm", "", "%s was refused with %s before any fault", c.name, code)
	}
	if session != nil {
		session.returnedAt = cmp.Or(session.returnedAt, c.sim.now())
		switch code {
		case signaling.CodeNoSuchSession:
			c.toldEnd("no_such_session " + frame.Error.Details.Reason)
		case signaling.CodeInternalError, signaling.CodeInvalidBackend:
		default:
			c.sim.fail("protocol", "", "%s, which had read %d frames, could not resume at %v: %s", session.name, session.received, c.sim.now(), code)
			c.endSession()
		}
	}
	c.hangUp()
}

func (c *simClient) toldEnd(words string) {
	c.note("is told: %s", words)
	c.sim.counts["sessions ended by "+words]++
	c.session.toldEnd = words
	c.endSession()
}

func (c *simClient) readSessionFrame(frame *serverFrame) {
	session := c.session
	switch frame.Type {
	case signaling.TypePing:
		if number, found := c.pings[frame.ID]; found {
			delete(c.pings, frame.ID)
			session.pongAt = c.sim.now()
			session.confirm(number)
			c.waitingFrom = 0
			if len(c.pings) > 0 || c.closing {
				c.waitingFrom = c.sim.now()
			}
		}
	case signaling.TypeError:
		c.readError(frame)
	case signaling.TypeRoom:
		c.readRoom(frame)
	case signaling.TypeMessage:
		session.arrive(frame.Message.Data.ID)
	case signaling.TypeEvent:
		session.readEvent(frame)
	case signaling.TypeTransient:
		if m := session.membership; m != nil {
			m.readTransient(frame)
		}
	}
}

func (c *simClient) readError(frame *serverFrame) {
	r, session, code := c.sim.requests[frame.ID], c.session, frame.Error.Code
	if _, isPing := c.pings[frame.ID]; isPing { // A refused ping confirms nothing.
		delete(c.pings, frame.ID)
		c.waitingFrom = 0
	}
	if r == nil {
		r = &simRequest{id: frame.ID, backend: c.backend}
	}
	if code == signaling.CodeAlreadyJoined {
		if stay := session.stay(); stay != nil && stay != r.stay && session.room() == r.room {
			stay.renamed, r.stay.renamed = true, true
		}
		if r == session.pending && session.room() != r.room {
			session.enter(r.room)
		}
	} else if r.refusal == "" {
		r.refusal = code
		c.note("has %s refused: %s", r.id, code)
		c.sim.noteRefusal(r, "a frame: "+code)
	}
	if r == session.pending {
		session.pending = nil
		if session.membership != nil {
			session.membership.leftAt = 0 // After a refusal, it stays where it was.
		}
	}
}

func (s *simulation) noteRefusal(r *simRequest, what string) {
	s.counts["refusals of "+what]++
	if len(s.faults) == 0 && r.backend.configured {
		s.fail("calm", quoted(r.id), "%s was refused with %s before any fault", r.id, r.refusal)
	}
}

func (c *simClient) readRoom(frame *serverFrame) {
	session, room := c.session, frame.Room.RoomID
	if frame.ID == "" && room == session.room() {
		return // Only the properties have changed.
	}
	if frame.ID == "" {
		c.note("is put into room %q", room)
		c.sim.counts["rooms changed by the server"]++
	}
	if r, stay := session.pending, session.stay(); r != nil && r.id == frame.ID && stay != nil && stay != r.stay && !r.mayRepeat {
		stay.keptTo = r.sentAt
	}
	session.enter(room)
}

// enter starts a new picture, since all that is in the room follows a room frame.
func (s *simSession) enter(room string) {
	if s.pending != nil && s.pending.room == room {
		s.pending = nil
	}
	old := s.membership
	if old != nil && old.room != room {
		old.leftAt = cmp.Or(old.leftAt, s.client.sim.now())
	}
	fresh := membership{room: room, roster: map[string]string{}, transient: map[string]string{}}
	switch {
	case room == "":
		s.membership = nil
	case old != nil && old.room == room:
		fresh.leftAt = old.leftAt
		*old = fresh
	default:
		if s.pending != nil {
			fresh.leftAt = s.pending.sentAt
		}
		s.membership = &fresh
	}
}

func (s *simSession) arrive(id string) {
	sim := s.client.sim
	r := sim.requests[id]
	if r == nil || r.backend != s.client.backend || r.sender == s || r.toSession != nil && r.toSession != s || r.toUser != "" && r.toUser != s.client.user {
		sim.fail("stray", quoted(id), "%s got %s, which was not meant for it", s.name, id)
		return
	}
	s.arrivals = append(s.arrivals, arrival{r, sim.now()})
}

func (s *simSession) readEvent(frame *serverFrame) {
	event, m := &frame.Event, s.membership
	if event.Type == "message" {
		s.arrive(event.Message.Data.ID)
	}
	if m == nil {
		return
	}
	for _, member := range event.Join {
		m.roster[member.SessionID] = member.RoomSessionID
		if stay := s.client.sim.stays[member.RoomSessionID]; stay != nil {
			stay.seen = true
		}
	}
	for _, id := range event.Leave {
		delete(m.roster, id)
		delete(m.calls, id)
	}
	if event.Update.RoomID == m.room {
		m.calls = map[string]string{}
		for _, user := range event.Update.Users {
			if user.InCall != 0 {
				m.calls[user.SessionID] = fmt.Sprint(user.InCall)
			}
		}
	}
}

func (m *membership) readTransient(frame *serverFrame) {
	switch change := frame.Transient; change.Type {
	case "initial":
		clear(m.transient)
		for key, value := range change.Data {
			m.transient[key] = value
		}
	case "set":
		m.transient[change.Key] = change.Value
	case "remove":
		delete(m.transient, change.Key)
	}
}

// diedOn reports whether the node had the session after that time, and died without having handed it over.
func (s *simSession) diedOn(node *simNode, after time.Duration) bool {
	return node.diedAt != 0 && slices.ContainsFunc(s.attachments, func(a attachment) bool {
		movedInTime := a.until != 0 && (a.until < after || a.handedOver && a.until < node.diedAt)
		return a.node == node && !movedInTime
	})
}
