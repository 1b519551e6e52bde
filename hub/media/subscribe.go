package media

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"strconv"

	"switchboard/hub"
	"switchboard/signaling"
)

var errOvertaken = errors.New("a newer request for the same stream waits")

// checkWatching does not tell a session that is elsewhere from one that does not exist. Either may be nil.
func (s *Service) checkWatching(r request, owner, viewer hub.Caller) *signaling.Error {
	var from, to hub.Place
	if owner != nil && viewer != nil {
		from, to = owner.Place(), viewer.Place()
	}
	switch free := s.settings.Load().SubscribeAny || to.Internal || r.sender.Place().Internal; {
	case free && (owner == nil || viewer == nil || from.Ended || to.Ended):
		return notFound("There is no such session.")
	case free, to.InCall && to.RoomID == from.RoomID && (from.InCall || from.Internal):
		return nil
	}
	return notAllowed("Both sessions must be in the same call.")
}

func (s *Service) requestOffer(r request, owner, viewer hub.Caller) *signaling.Error {
	selection, refusal := r.selection()
	if refusal = cmp.Or(s.checkWatching(r, owner, viewer), r.checkKind(), refusal); refusal != nil {
		return refusal
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return notFound("The server is stopping.")
	}
	slot := s.slotFor(slotKey{owner.ID(), viewer.ID(), r.RoomType}, owner, viewer)
	number := slot.requests + 1
	if refusal := slot.take(r, func(r request) *signaling.Error { return slot.offer(r, number, selection) }); refusal != nil {
		return refusal
	}
	slot.requests = number
	slot.wake()
	return nil
}

// offer is the step for requestoffer and sendoffer.
func (s *slot) offer(r request, number int, selection Selection) *signaling.Error {
	if refusal := s.checkWatching(r, s.from, s.to); refusal != nil { // one may have left before there was a slot to drop
		return refusal
	}
	renews := s.current != nil && r.SID == s.current.sid
	if !renews {
		s.hangUp()
	}
	ctx, cancel := s.limited()
	defer cancel()
	var offer string
	var err error
	if renews {
		offer, err = s.current.Connection.(Subscriber).Renew(ctx)
	} else {
		offer, err = s.subscribe(ctx, number)
	}
	if errors.Is(err, errOvertaken) {
		return nil
	} else if err == nil {
		s.current.describe("offer", offer)
		err = s.current.choose(ctx, selection)
	}
	return s.explain(ctx, r, signaling.CodeProcessingFailed, err)
}

// subscribe goes on with the next publisher if one is replaced meanwhile.
func (s *slot) subscribe(ctx context.Context, number int) (offer string, _ error) {
	for {
		source, err := s.awaitPublisher(ctx, number)
		if err != nil {
			return "", err
		}
		l := &link{slot: s, source: source, sid: strconv.FormatInt(1+rand.Int64N(1<<53), 10)} //nolint:gosec // no secret
		subscriber, offer, err := s.subscribeTo(ctx, source.Connection.(Publisher), l)
		if err == nil {
			l.Connection = subscriber
			s.adopt(l)
			return offer, nil
		}
		s.mu.Lock()
		live := source.live
		s.mu.Unlock()
		if live || ctx.Err() != nil {
			return "", err
		}
	}
}

func (s *slot) subscribeTo(ctx context.Context, publisher Publisher, listener Listener) (_ Subscriber, offer string, _ error) {
	if adaptive, ok := publisher.(AdaptivePublisher); ok {
		return adaptive.SubscribeViewer(ctx, s.viewer, listener)
	}
	return publisher.Subscribe(ctx, listener)
}

func (s *slot) awaitPublisher(ctx context.Context, number int) (*link, error) {
	for {
		var source *link
		s.mu.Lock()
		if publisher := s.slots[slotKey{owner: s.owner, kind: s.kind}]; publisher != nil && publisher.current != nil && !publisher.current.unshared {
			source = publisher.current
		}
		live, overtaken := source != nil && source.live, s.requests != number
		s.mu.Unlock()
		switch {
		case ctx.Err() != nil && source != nil && s.ctx.Err() == nil:
			return nil, signaling.Errorf(signaling.CodeProcessingFailed, "The publisher has not connected in time.")
		case ctx.Err() != nil:
			s.metrics.MissingPublishers.WithLabelValues(s.kind).Inc()
			return nil, notFound("That session does not publish such a stream.")
		case live:
			return source, nil
		case overtaken:
			return nil, errOvertaken
		}
		select {
		case <-s.wakeup:
		case <-ctx.Done():
		}
	}
}

func (l *link) choose(ctx context.Context, selection Selection) error {
	if selection == (Selection{}) {
		return nil
	}
	return l.Connection.(Subscriber).Select(ctx, selection)
}
