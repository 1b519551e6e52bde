package hub

import (
	"context"
	"time"

	"switchboard/hub/internal/outbox"
	"switchboard/hub/internal/record"
	"switchboard/signaling"
)

// A network may try this many unknown ids without a signature before they count as guesses.
// Honest clients have such ids after an upgrade, or a change of the backend's secret.
const freeUnsignedResumes = 16

func (c *Conn) resume(ctx context.Context, request *signaling.ClientFrame) *signaling.Error {
	h, resumeID := c.hub, request.Hello.ResumeID
	key := keyOf(resumeID)
	// An id that is known has proved itself, so nobody else's guesses stand in its way.
	if h.resumable.load(key) == nil && h.endings.reason(key) == "" {
		if refusal := c.screenUnknownID(ctx, resumeID); refusal != nil {
			return refusal
		}
	}
	for {
		if refusal := h.cluster.prepareResume(ctx, key, request.Hello.Received); refusal != nil {
			return refusal
		}
		s := h.resumable.load(key)
		if s == nil {
			return noSuchSession(h.endings.reason(key))
		}
		if here, refusal := s.resume(c, request.ID, request.Hello); here {
			return refusal
		}
	}
}

// screenUnknownID throttles guesses. It returns nil for an id that is worth asking the other nodes about.
func (c *Conn) screenUnknownID(ctx context.Context, resumeID string) *signaling.Error {
	h := c.hub
	switch origin := h.resumeIDs.examine(resumeID, h.backends.Backends()); {
	case origin == earlierRun && !h.cluster.sessionsOutliveNode():
		c.formerSessionID = sessionIDOf(resumeID)
	case origin == earlierRun, origin == thisRun:
	case h.resumeThrottle.Blocked(c.addr):
		return tooManyFailures()
	case origin == malformed || !h.unsignedResumes.Use(c.addr):
		h.log.Info("resume refused: this server never gave out the id", "address", c.addr)
		h.resumeThrottle.Fail(ctx, c.addr)
		return noSuchSession("")
	}
	return nil
}

func (s *session) resume(c *Conn, id string, hello *signaling.Hello) (here bool, _ *signaling.Error) {
	s.tenant.mu.Lock()
	defer s.tenant.mu.Unlock()
	if s.isRemote() {
		return false, nil
	}
	s.addr.Store(new(c.addr))
	listsCall, refusal := s.attach(c, id, s.helloReply(hello.Version, hello.ResumeID), hello.Received)
	if refusal != nil {
		return true, refusal
	}
	s.resumeWindow.Stop()
	s.tenant.hub.metrics.Resumes.WithLabelValues(s.tenant.id, s.kind).Inc()
	s.tenant.hub.log.Debug("session resumed", "session", s.id, "address", c.addr)
	if s.is(dismissed) {
		s.endLocked(Ended, nil)
		return true, nil
	}
	s.detached, s.sealKey = 0, record.SealKeyOf(hello.ResumeID)
	s.replicate()
	if v := s.federated.Load(); v != nil {
		v.restoreLink()
	}
	if m := s.member.Load(); m != nil && hello.Received == nil && !listsCall {
		// A client that does not count may have missed an update without knowing.
		m.room.repeatCallList(m)
	}
	return true, nil
}

// attach makes c the session's connection, and has it send the reply to the
// hello with the given id, followed by every frame that the client may lack.
// It reports whether one of those lists the call. The caller holds tenant.mu.
func (s *session) attach(c *Conn, id string, reply *signaling.HelloReply, received *uint64) (listsCall bool, _ *signaling.Error) {
	h := s.tenant.hub
	attached, refusal := s.outbox.Attach(outbox.Resume{
		Conn: c.reader(), Received: received, SessionID: s.id, RequestedRoom: s.requestedRoom(),
		Reply: func(received, accepted uint64, exact bool) bool {
			reply.Received, reply.Accepted = received, &accepted
			if unverified := s.unverified.Swap(false); !exact || s.mayRepeat || unverified {
				reply.Exact = new(false)
				h.metrics.InexactResumes.Inc()
			}
			return c.adopt(s, encode(&signaling.ServerFrame{ID: id, Type: signaling.TypeHello, Hello: reply}), received)
		},
	})
	if refusal != nil && refusal.Code == signaling.CodeNoSuchSession {
		return false, noSuchSession(h.endings.reason(s.resumeKey))
	}
	if former := connOf(attached.Former); former != nil {
		former.finish(Ended, byeFrame("", signaling.ByeSessionResumed))
	}
	return attached.ListsCall, refusal
}

func (s *session) isAttached() bool { return s.outbox.Conn() != nil }

// detach starts the resume window, if c was the session's connection.
func (s *session) detach(c *Conn, healthy bool) {
	t := s.tenant
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.outbox.Detach(c.reader(), healthy) {
		s.detached = record.At(t.hub.clock.Now())
		s.replicate()
		s.expireIn(t.hub.limits.ResumeWindow)
		t.hub.log.Debug("session detached", "session", s.id, "healthy", healthy)
	}
}

// expireIn ends the session unless it is resumed in time. The caller holds tenant.mu.
func (s *session) expireIn(window time.Duration) {
	h := s.tenant.hub
	s.resumeWindow.Set(h.clock, &s.tenant.mu, window, func() {
		if !h.cluster.mayExpire() {
			s.expireIn(time.Second) // Its client may have resumed it on another node.
			return
		}
		s.expired = true
		s.endLocked(Ended, nil)
	})
}
