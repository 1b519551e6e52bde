package hub

import (
	"context"
	"maps"
	"slices"

	"switchboard/internal/mesh"
	"switchboard/signaling"
)

// catchUp is a node's answer to a claim: what it had sent to the old node for
// those sessions. All that it sends them later comes directly.
type catchUp struct {
	claimID string
	ids     []string
	lost    []mesh.Topic
	entries []mesh.Entry // Seq is 0 unless they are of the stream to the claim's From
}

func (c *catchUp) encode(at stamp) []byte {
	var ids []byte
	for _, id := range c.ids {
		ids = mesh.AppendBytes(ids, id)
	}
	b := mesh.AppendTopics(mesh.AppendBytes(mesh.AppendBytes(header(opCatchUp, at, 0), c.claimID), ids), c.lost)
	for _, entry := range c.entries {
		b = mesh.AppendEntry(b, mesh.Entry{Seq: entry.Seq, Payload: entry.Payload})
	}
	return b
}

func readCatchUp(body *mesh.Reader) *catchUp {
	c := &catchUp{claimID: body.Text()}
	for ids := (mesh.Reader{Rest: body.Bytes()}); len(ids.Rest) > 0; {
		c.ids = append(c.ids, ids.Text())
	}
	c.lost, c.entries = body.Topics(), body.Entries()
	return c
}

// answerClaim sends the claimed sessions' letters to origin from now on. The
// caller holds r.moves, as for all of this file but catchUpFromJournal.
func (r *replicator) answerClaim(origin string, body []byte) {
	var c claim
	if !r.decode(body, &c) {
		return
	}
	var topics, addressees []mesh.Topic
	var leftovers []mesh.Entry
	var ids []string
	detours := map[string]uint64{} // where else this node has been sending, and since when
	for _, rec := range c.Records {
		if s := r.find(rec); s != nil && r.isOutdated(s, rec) {
			if !s.away.Load() {
				r.surrender(s)
			}
			if p := s.parcel; p != nil && (c.Cursors == nil || c.From != r.self) {
				leftovers = append(leftovers, p.leftovers(s.id)...)
				if earlier, ok := detours[r.self]; !ok || p.Cursors[r.self] < earlier {
					detours[r.self] = p.Cursors[r.self]
				}
			} else if s.node != c.From && s.node != origin {
				_, detours[s.node] = r.Position(s.node)
			}
			topics = append(topics, s.topics()...)
		}
		r.merge(rec)
		if s := r.find(rec); s != nil {
			topics, addressees = append(topics, s.topics()...), append(addressees, s.tenant.topic(signaling.ToSession, s.id))
		}
		ids = append(ids, rec.ID)
	}
	slices.Sort(topics)
	topics = slices.Compact(topics)
	answer := r.replayFor(&c, topics, detours)
	answer.ids, answer.entries = ids, append(leftovers, answer.entries...)
	// Not under the rooms' topics, or each catch-up would be replayed inside every later one.
	r.Send([]string{origin}, addressees, answer.encode(r.stamp()))
}

// leftovers are a session's unconfirmed messages that only this node has had.
func (p *parcel) leftovers(sessionID string) (entries []mesh.Entry) {
	for _, item := range p.Sessions {
		if item.Record.ID != sessionID {
			continue
		}
		for _, index := range item.Outbox.Frames {
			if f := p.Frames[index]; f.Local {
				entries = append(entries, mesh.Entry{Payload: mesh.AppendBytes(mesh.AppendBytes(header(opLeftover, 0, 0), sessionID), f.Data)})
			}
		}
	}
	return entries
}

func (r *replicator) replayFor(c *claim, topics []mesh.Topic, detours map[string]uint64) *catchUp {
	answer := &catchUp{claimID: c.ID}
	for node, after := range detours {
		entries, lost := r.Replay(node, topics, after)
		for _, entry := range entries {
			answer.entries = append(answer.entries, mesh.Entry{Payload: entry.Payload})
		}
		answer.lost = append(answer.lost, lost...)
	}
	if c.Cursors == nil && c.From == r.self {
		return answer
	}
	after := c.Cursors[r.self]
	if c.Cursors == nil {
		_, after = r.Position(c.From)
	}
	entries, lost := r.Replay(c.From, topics, after)
	if c.Since != 0 {
		entries, lost = r.Replay(c.From, topics, 0)
		entries = slices.DeleteFunc(entries, func(entry mesh.Entry) bool {
			_, at, _ := splitOp(entry.Payload)
			return entry.Seq <= after && at < c.Since
		})
	}
	answer.entries, answer.lost = append(answer.entries, entries...), append(answer.lost, lost...)
	return answer
}

func (r *replicator) acceptCatchUp(origin string, body *mesh.Reader) {
	c := readCatchUp(body)
	a := r.arrivals[c.claimID]
	if a == nil {
		return
	}
	r.takeCatchUp(a, origin, c)
	delete(a.waiting, origin)
	for s := range a.sessions {
		delete(r.awaiting[origin], s)
	}
	r.retireArrival(a)
}

func (r *replicator) takeCatchUp(a *arrival, origin string, c *catchUp) {
	a.lost = append(a.lost, c.lost...)
	only := maps.Clone(a.sessions)
	for _, entry := range c.entries {
		switch {
		case entry.Seq != 0 && entry.Seq <= a.waiting[origin]:
		case a.complete:
			r.deliver(entry.Payload, scope{origin: origin, only: only})
		default:
			a.held = append(a.held, heldEntry{origin, entry.Payload})
		}
	}
	if a.complete {
		a.endThoseWhoLost()
	}
}

func (r *replicator) deliverCatchUp(c *catchUp, outer scope) {
	inner := scope{origin: outer.origin, only: map[*session]struct{}{}}
	for _, id := range c.ids {
		if s := r.hub.sessions.load(id); s != nil && outer.isReplay() && outer.includes(s) {
			inner.only[s] = struct{}{}
		}
	}
	for _, entry := range c.entries {
		r.deliver(entry.Payload, inner)
	}
}

// catchUpFromJournal stands in for origins that no longer answer.
func (r *replicator) catchUpFromJournal(ctx context.Context, arrivals ...*arrival) {
	journals := map[string]map[string][]mesh.Entry{}
	for _, a := range arrivals {
		if _, read := journals[a.From]; !read {
			journals[a.From], _ = r.Journal(ctx, a.From) // without the store, their last entries are gone with them
		}
	}
	r.moves.Lock()
	defer r.moves.Unlock()
	for _, a := range arrivals {
		topics := setOf(a.topics)
		for origin, entries := range journals[a.From] {
			_, waiting := a.waiting[origin]
			stranger := !a.complete && !slices.Contains(a.origins, origin)
			if len(entries) == 0 || (!waiting && !stranger) {
				continue
			}
			r.takeCatchUp(a, origin, &catchUp{entries: slices.DeleteFunc(slices.Clone(entries), func(entry mesh.Entry) bool {
				return entry.Seq <= a.Cursors[origin] || !slices.ContainsFunc(entry.Topics, func(topic mesh.Topic) bool {
					_, wanted := topics[topic]
					return wanted
				})
			})})
			if waiting {
				a.waiting[origin] = max(a.waiting[origin], entries[len(entries)-1].Seq)
			} else {
				a.origins = append(a.origins, origin)
			}
		}
	}
}
