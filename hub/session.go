package hub

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"switchboard/hub/internal/outbox"
	"switchboard/hub/internal/record"
	"switchboard/internal/clock"
	"switchboard/signaling"
)

// kindVirtual joins the protocol's client types as a kind of session.
const kindVirtual = "virtual"

// session is one client, from its hello to its end, over any number of
// connections. A virtual session has no client, and uses only its owner's outbox.
type session struct {
	// Fixed.
	login
	tenant    *tenant
	id        string
	kind      string
	features  []string
	resumeKey resumeKey
	internal  *internalClient // of an internal client
	virtual   *virtual        // of a virtual session
	account   *outbox.Account

	state      atomic.Int32 // It is a sessionState, and is written under tenant.mu.
	outbox     outbox.Outbox
	inbox      atomic.Pointer[inbox] // nil while no request waits; written under tenant.mu
	*placement                       // nil on a single node

	// Written under tenant.mu. At most one is set.
	member    atomic.Pointer[member]
	federated atomic.Pointer[federatedSession]

	// turn keeps requests in order when a resume overlaps the old connection's
	// last one. Only the session's own requests ever wait for it.
	turn      sync.Mutex
	rate      *rate.Limiter
	addr      atomic.Pointer[netip.Addr] // of its latest connection
	hasJoined atomic.Bool
	// unverified is set if another node may have served the session before its latest resume.
	unverified atomic.Bool
	changes    atomic.Pointer[rate.Limiter] // of the bytes that its changes send to a room

	// Under tenant.mu.
	detached     record.Timestamp // It is 0 while the session has a connection.
	expired      bool
	mayRepeat    bool // Frames may yet come that its client had before a move.
	sealKey      record.SealKey
	resumeWindow clock.Deadline
	joinTimeout  clock.Deadline
	joinBy       time.Time
	reason       string // why it was ended, if not by its client or by expiry
	// formerID is the session that its client had before a restart, until it has entered a room.
	formerID string
}

func newSession(t *tenant, id, kind string, who login, features []string, key resumeKey) *session {
	limits := &t.hub.limits
	s := &session{
		login: who, tenant: t, id: id, kind: kind, features: features, resumeKey: key, account: new(outbox.Account),
		placement: t.hub.cluster.newPlacement(),
		rate:      rate.NewLimiter(rate.Limit(limits.FramesPerSecond), limits.FrameBurst),
	}
	s.addr.Store(new(netip.Addr)) // A session that has moved here may join before it has a connection.
	s.outbox.Init(&t.hub.budget, s)
	if s.isInternal() {
		s.internal = newInternalClient(s)
	}
	return s
}

func (s *session) isInternal() bool { return s.kind == signaling.ClientInternal }

func (s *session) has(feature string) bool { return slices.Contains(s.features, feature) }

// register needs the number of logouts from before the login was checked.
func (s *session) register(logouts uint64) *signaling.Error {
	t := s.tenant
	t.mu.Lock()
	defer t.mu.Unlock()
	if refusal := t.admits(s); refusal != nil {
		return refusal
	}
	if t.loggedOut[s.UserID].number > logouts {
		return signaling.Errorf(signaling.CodeAuthFailed, "The backend has revoked the user's logins meanwhile.")
	}
	s.outbox.Open()
	t.register(s)
	t.hub.resumable.store(s.resumeKey, s)
	s.replicate()
	return nil
}

func (s *session) start(c *Conn, id string, reply *signaling.HelloReply) *signaling.Error {
	t := s.tenant
	t.mu.Lock()
	defer t.mu.Unlock()
	s.addr.Store(new(c.addr))
	s.sealKey, s.formerID = record.SealKeyOf(reply.ResumeID), c.formerSessionID
	if _, refusal := s.attach(c, id, reply, nil); refusal != nil {
		s.endLocked(Ended, nil)
		return refusal
	}
	s.expectJoin()
	t.hub.metrics.Sessions.WithLabelValues(t.id, s.kind).Inc()
	t.hub.log.Debug("session started", "session", s.id, "type", s.kind, "backend", s.site.Backend().ID, "address", c.addr)
	return nil
}

// receive takes a request from c.
func (s *session) receive(c *Conn, r request) (accepted bool) {
	isPing := r.refusal == nil && r.Type == signaling.TypePing // Its answer need not wait for a backend.
	if !isPing {
		s.awaitRoomInInbox()
	}
	s.tenant.hub.cluster.verifyOwner()
	s.turn.Lock()
	defer s.turn.Unlock()
	if s.callsOut(r) || (s.inbox.Load() != nil && !isPing) {
		accepted = s.enqueue(c, r)
	} else if accepted = s.outbox.Accept(c.reader()); accepted {
		s.handle(s.admit(r))
	}
	// The client could not know that this node had been given up on.
	if epoch := c.overtaken.Load(); !accepted && r.refusal == nil && r.Type == signaling.TypeMessage && epoch != 0 {
		if refusal := s.relay(r.ClientFrame, epoch); refusal != nil {
			_ = s.post(errorMessage(s.id, r.ID, refusal)) // Its outbox is on another node.
		}
	}
	return accepted
}

// admit counts a request, and refuses it if the session sends too many.
func (s *session) admit(r request) request {
	h := s.tenant.hub
	h.countRequest(r.Type)
	if !s.rate.AllowN(h.clock.Now(), 1) {
		r.refusal = signaling.Errorf(signaling.CodeTooManyRequests,
			"The frame was not handled: a session may send %d a second.", h.limits.FramesPerSecond)
	}
	return r
}

func (s *session) handle(r request) {
	// Nothing that a session does may overtake the announcement of its join.
	if m := s.member.Load(); m != nil {
		m.room.flushFor(m)
	}
	refusal := r.refusal
	if refusal == nil {
		refusal = s.dispatch(r.ClientFrame)
	}
	if refusal != nil {
		s.outbox.Put(errorFrame(r.ID, refusal))
	}
}

func (s *session) dispatch(request *signaling.ClientFrame) *signaling.Error {
	switch request.Type {
	case signaling.TypeBye:
		s.sayBye(request.ID)
	case signaling.TypePing:
		reply := newFrame(&signaling.ServerFrame{ID: request.ID, Type: signaling.TypePing})
		s.tenant.hub.cluster.whenSecured(s, func(ok bool) {
			if ok {
				s.outbox.Put(reply)
			}
		})
	case signaling.TypeRoom:
		return s.changeRoom(request)
	case signaling.TypeMessage, signaling.TypeControl, signaling.TypeTransient:
		if v := s.federated.Load(); v != nil {
			return v.forward(request)
		}
		if request.Type == signaling.TypeTransient {
			return s.changeTransient(request.Transient)
		}
		return s.relay(request, 0)
	case signaling.TypeInternal:
		if s.isInternal() {
			return s.internal.handle(request)
		}
	}
	// Talk's web client says hello after every welcome, and newer clients may
	// try newer types: neither gets an answer.
	return nil
}
