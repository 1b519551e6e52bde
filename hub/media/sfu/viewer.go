package sfu

import (
	"slices"
	"sync"
	"time"

	"switchboard/hub/media/sfu/internal/congestion"
	"switchboard/hub/media/sfu/internal/track"
	"switchboard/hub/media/sfu/internal/transport"
)

// A budget is shared anew this often, since the streams' bitrates change.
const shareInterval = 200 * time.Millisecond

// viewer is one session's subscribers, which share its downlink.
type viewer struct {
	server *Server
	id     string
	users  int // It is guarded by Server.mu.

	mu          sync.Mutex
	subscribers []*subscriber
	controller  congestion.Controller
	demand      congestion.Demand
	nextShare   time.Time
}

// addToViewer makes a viewer of its own for a subscriber that names none.
func (s *Server) addToViewer(sub *subscriber) *viewer {
	s.mu.Lock()
	v := s.viewers[sub.viewerID]
	if v == nil {
		v = &viewer{server: s, id: sub.viewerID}
	}
	if v.id != "" {
		s.viewers[v.id] = v
	}
	v.users++
	s.mu.Unlock()
	v.mu.Lock()
	defer v.mu.Unlock()
	v.subscribers = append(v.subscribers, sub)
	return v
}

func (s *Server) removeFromViewer(v *viewer, sub *subscriber) {
	v.mu.Lock()
	v.subscribers = *without(v.subscribers, sub)
	v.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	v.users--
	if v.users == 0 {
		delete(s.viewers, v.id)
		s.limited.Store(without(*s.limited.Load(), v))
	}
}

func (s *Server) setLimited(v *viewer, limited bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := without(*s.limited.Load(), v)
	if limited && v.users > 0 {
		list = with(*list, v)
	}
	s.limited.Store(list)
}

func (v *viewer) observe(b *transport.Batch, report congestion.Report) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !v.controller.Observe(b.Now, report) {
		return
	}
	arriving := 0
	for _, s := range v.subscribers {
		arriving += s.arriving(b.Now)
	}
	if _, limited := v.controller.Budget(); !limited {
		v.server.setLimited(v, true)
		v.takeSent() // What was sent before is no burst.
	}
	v.controller.Lower(b.Now, report, arriving)
	v.share(true)
	budget, _ := v.controller.Budget()
	v.server.log.Debug("a viewer's link is congested", "session", v.id, "budget", budget, "queued", report.Queued, "lost", report.Lost, "received", report.Received)
	for _, s := range v.subscribers {
		s.review(b)
	}
}

// reconsider is for a change in what the viewer wants.
func (v *viewer) reconsider() {
	v.mu.Lock()
	defer v.mu.Unlock()
	if _, limited := v.controller.Budget(); limited {
		v.share(false)
	}
}

func (v *viewer) tick(b *transport.Batch) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if due(&v.nextShare, b.Now, shareInterval) {
		v.share(false)
	}
	var hasFeedback bool
	v.demand.SentBytes, hasFeedback = v.takeSent()
	if padding := v.controller.Tick(b.Now, v.demand, hasFeedback); padding > 0 {
		_ = slices.ContainsFunc(v.subscribers, func(s *subscriber) bool { return s.sendPadding(b, padding) }) // The first that can sends it.
	}
	if _, limited := v.controller.Budget(); !limited {
		v.server.setLimited(v, false)
		for _, s := range v.subscribers {
			s.allow(bestQuality(), false)
		}
	}
}

// takeSent needs v.mu.
func (v *viewer) takeSent() (bytes int, hasFeedback bool) {
	for _, s := range v.subscribers {
		s.mu.Lock()
		bytes, hasFeedback, s.sentBytes = bytes+s.sentBytes, hasFeedback || s.hasFeedback, 0
		s.mu.Unlock()
	}
	return bytes, hasFeedback
}

// share gives the audio what it takes, and the rest to the video. It needs v.mu.
func (v *viewer) share(congested bool) {
	budget, _ := v.controller.Budget()
	claims, ladders := make([]congestion.Claim, len(v.subscribers)), make([][]quality, len(v.subscribers))
	audioRate := 0
	for i, s := range v.subscribers {
		var rate int
		claims[i], ladders[i], rate = s.claim()
		audioRate += rate
	}
	v.demand.Bitrate, v.demand.Unmet = audioRate+congestion.Share(budget-audioRate, claims), false
	for i, s := range v.subscribers {
		v.demand.Unmet = v.demand.Unmet || claims[i].Step < len(ladders[i])-1
		s.allow(ladders[i][claims[i].Step], congested)
	}
}

// claim returns the steps from no video up to what is selected. A step down drops a temporal layer first, then a spatial one.
func (s *subscriber) claim() (claim congestion.Claim, ladder []quality, audioRate int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	flows := s.publisher.flows.Load()
	if s.wants(audio) && len(flows[audio]) > 0 {
		audioRate = flows[audio][0].Rate(0)
	}
	claim, ladder = congestion.Claim{Steps: []int{0}, Urgent: s.publisher.stream.Screen}, []quality{{rank: paused}}
	if !s.wants(video) {
		return claim, ladder, audioRate
	}
	for i, flow := range flows[video] {
		if i > 0 && flow.Rank > s.selected.rank {
			break
		}
		if !flow.IsMeasured && i > 0 && flow.Rank > s.allowed.rank { // Nobody knows yet what it would cost.
			continue
		}
		for temporal := range s.selected.temporal + 1 {
			rate, last := flow.Rate(temporal), len(ladder)-1
			isBest := rate == flow.Rate(s.selected.temporal)
			if isBest {
				temporal = s.selected.temporal
			} else if rate <= claim.Steps[last]+claim.Steps[last]/8 { // For the same cost, more frames are better than more pixels.
				continue
			}
			claim.Steps, ladder = append(claim.Steps, max(rate, claim.Steps[last]+1)), append(ladder, quality{flow.Rank, temporal})
			if flow.Rank < s.allowed.rank || (flow.Rank == s.allowed.rank && temporal <= s.allowed.temporal) {
				claim.Step = last + 1
			}
			if isBest {
				break
			}
		}
	}
	return claim, ladder, audioRate
}

// allow sets the subscriber's share. On a congested link, a larger layer does not go on until the smaller one's key frame.
func (s *subscriber) allow(share quality, congested bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.allowed
	s.allowed = share
	s.aim()
	if f := s.tracks[video].forwarder; f != nil && congested {
		s.resendCredit = 0 // Repairs would only feed the queue.
		if share.rank < before.rank && (share.rank == paused || f.AwaitsKeyFrame()) {
			f.Interrupt()
		}
	}
}

func (s *subscriber) arriving(now time.Time) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	rate := s.reported.rate
	if s.hasFeedback {
		rate = s.link.Rate(now)
	}
	// Audio that gets no feedback is taken to arrive.
	if flows := s.publisher.flows.Load()[audio]; s.wants(audio) && len(flows) > 0 && (!s.hasFeedback || s.tracks[audio].accepted.TransportCC == 0) {
		rate += flows[0].Rate(0)
	}
	return rate
}

// isPaused reports whether the subscriber gets no video only for its viewer's link.
func (s *subscriber) isPaused() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.wants(video) && s.allowed.rank == paused && track.Pick(s.publisher.flows.Load()[video], 0) != nil
}

func (v *viewer) isPaused() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.ContainsFunc(v.subscribers, (*subscriber).isPaused)
}
