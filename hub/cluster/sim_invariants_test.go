package cluster

import (
	"cmp"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"
)

// The checks use only what clients and backends have seen, and which faults there were. They need sim.mu.

const (
	calmDelivery  = 2 * time.Second  // Without a fault, a message has this long to arrive.
	faultRecovery = 15 * time.Second // After a fault, the cluster has a lease and 5 s more.
	// A client that returns this soon after its last frame is well within the resume window.
	timelyResume = 27 * time.Second
)

// checkSessions keeps a cluster from passing by ending everyone.
func (s *simulation) checkSessions() {
	s.checkProgress()
	if s.mayEnd || len(s.faults) > 1 && !s.mustSurvive {
		return
	}
	for _, session := range s.sessions {
		away := cmp.Or(session.returnedAt, session.endedAt) - session.heardAt
		switch {
		case session.toldEnd == "":
		case away > timelyResume:
			s.counts["exempt from survival: the client came back too late"]++
		case session.client.backend.wasRemoved:
			s.counts["exempt from survival: the backend was removed"]++
		default:
			s.fail("survival", "", "%s was told %q at %v, after %v away", session.name, session.toldEnd, session.endedAt, away)
		}
	}
}

// checkProgress wants every client connected and answered, now that all has been well for a while.
func (s *simulation) checkProgress() {
	for _, c := range s.clients {
		switch {
		case !c.isReady() || s.now()-c.session.pongAt > 2*clientIdlePing:
			s.fail("progress", "", "%s has no working session", c.name)
		case c.session.pending != nil:
			s.fail("progress", quoted(c.session.pending.id), "%s has no answer to %s", c.session.name, c.session.pending.id)
		}
	}
}

func (s *simulation) checkMessages() {
	arrived := map[*simSession]map[*simRequest]bool{}
	for _, session := range s.sessions {
		arrived[session] = s.checkArrivals(session)
	}
	for _, m := range s.messages {
		for _, to := range m.recipients {
			outcome := "arrived"
			if !arrived[to.session][m] {
				outcome = s.excuseLoss(m, to)
			}
			if outcome == "" {
				outcome = "lost"
				s.fail("loss", quoted(m.id), "%s, sent at %v to %s and confirmed at %v, never reached %s", m.id, m.sentAt, m.nodes[0].name, m.confirmedAt, to.session.name)
			}
			s.counts["messages: "+outcome]++
		}
	}
}

// checkArrivals checks order and repeats, and returns what has arrived.
func (s *simulation) checkArrivals(session *simSession) map[*simRequest]bool {
	arrived, latest := map[*simRequest]bool{}, map[*simSession]*simRequest{}
	for i, a := range session.arrivals {
		m := a.message
		announced := slices.ContainsFunc(session.inexactAt, func(at time.Duration) bool { return m.sentAt <= at && at <= a.at })
		owed := slices.ContainsFunc(m.recipients, func(to simRecipient) bool { return to.session == session })
		switch later := latest[m.sender]; {
		case arrived[m]:
			s.counts["repeats"]++
			if !announced && !m.mayRepeat {
				s.fail("repeat", quoted(m.id), "%s got %s again at %v", session.name, m.id, a.at)
			}
		case later == nil || m.serial > later.serial:
			latest[m.sender] = m
		case m.mayRepeat && !owed:
			// It has joined since the first try, and has got the second.
		case announced && !owed && slices.ContainsFunc(session.arrivals[i:], func(next arrival) bool { return next.message == later }):
			s.counts["exempt from order: the repeats begin with a message that was sent during the login or join"]++
		case m.sender != nil && slices.ContainsFunc(m.nodes, s.diedWithoutRedis) && s.wasImpaired("data-restore", m.sentAt, a.at):
			s.counts["exempt from order: a restore of Redis has brought back a lost message"]++
		case m.sender != nil:
			s.fail("order", quoted(m.id), "%s got %s at %v, after %s", session.name, m.id, a.at, later.id)
		case m.confirmedAt == 0 || m.confirmedAt >= later.sentAt: // A backend's requests have an order only if it has waited.
		case s.wasImpaired("redis-|data-", m.sentAt-2*time.Second, a.at):
			s.counts["exempt from a backend's order: Redis was out too"]++
		default:
			s.fail("backend-order", quoted(m.id), "%s got %s at %v, after %s", session.name, m.id, a.at, later.id)
		}
		arrived[m] = true
	}
	return arrived
}

// wasImpaired reports whether a fault of some kinds overlaps a time.
func (s *simulation) wasImpaired(kinds string, from, until time.Duration) bool {
	pattern := regexp.MustCompile(kinds)
	return slices.ContainsFunc(s.faults, func(f *faultPeriod) bool { return pattern.MatchString(f.kind) && f.from <= until && from <= f.until })
}

