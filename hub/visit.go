package hub

import (
	"context"
	"sync"

	"switchboard/signaling"
)

// Federation connects sessions to rooms on other servers.
type Federation interface {
	// Join returns once the other server has admitted the visitor to the room
	// that the request names.
	Join(ctx context.Context, visitor Visitor, request *signaling.ClientFrame) (RemoteRoom, *signaling.Error)
}

// Visitor is a local session, as Federation needs to know it.
type Visitor struct {
	SessionID  string
	BackendURL string
	Features   []string
}

// RemoteRoom is a session's link to another server. No method blocks.
type RemoteRoom interface {
	// Start passes the reply to the join, and all that follows, to client.
	Start(client VisitingClient)
	// Forward sends a client's message, control or transient request.
	Forward(request *signaling.ClientFrame) *signaling.Error
	// Switch sends a further join over this link, if it is for the same server.
	Switch(request *signaling.ClientFrame) (taken bool)
	// Close leaves the room and releases the link.
	Close()
}

// VisitingClient is the local end of a RemoteRoom. Its methods must not be
// called from within those of the RemoteRoom.
type VisitingClient interface {
	// Deliver queues a frame for the client, and keeps data.
	Deliver(data []byte)
	// Entered says under which local ids the session is now in a remote room.
	Entered(roomID, roomSessionID string)
	// Ended says that the session is in the remote room no more, and why if
	// that is a fault.
	Ended(cause *signaling.Error)
}

// visit is a session's stay on another server.
type visit struct {
	session *session
	remote  RemoteRoom

	// Under tenant.mu.
	roomID, roomSessionID string

	mu     sync.Mutex
	closed bool // written under tenant.mu too
}

func (s *session) joinRemote(request *signaling.ClientFrame) *signaling.Error {
	t, h := s.tenant, s.tenant.hub
	switch v := s.visit.Load(); {
	case h.federation == nil:
		return signaling.Errorf(signaling.CodeFederationUnsupported, "This server does not join rooms on other servers.")
	case s.kind == signaling.ClientFederation:
		// Else one client could chain links between two servers without end.
		return signaling.Errorf(signaling.CodeNotAllowed, "A federated session cannot go on to a third server.")
	case v != nil && v.remote.Switch(request):
		return nil
	}
	remote, refusal := h.federation.Join(h.ctx, Visitor{SessionID: s.id, BackendURL: s.site.URL(), Features: s.features}, request)
	if refusal != nil {
		return refusal
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.retired {
		remote.Close()
		return nil
	}
	s.leave()
	v := &visit{session: s, remote: remote}
	s.visit.Store(v)
	t.visits[v] = struct{}{}
	remote.Start(v)
	return nil
}

func (v *visit) Deliver(data []byte) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !v.closed {
		v.session.outbox.put(&frame{data: data})
	}
}

func (v *visit) Entered(roomID, roomSessionID string) {
	t := v.session.tenant
	t.mu.Lock()
	defer t.mu.Unlock()
	v.roomID, v.roomSessionID = roomID, roomSessionID
}

func (v *visit) Ended(cause *signaling.Error) {
	s := v.session
	s.tenant.mu.Lock()
	defer s.tenant.mu.Unlock()
	if v.closed {
		return
	}
	v.close()
	if cause != nil {
		s.outbox.put(errorFrame("", cause))
	}
	s.outbox.put(roomFrame("", signaling.Room{}))
	s.expectJoin()
}

// close ends the visit. The caller holds tenant.mu.
func (v *visit) close() {
	v.mu.Lock()
	v.closed = true
	v.mu.Unlock()
	v.session.visit.Store(nil)
	delete(v.session.tenant.visits, v)
	v.remote.Close()
}
