package hub

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"time"

	"switchboard/signaling"
)

// A resume id is random bytes and a checksum. The checksum tells an expired id,
// even one from before a restart, from a guess; only guesses are throttled.
const (
	resumeRandomBytes   = 32
	resumeChecksumBytes = 7
)

// resumeKey is the hash of a resume id. The id itself is not kept.
type resumeKey [sha256.Size]byte

func keyOf(resumeID string) resumeKey { return sha256.Sum256([]byte(resumeID)) }

func newResumeID() string {
	random := make([]byte, resumeRandomBytes)
	rand.Read(random)
	return base64.RawURLEncoding.EncodeToString(withChecksum(random))
}

func withChecksum(random []byte) []byte {
	sum := sha256.Sum256(random)
	return append(bytes.Clone(random), sum[:resumeChecksumBytes]...)
}

func wellFormed(resumeID string) bool {
	id, err := base64.RawURLEncoding.DecodeString(resumeID)
	return err == nil && len(id) > resumeRandomBytes && bytes.Equal(id, withChecksum(id[:resumeRandomBytes]))
}

func noSuchSession() *signaling.Error {
	return signaling.Errorf(signaling.CodeNoSuchSession, "The session does not exist any more.")
}

func (c *Conn) resume(ctx context.Context, request *signaling.ClientFrame) *signaling.Error {
	h, resumeID := c.hub, request.Hello.ResumeID
	if h.resumeThrottle.Blocked(c.addr) {
		return tooManyFailures()
	}
	if !wellFormed(resumeID) {
		h.log.Info("resume refused: this server never gave out the id", "address", c.addr)
		h.resumeThrottle.Fail(ctx, c.addr)
		return noSuchSession()
	}
	for refreshed := h.cluster == nil; ; {
		refusal := noSuchSession()
		if s := h.resumable.load(keyOf(resumeID)); s != nil {
			var here bool
			if here, refusal = s.resume(c, request.ID, request.Hello); here {
				return refusal
			}
			refusal = h.cluster.fetch(ctx, s, request.Hello.Received)
		}
		switch {
		case refusal == nil:
		case refusal.Code == signaling.CodeNoSuchSession && !refreshed:
			// That answer is final for a client, so this node must not be behind when it gives it.
			h.cluster.Refresh(ctx)
			refreshed = true
		default:
			return refusal
		}
	}
}

func (s *session) resume(c *Conn, id string, hello *signaling.Hello) (here bool, _ *signaling.Error) {
	s.tenant.mu.Lock()
	defer s.tenant.mu.Unlock()
	if s.away.Load() {
		return false, nil
	}
	listsCall, refusal := s.outbox.attach(c, id, s.helloReply(hello.Version, hello.ResumeID), hello.Received)
	if refusal != nil {
		return true, refusal
	}
	s.resumeWindow.Stop()
	s.tenant.hub.metrics.Resumes.WithLabelValues(s.tenant.id, s.kind).Inc()
	s.tenant.hub.log.Debug("session resumed", "session", s.id, "address", c.addr)
	if s.retired {
		s.endLocked(Ended, nil)
		return true, nil
	}
	s.detached, s.sealKey = 0, sealKeyOf(hello.ResumeID)
	s.publish()
	if v := s.visit.Load(); v != nil {
		v.revive()
	}
	if m := s.member.Load(); m != nil && hello.Received == nil && !listsCall {
		// A client that does not count may have missed an update without knowing.
		m.room.repeatCallList(m)
	}
	return true, nil
}

// detach starts the resume window, if c was the session's connection.
func (s *session) detach(c *Conn, healthy bool) {
	t := s.tenant
	t.mu.Lock()
	defer t.mu.Unlock()
	s.overtaken.CompareAndSwap(c, nil)
	if s.outbox.detach(c, healthy) {
		s.detached = stampOf(t.hub.clock.Now())
		s.publish()
		s.expireIn(t.hub.limits.ResumeWindow)
		t.hub.log.Debug("session detached", "session", s.id, "healthy", healthy)
	}
}

// expireIn ends the session unless it is resumed in time. The caller holds tenant.mu.
func (s *session) expireIn(window time.Duration) {
	h := s.tenant.hub
	s.resumeWindow.Set(h.clock, &s.tenant.mu, window, func() {
		if h.cluster != nil && !h.cluster.Current() {
			s.expireIn(time.Second) // it may be thriving elsewhere, and a leave would end it there
			return
		}
		s.expired = true
		s.endLocked(Ended, nil)
	})
}
