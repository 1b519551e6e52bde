package hub

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"switchboard/hub/internal/record"
	"switchboard/internal/clock"
	"switchboard/internal/mesh"
	"switchboard/internal/panics"
	"switchboard/signaling"
)

const (
	methodRelease = "release"
	methodDialout = "dialout"
)

// replicator keeps a copy of every other node's sessions in this hub, and moves sessions
// between nodes, as docs/architecture.md explains. It implements clusterHooks and mesh.Node.
type replicator struct {
	hub     *Hub
	self    string
	started record.Timestamp

	waits      clock.Clock // It times the waits for the cluster.
	streams    mesh.Streams
	history    mesh.History
	durability mesh.Durability
	members    mesh.Membership
	calls      mesh.Calls
	store      mesh.Store
	leave      func(ctx context.Context, snapshot []byte) error

	backends   backendResolver
	local      index[*session, *session] // Tick takes out those that have ended or moved.
	alone      atomic.Bool               // There is no other node.
	tombstones record.Tombstones
	leaves     leaveQueue
	lastTick   atomic.Uint64    // It is a timestamp.
	unverified atomic.Bool      // The process has stood still, and may have lost sessions meanwhile.
	compared   record.Timestamp // It belongs to Tick.
	stopped    atomic.Bool      // The sessions have been handed over. It is set under moves.
	suspicions suspicions

	// moves is read-held while something is routed, and held while sessions
	// change nodes, so that each message is sent wholly before or after a move.
	moves    sync.RWMutex
	arrivals map[string]*arrival              // by the id of their claims
	awaiting map[string]map[*session]struct{} // The origin has yet to replay what these sessions have missed.
	unserved map[string]*record.Session       // These belong to backends that this node does not have.
	unloaded map[string]*savedState           // Dead nodes with such sessions had saved these values.
	roomless map[*record.Departures]string    // Their origins have sent these for rooms that this node does not have yet.

	mu       sync.Mutex // It is a leaf.
	applied  map[string]uint64
	progress map[string]record.Timestamp // The origin's stream has been applied up to this time.
	passed   map[string][]mesh.Entry     // These have come from an origin while sessions were awaiting it.
}

func startReplicator(h *Hub, cluster mesh.Cluster) {
	r := &replicator{
		hub: h, self: cluster.Self(), started: h.timestamps.Next(),
		waits: cluster.Clock(), streams: cluster, history: cluster, durability: cluster, members: cluster, calls: cluster, store: cluster, leave: cluster.Leave,
		arrivals: map[string]*arrival{}, awaiting: map[string]map[*session]struct{}{}, unserved: map[string]*record.Session{},
		unloaded: map[string]*savedState{}, applied: map[string]uint64{}, progress: map[string]record.Timestamp{}, passed: map[string][]mesh.Entry{},
	}
	r.backends.init(h)
	r.leaves.init(r)
	r.lastTick.Store(uint64(r.started))
	h.cluster, h.budget.Clock = r, h.clock
	cluster.Handle(methodRelease, r.releaseToPeer)
	cluster.Handle(methodDialout, r.dialForPeer)
	cluster.Start(r)
}

func (r *replicator) sessionsOutliveNode() bool { return true }

func (r *replicator) confirmAfter() time.Duration {
	if r.alone.Load() {
		return standalone{}.confirmAfter()
	}
	return lagLimit / 2
}

func (r *replicator) now() record.Timestamp { return record.At(r.hub.clock.Now()) }

func (r *replicator) ageOf(at record.Timestamp) time.Duration {
	return r.hub.clock.Now().Sub(at.Time())
}

// send passes state to one node, and sendAll to all. Neither is journaled.
func (r *replicator) send(node string, op record.Op, body any) {
	r.streams.Send([]string{node}, nil, record.Encode(op, r.hub.timestamps.Next(), body))
}

func (r *replicator) sendAll(op record.Op, body any) {
	r.streams.Send(r.members.Peers(), nil, record.Encode(op, r.hub.timestamps.Next(), body))
}

// lastSeq is a number that is above those of all entries and saved values so far.
func (r *replicator) lastSeq() uint64 { return r.streams.Send(nil, nil, nil) }

// decode returns nil if the body is unreadable.
func decode[T any](r *replicator, body []byte) *T {
	v := new(T)
	if !r.isReadable(signaling.Decode(body, v)) {
		return nil
	}
	return v
}