// excuseLoss returns why a message need not have arrived, or nothing.
func (s *simulation) excuseLoss(m *simRequest, to simRecipient) string {
	stayedTo := to.session.pongAt
	if to.membership != nil && to.membership.leftAt != 0 {
		stayedTo = min(stayedTo, to.membership.leftAt)
	}
	switch {
	case m.refusal != "":
		return "the sender was told"
	case m.confirmedAt == 0 || m.sender != nil && m.sender.pongAt < m.confirmedAt: // The sender may have left a refusal unread.
		return "not confirmed"
	case to.session.toldEnd != "":
		return "the recipient was told"
	case stayedTo < s.dueAt(m):
		return "the recipient did not stay"
	}
	return s.exemption(m, to.session)
}

// dueAt is when a request must have had its effect: soon after its confirmation, or after the faults of that time.
func (s *simulation) dueAt(r *simRequest) time.Duration {
	due := r.confirmedAt + calmDelivery
	for _, fault := range s.faults {
		if fault.from <= due {
			due = max(due, fault.until+faultRecovery)
		}
	}
	return due
}

// exemption names the two ways in which the design lets a confirmed request be lost.
func (s *simulation) exemption(r *simRequest, recipient *simSession) string {
	due := s.dueAt(r)
	for _, origin := range r.nodes {
		// A node that has lost NATS too must confirm nothing.
		reachedOthers := !slices.ContainsFunc(s.faults, func(f *faultPeriod) bool {
			own := strings.HasPrefix(f.details, origin.name) || strings.HasPrefix(f.details, "all")
			return own && (f.kind == "nats-cut" || f.kind == "nats-silence") && f.from < r.sentAt && r.confirmedAt < f.until
		})
		if at := origin.stoppedWithoutRedis; at != 0 && reachedOthers && s.wasImpaired("nats-|kill|freeze", r.sentAt-faultRecovery, at) {
			return "exempt, since its node stopped without Redis, and the recipient's node was out of reach"
		}
		if origin.diedAt == 0 || origin.diedAt > max(due, recipient.nextAttachedAt(r.sentAt)) {
			continue
		}
		if recipient.diedOn(origin, r.sentAt) {
			return "exempt, since both were on one node that died"
		}
		for _, other := range s.nodes {
			if recipient.diedOn(other, r.sentAt) && (s.diedWithoutRedis(origin) || s.diedWithoutRedis(other)) {
				return "exempt, since both nodes died without Redis"
			}
		}
		if s.diedWithoutRedis(origin) && (reachedOthers || !origin.redisImpairedAt(r.confirmedAt)) && s.wasImpaired("nats-|stop|freeze", r.sentAt-faultRecovery, origin.diedAt) {
			return "exempt, since its node died without Redis, and the recipient's node was out of reach"
		}
	}
	return ""
}

func (n *simNode) redisImpairedAt(at time.Duration) bool {
	return slices.ContainsFunc(n.sim.faults, func(f *faultPeriod) bool {
		own := strings.HasPrefix(f.details, n.name) || strings.HasPrefix(f.details, "all")
		return own && strings.HasPrefix(f.kind, "redis-") && f.from < at-time.Second && at < f.until
	})
}

// nextAttachedAt is when the client first changed connections after that time.
func (s *simSession) nextAttachedAt(after time.Duration) time.Duration {
	for _, a := range s.attachments {
		if a.until > after {
			return a.until
		}
	}
	return 0
}

// diedWithoutRedis also holds if Redis lost its data before the other nodes had a reason to read it.
func (s *simulation) diedWithoutRedis(n *simNode) bool {
	return n.diedAt != 0 && (n.redisImpaired || slices.ContainsFunc(s.redisLosses, func(at time.Duration) bool {
		return n.diedAt-2*time.Second <= at && at <= n.diedAt+faultRecovery
	}))
}

// checkRooms compares the members' pictures with each other and with the truth.
func (s *simulation) checkRooms(prefix string) {
	for _, backend := range s.backends {
		for _, room := range simRooms {
			members := backend.members(room)
			s.checkRosters(prefix+"roster", members)
			s.checkCalls(prefix+"calls", members)
			s.checkTransient(prefix+"transient", members)
		}
	}
}

func (s *simulation) checkRosters(invariant string, members []*simSession) {
	for _, member := range members {
		extra := maps.Clone(member.membership.roster)
		for _, other := range members {
			switch stay, listed := other.stay(), extra[other.id]; {
			case listed == "":
				s.fail(invariant, rosterClue(other.id), "%s lacks %s in room %s", member.name, other.name, member.room())
			case stay != nil && listed != stay.id && !stay.renamed:
				s.fail(invariant+"-entry", rosterClue(other.id), "%s has %s under the room session id %s, not %s", member.name, other.name, listed, stay.id)
			}
			delete(extra, other.id)
		}
		for id := range extra {
			s.fail(invariant, rosterClue(id), "%s still has %s in room %s", member.name, id, member.room())
		}
	}
}

func rosterClue(id string) string { return `"(join|leave)":.*` + regexp.QuoteMeta(id) }

