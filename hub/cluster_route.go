package hub

import (
	"cmp"
	"slices"

	"switchboard/hub/internal/outbox"
	"switchboard/hub/internal/record"
	"switchboard/internal/mesh"
	"switchboard/signaling"
)

// Beyond this backlog, the stream to another node takes only light senders' messages.
const congestedBytes = 16 << 20

// routing is a message's way to other nodes.
type routing struct {
	from      *session // It is set only on the sender's node.
	epoch     uint64   // It is 0 for the sender's current one.
	nodes     []string // These have a recipient.
	congested []string // These have one, but cannot take the message.
}

func (r *replicator) addRecipient(msg *routedMessage, s *session) {
	switch {
	case msg.scope.origin != "" || slices.Contains(msg.nodes, s.node):
	case s.node == r.self:
		msg.waits = true
	case slices.Contains(msg.congested, s.node):
		msg.refused = append(msg.refused, s.id)
	case msg.overtaken || (msg.account != nil && r.wouldCongest(msg.from, r.members.Peer(s.node).Backlog, len(msg.data))):
		msg.congested, msg.refused = append(msg.congested, s.node), append(msg.refused, s.id)
	default:
		msg.nodes = append(msg.nodes, s.node)
	}
}

// wouldCongest keeps one sender from filling the stream to another node, which all senders share.
func (r *replicator) wouldCongest(sender *session, backlog, size int) bool {
	return backlog > congestedBytes && !limiterAt(&sender.congestion, outbox.LightBytes).AllowN(r.hub.clock.Now(), size)
}

func (r *replicator) route(sender *session, in *room, msg *routedMessage) *signaling.Error {
	r.moves.RLock()
	defer r.moves.RUnlock()
	t, epoch := sender.tenant, cmp.Or(msg.epoch, sender.servedEpoch+1)
	msg.from, msg.overtaken = sender, msg.account != nil && sender.order.isOvertaken(epoch)
	msg.deliver(t, in)
	if msg.account == nil {
		r.addWitness(msg)
		r.forward(t, msg)
		return nil
	}
	if msg.overtaken {
		return nil
	}

	// Only for a session that this node knows is it sure where the recipients are.
	var known *session
	if msg.sender.Type == signaling.ToSession {
		known = r.hub.sessions.load(msg.target)
	}
	topics := []mesh.Topic{t.topic(msg.sender.Type, msg.target)}
	payload := (&record.Message{
		Backend: r.backends.name(sender.site), Kind: msg.kind, Sender: msg.sender, Target: msg.target, Data: msg.data,
		FromClient: true, RequestID: msg.requestID, Epoch: epoch,
	}).Encode(r.hub.timestamps.Next())
	r.addWitness(msg)
	health, seq, crosses := r.members.Health(), uint64(0), len(msg.nodes) > 0
	if !health.Connected { // Its recipients may be taken from this node at any moment.
		msg.waits = true
		r.addWitness(msg)
	}
	switch {
	case health.LeaseEnded && (known == nil || !known.isAttached()):
		r.streams.Send(nil, topics, payload)
		return cutOff()
	case known != nil || len(msg.congested) > 0:
		seq = r.streams.Send(msg.nodes, topics, payload)
	case !crosses && r.wouldCongest(sender, health.Backlog, len(msg.data)):
		r.streams.Send(nil, topics, payload)
		return signaling.Errorf(signaling.CodeTooManyRequests, "The message was not passed to the other nodes: too much waits for them.")
	default:
		seq, crosses = r.streams.Route(msg.nodes, topics, payload)
	}
	if crosses {
		sender.unconfirmed.add(seq, msg.requestID)
	}
	return nil
}

// addWitness has a message journaled that would otherwise wait, maybe for long, in the memory of this node alone.
// Any stream will do, since a node skips a message that has no recipient there.
func (r *replicator) addWitness(msg *routedMessage) {
	if !msg.waits || len(msg.nodes) > 0 {
		return
	}
	for _, node := range r.members.Peers() {
		if status := r.members.Peer(node); !status.Dead && status.Backlog < congestedBytes {
			msg.nodes = []string{node}
			return
		}
	}
}

// forward is for a message that the server has made. The caller holds r.moves.
func (r *replicator) forward(t *tenant, msg *routedMessage) {
	entry := record.Message{Backend: record.Backend{ID: t.id}, Kind: msg.kind, Sender: msg.sender, Target: msg.target, Data: msg.data}
	r.streams.Send(msg.nodes, []mesh.Topic{t.topic(msg.sender.Type, msg.target)}, entry.Encode(r.hub.timestamps.Next()))
}

func (r *replicator) tellRoom(in *room, f *outbox.Frame) {
	r.moves.RLock()
	defer r.moves.RUnlock()
	in.mu.Lock()
	entry := record.RoomFrame{Room: r.backends.nameRoom(in), Frame: f.Data}
	in.mu.Unlock()
	r.streams.Route(r.members.Peers(), []mesh.Topic{in.topic()}, record.Encode(record.OpRoomFrame, r.hub.timestamps.Next(), &entry))
	in.broadcastInOrder(sameForAll(f))
}
