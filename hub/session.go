package hub

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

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
	service   *service // of an internal client
	virtual   *virtual // of a virtual session

	outbox outbox
	placement

	// Written under tenant.mu. At most one is set.
	member atomic.Pointer[member]
	visit  atomic.Pointer[visit]

	// turn keeps requests in order when a resume overlaps the old connection's
	// last one. Only the session's own requests ever wait for it.
	turn sync.Mutex
	rate *rate.Limiter

	// Under tenant.mu.
	retired      bool // out of every room and index, but for a last resume
	ended        bool
	resumeWindow clock.Deadline
	joinTimeout  clock.Deadline
	joinBy       time.Time
	joining      *signaling.ClientFrame // the request that waits for a backend or another server
}

func newSession(t *tenant, id, kind string, who login, features []string, key resumeKey) *session {
	limits := &t.hub.limits
	s := &session{
		login: who, tenant: t, id: id, kind: kind, features: features, resumeKey: key,
		rate: rate.NewLimiter(rate.Limit(limits.FramesPerSecond), limits.FrameBurst),
	}
	s.outbox.session = s
	if s.isInternal() {
		s.service = newService(s)
	}
	return s
}

func (s *session) isInternal() bool { return s.kind == signaling.ClientInternal }

func (s *session) has(feature string) bool { return slices.Contains(s.features, feature) }

func (s *session) register() *signaling.Error {
	t := s.tenant
	t.mu.Lock()
	defer t.mu.Unlock()
	if refusal := t.admits(s); refusal != nil {
		return refusal
	}
	t.register(s)
	t.hub.resumable.store(s.resumeKey, s)
	s.publish()
	return nil
}

func (s *session) start(c *Conn, id string, reply *signaling.HelloReply) *signaling.Error {
	t := s.tenant
	t.mu.Lock()
	defer t.mu.Unlock()
	s.sealKey = sealKeyOf(reply.ResumeID)
	if _, refusal := s.outbox.attach(c, id, reply, nil); refusal != nil {
		s.endLocked(Ended, nil)
		return refusal
	}
	s.expectJoin()
	t.hub.metrics.Sessions.WithLabelValues(t.id, s.kind).Inc()
	t.hub.log.Debug("session started", "session", s.id, "type", s.kind, "backend", s.site.Backend().ID, "address", c.addr)
	return nil
}

// receive handles a request from c, or the refusal that it has already earned.
func (s *session) receive(c *Conn, request *signaling.ClientFrame, refusal *signaling.Error) (accepted bool) {
	s.turn.Lock()
	defer s.turn.Unlock()
	if !s.outbox.accept(c) {
		// The client could not know that this node had been given up on.
		if refusal == nil && request.Type == signaling.TypeMessage && s.overtaken.Load() == c {
			_ = s.relay(request) // its outbox is on another node
		}
		return false
	}
	// Nothing that a session does may overtake the news of its arrival.
	if m := s.member.Load(); m != nil {
		m.room.settleFor(m)
	}
	h := s.tenant.hub
	h.countRequest(request.Type)
	if !s.rate.AllowN(h.clock.Now(), 1) {
		refusal = signaling.Errorf(signaling.CodeTooManyRequests,
			"The frame was not handled: a session may send %d a second.", h.limits.FramesPerSecond)
	}
	if refusal == nil {
		refusal = s.dispatch(request)
	}
	if refusal != nil {
		s.outbox.put(errorFrame(request.ID, refusal))
	}
	return true
}

func (s *session) dispatch(request *signaling.ClientFrame) *signaling.Error {
	switch request.Type {
	case signaling.TypeBye:
		s.end(byeFrame(request.ID, ""))
	case signaling.TypePing:
		s.outbox.put(newFrame(&signaling.ServerFrame{ID: request.ID, Type: signaling.TypePing}))
	case signaling.TypeRoom:
		return s.changeRoom(request)
	case signaling.TypeMessage, signaling.TypeControl, signaling.TypeTransient:
		if v := s.visit.Load(); v != nil {
			if request.Message != nil {
				request.Message.Data = bytes.Clone(request.Message.Data) // it is in the transport's buffer
			}
			return v.remote.Forward(request)
		}
		if request.Type == signaling.TypeTransient {
			return s.changeTransient(request.Transient)
		}
		return s.relay(request)
	case signaling.TypeInternal:
		if s.isInternal() {
			return s.service.handle(request)
		}
	}
	// Talk's web client says hello after every welcome, and newer clients may
	// try newer types: neither gets an answer.
	return nil
}

// end releases the session. Its client gets what is queued, then the farewell if there is one.
func (s *session) end(farewell []byte) {
	s.tenant.mu.Lock()
	defer s.tenant.mu.Unlock()
	if !s.away.Load() {
		s.endLocked(Ended, farewell)
	}
}

func (s *session) endLocked(how Ending, farewell []byte) {
	s.retire()
	s.resumeWindow.Stop()
	s.tenant.hub.resumable.delete(s.resumeKey)
	s.outbox.close(how, farewell)
	s.ended = true
	s.publish()
}

// dismiss ends the session once its client has had what is queued. If it is
// detached, that is when it resumes. The caller holds tenant.mu, as for retire.
func (s *session) dismiss() {
	if _, attached := s.outbox.backlog(); attached {
		s.endLocked(Ended, nil)
		return
	}
	s.retire()
	s.outbox.seal()
	s.publish()
}

func (s *session) retire() {
	if s.retired {
		return
	}
	s.retired = true
	s.joinTimeout.Stop()
	s.leave()
	if s.isInternal() {
		s.service.close()
	}
	s.tenant.unregister(s)
	s.dropMedia()
	if !s.away.Load() {
		s.tenant.hub.log.Debug("session ended", "session", s.id)
	}
}