func (s *simulation) checkCalls(invariant string, members []*simSession) {
	var first *simSession
	for _, member := range members {
		calls := member.membership.calls
		if calls == nil { // A newcomer gets no list until the next request.
			if member.client.user == "probe" {
				s.fail(invariant, "", "%s got no call list", member.name)
			}
			continue
		}
		first = cmp.Or(first, member)
		if !maps.Equal(calls, first.membership.calls) {
			s.fail(invariant, `"inCall"`, "%s has the call list %v, but %s has %v", member.name, calls, first.name, first.membership.calls)
		}
		for _, other := range members {
			if stay := other.stay(); stay != nil && !stay.renamed {
				if flags, want := cmp.Or(calls[other.id], "0"), s.possibleValues(stay.calls, "0", other); !slices.Contains(want, flags) {
					s.fail(invariant, quoted(stay.id), "%s has %s in the call with flags %s, want one of %v", member.name, other.name, flags, want)
				}
			}
		}
	}
}

func (s *simulation) checkTransient(invariant string, members []*simSession) {
	onlyProbes := !slices.ContainsFunc(members, func(member *simSession) bool { return member.client.user != "probe" })
	for _, member := range members {
		data, first := member.membership.transient, members[0]
		if !maps.Equal(data, first.membership.transient) {
			s.fail(invariant, `"transient"`, "%s has the transient data %v, but %s has %v", member.name, data, first.name, first.membership.transient)
		}
		if onlyProbes && len(data) > 0 {
			s.fail(invariant, `"transient"`, "%s found %v in a room that had been empty", member.name, data)
		}
		if stay := member.stay(); stay != nil {
			if want := s.possibleValues(stay.writes, "", member); !slices.Contains(want, data[stay.id]) {
				s.fail(invariant, quoted(stay.id), "%s has %q under its key %s, want one of %q", member.name, data[stay.id], stay.id, want)
			}
		}
	}
}

// possibleValues are those of the last write that is owed, and of the writes that may have come after it.
func (s *simulation) possibleValues(writes []*simRequest, initial string, subject *simSession) []string {
	var owed *simRequest
	for _, w := range writes {
		if w.confirmedAt == 0 || w.refusal != "" {
			continue
		}
		// A client that has its own write confirmed has also read it.
		unread := w.sender == nil || slices.ContainsFunc(w.nodes, s.diedWithoutRedis)
		if unread && s.exemption(w, subject) != "" {
			continue
		}
		owed = w
	}
	var values []string
	if owed == nil {
		values = append(values, initial)
	}
	for _, w := range writes {
		overlaps := owed != nil && w.sender == nil && w.refusal == "" && (w.confirmedAt == 0 || w.confirmedAt > owed.sentAt)
		if owed == nil || w.serial >= owed.serial || overlaps {
			values = append(values, w.value)
		}
	}
	return values
}

func (s *simulation) checkLeaves() {
	for _, id := range slices.Sorted(maps.Keys(s.stays)) {
		stay := s.stays[id]
		session, clue := stay.session, quoted(id)
		living := session.endedAt == 0 && session.stay() == stay
		switch {
		case session.endedAt == 0 && session.room() != "" && session.stay() == nil: // The check of the rosters reports this.
		case len(stay.leaves) > 0 && (living && !stay.renamed || stay.leaves[0].heardAt < stay.keptTo):
			s.fail("early-leave", clue, "the backend heard at %v from %s that %s had left %s, which it still held", stay.leaves[0].heardAt, stay.leaves[0].node.name, session.name, id)
		case len(stay.leaves) == 0 && !living && slices.ContainsFunc(session.attachments, func(a attachment) bool { return s.diedWithoutRedis(a.node) }):
			s.counts["exempt from a leave: its node died without Redis"]++
		case len(stay.leaves) == 0 && !living && stay.seen && !stay.renamed:
			s.fail("missing-leave", clue, "the backend never heard that %s had left %s", session.name, id)
		case len(stay.leaves) > 1:
			sent := slices.SortedFunc(slices.Values(stay.leaves), func(a, b *simLeave) int { return cmp.Compare(a.sentAt, b.sentAt) })
			if slices.ContainsFunc(sent[:len(sent)-1], func(l *simLeave) bool { return !l.mayRepeat() }) {
				s.fail("double-leave", clue, "the backend heard %d times that %s had left %s", len(stay.leaves), session.name, id)
			}
		}
	}
}

// mayRepeat holds if the reply was lost, or the node ended before it could save that the backend knows.
func (l *simLeave) mayRepeat() bool {
	n := l.node
	return l.answeredAt == 0 || n.stoppedWithoutRedis != 0 || n.diedAt != 0 && n.diedAt <= l.answeredAt+time.Second
}

// checkLogs finds the panics that the hub has recovered from.
func (s *simulation) checkLogs() {
	for _, event := range s.history.find("level=ERROR", "panic") {
		s.fail("panic", "", "%s logged at %v: %s", event.who, event.at, event.text)
	}
}
