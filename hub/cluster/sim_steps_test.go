package cluster

import (
	"fmt"
	"slices"
	"time"
)

// simRequest is a frame of a client's, or a room request of a backend's, and what became of it.
type simRequest struct {
	id          string
	frame       string
	backend     *simBackend
	sender      *simSession // It is nil for the backend.
	serial      int         // It orders all requests by when they were first sent.
	number      uint64      // The server counts it as this frame of the session.
	nodes       []*simNode  // It was sent to these.
	sentAt      time.Duration
	confirmedAt time.Duration
	refusal     string
	mayRepeat   bool // It was sent again after a hello reply that was not exact.

	recipients  []simRecipient // A message is owed to these, if they stay.
	toSession   *simSession
	toUser      string
	changesRoom bool
	room        string // A join or a leave asks for this one.
	stay        *simStay
	value       string // Call flags or a transient value; it is empty for a removal.
}

type simRecipient struct {
	session    *simSession
	membership *membership // It is nil unless the message is for a room.
}

// actUntil takes random steps. Every step draws the same amount of numbers, so that a seed always gives the same choices.
func (c *simClient) actUntil(end time.Duration) {
	random := c.sim.random(uint64(200 + c.number))
	// Half of the clients stay where they are, so that most messages are owed to someone.
	restless := c.number%2 == 0
	for c.sim.now() < end {
		pause, step, choice := random.IntN(1400), random.IntN(100), random.IntN(1<<20)
		if pause < 300 {
			pause /= 30 // Bursts find the short windows.
		}
		time.Sleep(time.Duration(pause) * time.Millisecond)
		c.sim.locked(func() {
			if c.isReady() {
				c.step(step, choice, restless)
			}
		})
	}
}

func (c *simClient) step(step, choice int, restless bool) {
	session, other := c.session, c.sim.clients[choice%len(c.sim.clients)]
	inRoom := session.pending == nil && session.room() != ""
	switch {
	case session.pending == nil && session.room() == "" && step < 60:
		c.join(simRooms[choice%3%len(simRooms)])
	case step < 30 && inRoom:
		c.sendToRoom()
	case step < 55 && other != c && other.session != nil:
		c.sendToSession(other.session)
	case step < 68 && other.user != c.user:
		c.sendToUser(other.user)
	case step < 78 && inRoom && session.stay() != nil:
		c.changeTransient(choice%2 == 0, choice%3 == 0)
	case step < 86:
		c.ping()
	case step < 92:
		c.move(choice%3, []time.Duration{0, 0, 0, 2, 8}[choice%5]*time.Second)
	case !restless:
	case step < 96 && inRoom:
		c.join(simRooms[1-slices.Index(simRooms, session.room())])
	case step < 98 && inRoom:
		c.join("")
	case step == 98:
		c.sayBye()
	case step == 99:
		c.vanish(choice%2 == 0)
	}
	if c.isReady() && len(session.unconfirmed) > 0 && choice/8%2 == 0 {
		c.ping()
	}
}

// join leaves if room is empty.
func (c *simClient) join(room string) {
	r, session := c.newRequest(), c.session
	r.changesRoom, r.room, r.frame = true, room, fmt.Sprintf(`{"id":%q,"type":"room","room":{"roomid":""}}`, r.id)
	if room != "" {
		r.stay = &simStay{id: r.id, session: session}
		c.sim.stays[r.id] = r.stay
		r.frame = fmt.Sprintf(`{"id":%q,"type":"room","room":{"roomid":%q,"sessionid":%[1]q}}`, r.id, room)
	}
	c.note("asks for room %q as %s", room, r.id)
	if session.membership != nil {
		session.membership.leftAt = c.sim.now()
	}
	session.pending = r
	c.send(r)
}

func (c *simClient) sendMessage(r *simRequest, recipient string) {
	r.frame = fmt.Sprintf(`{"id":%q,"type":"message","message":{"recipient":%s,"data":{"id":%[1]q}}}`, r.id, recipient)
	c.sim.messages = append(c.sim.messages, r)
	c.send(r)
}

func (c *simClient) sendToSession(to *simSession) {
	r := c.newRequest()
	r.toSession = to
	if to.client.backend == c.backend {
		r.recipients = []simRecipient{{session: to}}
	}
	c.sendMessage(r, fmt.Sprintf(`{"type":"session","sessionid":%q}`, to.id))
}

func (c *simClient) sendToUser(user string) {
	r := c.newRequest()
	r.toUser = user
	for _, other := range c.sim.clients {
		if other.backend == c.backend && other.user == user && other.session != nil {
			r.recipients = append(r.recipients, simRecipient{session: other.session})
		}
	}
	c.sendMessage(r, fmt.Sprintf(`{"type":"user","userid":%q}`, user))
}

func (c *simClient) sendToRoom() {
	r := c.newRequest()
	for _, member := range c.backend.members(c.session.room()) {
		if member != c.session && (member.sees(c.session) || c.session.sees(member)) {
			r.recipients = append(r.recipients, simRecipient{member, member.membership})
		}
	}
	c.sendMessage(r, `{"type":"room"}`)
}

// changeTransient writes either a key that all fight over, or one whose last value is known.
func (c *simClient) changeTransient(shared, remove bool) {
	r, key := c.newRequest(), "shared"
	if stay := c.session.stay(); !shared {
		key, stay.writes = stay.id, append(stay.writes, r)
	}
	r.frame = fmt.Sprintf(`{"id":%q,"type":"transient","transient":{"type":"remove","key":%q}}`, r.id, key)
	if !remove {
		r.value = r.id
		r.frame = fmt.Sprintf(`{"id":%q,"type":"transient","transient":{"type":"set","key":%q,"value":%[1]q}}`, r.id, key)
	}
	c.send(r)
}

// The ways in which a client ends a connection.
const (
	closeInOrder = iota
	closeByReset
	closeSilently
)

// move ends the connection, and resumes after a pause.
func (c *simClient) move(how int, pause time.Duration) {
	c.dialAt = c.sim.now() + pause
	switch how {
	case closeInOrder:
		c.closing, c.waitingFrom = true, c.sim.now()
		c.socket.askToClose()
	case closeByReset:
		c.socket.resetByClient()
		c.disconnected("it resets the connection")
	default:
		c.disconnected("it abandons the connection")
	}
}

func (c *simClient) sayBye() {
	c.note("says bye")
	c.session.byeAt, c.closing, c.waitingFrom = c.sim.now(), true, c.sim.now()
	c.write(`{"id":"bye","type":"bye","bye":{}}`)
}

// vanish leaves the session to expire. The client later logs in as a new one.
func (c *simClient) vanish(silently bool) {
	c.note("vanishes")
	c.endSession()
	if !silently {
		c.socket.resetByClient()
	}
	c.disconnected("")
}

// retire ends the client for good.
func (c *simClient) retire() {
	c.retired = true
	if c.isReady() {
		c.sayBye()
		return
	}
	if c.session != nil {
		c.endSession()
	}
	c.hangUp()
}
