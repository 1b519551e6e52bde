package media

import (
	"context"
	"errors"
	"slices"

	"switchboard/hub"
	"switchboard/internal/panics"
	"switchboard/signaling"
)

// request is a client's message on its way through a slot.
type request struct {
	*message
	sender hub.Caller
	id     string
	size   int // in bytes
}

func notFound(text string) *signaling.Error {
	return &signaling.Error{Code: signaling.CodeClientNotFound, Message: text}
}

func notAllowed(text string) *signaling.Error {
	return &signaling.Error{Code: signaling.CodeNotAllowed, Message: text}
}

func errNoConnection() *signaling.Error { return notFound("There is no such publisher or subscriber.") }

// Handle implements hub.Media.
func (s *Service) Handle(sender, recipient hub.Caller, requestID string, data signaling.Raw) {
	m, refusal := parse(data)
	if m != nil && refusal == nil {
		s.metrics.MediaMessages.WithLabelValues(m.Type).Inc()
		refusal = s.dispatch(request{m, sender, requestID, len(data) + len(requestID)}, recipient, data)
	}
	if refusal != nil {
		sender.Refuse(requestID, refusal)
	}
}

func (s *Service) dispatch(r request, recipient hub.Caller, data signaling.Raw) *signaling.Error {
	toSelf := recipient != nil && recipient.ID() == r.sender.ID()
	switch {
	case r.Type == "unshareScreen":
		s.unshare(r.sender)
		return nil
	case r.Type == "offer":
		return s.takeOffer(r, data)
	case toSelf && slices.Contains([]string{"requestoffer", "sendoffer", "selectStream"}, r.Type):
		return nil
	case (toSelf || r.Type == "sendoffer") && !mayPublishAny(r.sender, r.RoomType):
		return notAllowed("The session has no permission to publish this.")
	case r.Type == "sendoffer":
		return s.requestOffer(r, r.sender, recipient)
	case r.Type == "requestoffer":
		return s.requestOffer(r, recipient, r.sender)
	case recipient == nil, toSelf && r.Type == "answer":
		return errNoConnection()
	}
	key := slotKey{owner: recipient.ID(), kind: r.RoomType}
	if !toSelf {
		key.viewer = r.sender.ID()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if slot := s.slots[key]; slot != nil {
		return slot.take(r, slot.pass)
	}
	return errNoConnection()
}

// take queues a request, and answers it if it fails. The caller holds Service.mu.
func (s *slot) take(r request, handle func(request) *signaling.Error) *signaling.Error {
	sender, waiting := r.sender.ID(), &s.waitingOfViewer
	if sender == s.owner {
		waiting = &s.waitingOfOwner
	}
	if refusal := s.admit(r, *waiting); refusal != nil {
		if !s.busy && s.current == nil { // It was made for this request, and no step will remove it.
			s.unlist()
		}
		return refusal
	}
	*waiting++
	s.waitingBytes[sender] += r.size
	s.post(func() {
		s.mu.Lock()
		*waiting--
		if s.waitingBytes[sender] -= r.size; s.waitingBytes[sender] == 0 {
			delete(s.waitingBytes, sender)
		}
		s.mu.Unlock()
		if refusal := s.serve(r, handle); refusal != nil {
			r.sender.Refuse(r.id, refusal)
		}
	})
	return nil
}

// admit counts only what the sender itself has sent, so that the other end of the connection is never refused for it.
func (s *slot) admit(r request, waiting int) *signaling.Error {
	if waiting >= maxWaitingMessages {
		return signaling.Errorf(signaling.CodeProcessingFailed, "%d messages wait for this connection already.", maxWaitingMessages)
	} else if s.waitingBytes[r.sender.ID()]+r.size > maxWaitingBytes {
		return signaling.Errorf(signaling.CodeProcessingFailed, "%d MiB of this session's messages wait for the media server already.", maxWaitingBytes>>20)
	}
	return s.allowances.spend(r, s.slotKey, s.clock.Now())
}

func (s *slot) serve(r request, handle func(request) *signaling.Error) (refusal *signaling.Error) {
	defer panics.Recover(s.log, "a media message", func() {
		refusal = signaling.Errorf(signaling.CodeProcessingFailed, "The server has failed at this message, and has closed its connection.")
		s.abort()
	})
	if s.ctx.Err() != nil {
		return errNoConnection()
	}
	return handle(r)
}

// pass is the step for a message to a connection that exists.
func (s *slot) pass(r request) *signaling.Error {
	l := s.current
	ctx, cancel := s.limited()
	defer cancel()
	var err error
	switch settings := s.settings.Load(); {
	case l == nil:
		return errNoConnection()
	case r.Type == "selectStream":
		selection, refusal := r.selection()
		if refusal != nil {
			return refusal
		}
		err = l.choose(ctx, selection)
	case r.Type == "endOfCandidates":
	case r.SID != "" && r.SID != l.sid: // Talk for Android sets none
		return signaling.Errorf(signaling.CodeProcessingFailed, `The "sid" is not that of the current connection.`)
	case r.Type == "answer":
		err = l.Connection.(Subscriber).Start(ctx, settings.filter(r.description))
	case !settings.admits(r.candidate.Candidate):
	case l.candidates >= maxCandidates:
		return signaling.Errorf(signaling.CodeProcessingFailed, "This connection has %d candidates already.", maxCandidates)
	default:
		l.candidates++
		err = l.Trickle(ctx, r.candidate)
	}
	return s.explain(ctx, r, signaling.CodeProcessingFailed, err)
}

// explain keeps the media server's own words, which may name its addresses, for the log.
func (s *slot) explain(ctx context.Context, r request, code string, err error) *signaling.Error {
	switch refusal, refused := errors.AsType[*signaling.Error](err); {
	case err == nil:
		return nil
	case refused:
		return refusal
	case s.ctx.Err() != nil:
		return errNoConnection()
	case errors.Is(err, ErrUnavailable):
		return notFound("The media server is not connected.")
	case ctx.Err() != nil:
		s.log.Warn("the media server does not answer in time", "message", r.Type, "timeout", s.settings.Load().Timeout)
		return &signaling.Error{Code: code, Message: "The media server has not answered in time."}
	}
	s.log.Warn("the media server has refused a message", "message", r.Type, "session", r.sender.ID(), "problem", err)
	return &signaling.Error{Code: code, Message: "The media server could not do this."}
}
