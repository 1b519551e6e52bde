package hub

import "switchboard/hub/internal/record"

// Load implements mesh.Node.
func (r *replicator) Load(origin string, values [][]byte) {
	saved := r.decodeSaved(values)
	dead := r.members.Peer(origin).Dead
	if dead && len(saved.leaves) > 0 {
		r.leaves.keepOrphans(origin, saved.leaves)
	}
	r.moves.Lock()
	defer r.moves.Unlock()
	r.mergeSaved(origin, saved)
	if dead && len(r.unserved) > 0 && len(saved.changes) > 0 {
		r.unloaded[origin] = saved
	}
}

// savedState is the values that a node has saved.
type savedState struct {
	records []*record.Session
	savedAt map[*record.Session]record.Timestamp
	changes []*record.Transient
	leaves  []*record.Leave
}

func (r *replicator) decodeSaved(values [][]byte) *savedState {
	saved := &savedState{savedAt: map[*record.Session]record.Timestamp{}}
	for _, value := range values {
		op, at, body := record.Split(value)
		r.hub.timestamps.Observe(at)
		switch op {
		case record.OpSession:
			if rec := decode[record.Session](r, body); rec != nil {
				saved.records, saved.savedAt[rec] = append(saved.records, rec), at
			}
		case record.OpTransient:
			saved.changes = appendDecoded(r, saved.changes, body)
		case record.OpLeave:
			saved.leaves = appendDecoded(r, saved.leaves, body)
		default: // A later release may have saved it.
		}
	}
	record.SortByJoining(saved.records)
	return saved
}

// mergeSaved needs r.moves.
func (r *replicator) mergeSaved(origin string, saved *savedState) {
	stays := map[string]record.Timestamp{}
	for _, rec := range saved.records {
		r.merge(rec, saved.savedAt[rec])
		stays[rec.ID] = rec.Joined()
	}
	for _, change := range saved.changes {
		r.loadTransient(origin, change, stays)
	}
	for rec, from := range r.roomless {
		if r.backends.room(from, rec.Room) != nil {
			delete(r.roomless, rec)
			r.mergeDepartures(from, rec)
		}
	}
}

func appendDecoded[T any](r *replicator, list []*T, body []byte) []*T {
	if v := decode[T](r, body); v != nil {
		return append(list, v)
	}
	return list
}