// isReadable logs the error of a decoder.
func (r *replicator) isReadable(err error) bool {
	if err != nil {
		r.hub.log.Error("another node's state is unreadable", "problem", err, "cure", "run releases that can work side by side")
	}
	return err == nil
}

// handle decodes a body, and passes it on if it is readable.
func handle[T any](r *replicator, origin string, body []byte, apply func(origin string, v *T)) {
	if v := decode[T](r, body); v != nil {
		r.moves.Lock()
		defer r.moves.Unlock()
		if !r.stopped.Load() {
			apply(origin, v)
		}
	}
}

// Apply implements mesh.Node.
func (r *replicator) Apply(origin string, entry mesh.Entry) {
	defer panics.Recover(r.hub.log, "applying another node's entry", nil)
	op, at, body := record.Split(entry.Payload)
	r.hub.timestamps.Observe(at)
	switch op {
	case record.OpMessage, record.OpRoomFrame:
		r.applyFrames(origin, entry)
		return
	case record.OpNotice:
		r.replayJournalsBefore(at)
		r.applyFrames(origin, entry)
		return
	case record.OpSession:
		r.applySession(body, at)
	case record.OpOwed:
		r.applyOwed(origin, body)
	case record.OpTransient:
		handle(r, origin, body, r.mergeTransient)
	case record.OpEarly:
		handle(r, origin, body, r.mergeEarly)
	case record.OpDepartures:
		handle(r, origin, body, r.mergeDepartures)
	case record.OpInventory:
		handle(r, origin, body, func(_ string, ids *[]string) { r.prune(origin, *ids, at) })
	case record.OpResend:
		handle(r, origin, body, r.resend)
	case record.OpDigests:
		handle(r, origin, body, r.compareDigests)
	case record.OpHandover:
		handle(r, origin, body, r.acceptHandover)
	case record.OpClaim:
		r.applyClaim(origin, at, body)
	case record.OpTaken:
		r.applyTaken(body)
	case record.OpCatchUp:
		r.acceptCatchUp(origin, entry.Seq, record.DecodeCatchUp(body))
	case record.OpMedia:
		if media := decode[record.Media](r, body); media != nil {
			r.hub.handleMedia(media)
		}
	default: // A later release may have sent it.
	}
	r.noteApplied(origin, entry.Seq)
	r.noteProgress(origin, at)
}

func (r *replicator) noteProgress(origin string, at record.Timestamp) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.progress[origin] = max(r.progress[origin], at)
}

func (r *replicator) noteApplied(origin string, seq uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.applied[origin] = max(r.applied[origin], seq)
}

// Tick implements mesh.Node.
func (r *replicator) Tick() {
	defer panics.Recover(r.hub.log, "looking after the sessions", nil)
	r.noteTick()
	r.alone.Store(len(r.members.Peers()) == 0)
	r.followReload()
	r.tombstones.Expire(r.hub.clock.Now())
	r.reviewArrivals()
	r.reviewSessions()
	r.sendDigests()
	r.reviewMediaNodes()
}

// Forget implements mesh.Node.
func (r *replicator) Forget(node string) {
	r.moves.Lock()
	defer r.moves.Unlock()
	for _, a := range r.arrivals {
		r.giveUpOn(a, node)
	}
	for key, rec := range r.unserved {
		if rec.Node == node {
			delete(r.unserved, key)
		}
	}
	delete(r.unloaded, node)
	r.backends.forget(node)
	r.mu.Lock()
	delete(r.progress, node)
	r.mu.Unlock()
	// Other nodes may have its journal for a little longer, and a session that moves there needs the cursor.
	r.hub.clock.AfterFunc(record.TombstoneLifetime, func() {
		if r.members.Peer(node) == (mesh.PeerStatus{}) {
			r.mu.Lock()
			defer r.mu.Unlock()
			delete(r.applied, node)
		}
	})
}

// poll is for conditions that are rare and brief.
func (r *replicator) poll(ctx context.Context, limit time.Duration, condition func() bool) bool {
	ctx, cancel := clock.WithTimeout(ctx, r.waits, limit)
	defer cancel()
	for !condition() {
		if ctx.Err() != nil {
			return false
		}
		clock.Sleep(ctx, r.waits, 5*time.Millisecond)
	}
	return true
}

func setOf[T comparable](items []T) map[T]struct{} {
	set := make(map[T]struct{}, len(items))
	for _, item := range items {
		set[item] = struct{}{}
	}
	return set
}
