package hub

import (
	"strings"
	"time"

	"switchboard/internal/clock"
	"switchboard/signaling"
)

const transientEntryOverhead = 64

// transientData is what a room's members share for as long as the room lasts.
type transientData struct {
	entries map[string]*transientEntry
	bytes   int
}

type transientEntry struct {
	value  signaling.Raw
	expiry clock.Deadline
}

func transientSize(key string, value signaling.Raw) int {
	return len(key) + len(value) + transientEntryOverhead
}

func transientNews(change signaling.Transient) *news {
	return sameForAll(newFrame(&signaling.ServerFrame{Type: signaling.TypeTransient, Transient: &change}))
}

func (d *transientData) initial() *news {
	if len(d.entries) == 0 {
		return sameForAll()
	}
	data := make(map[string]signaling.Raw, len(d.entries))
	for key, entry := range d.entries {
		data[key] = entry.value
	}
	return transientNews(signaling.Transient{Type: "initial", Data: data})
}

func (d *transientData) clear() {
	for _, entry := range d.entries {
		entry.expiry.Stop()
	}
	*d = transientData{}
}

func (s *session) changeTransient(change *signaling.Transient) *signaling.Error {
	notInRoom := signaling.Errorf(signaling.CodeNotInRoom, "Join a room first.")
	m := s.member.Load()
	owner, isSessionData := strings.CutPrefix(change.Key, signaling.SessionDataPrefix)
	switch {
	case m == nil:
		return notInRoom
	case change.Type != "set" && change.Type != "remove":
		return signaling.Errorf(signaling.CodeIgnored, `The type of a transient request must be "set" or "remove".`)
	case !m.holds(maySetTransient):
		return signaling.Errorf(signaling.CodeNotAllowed, "The session may not change transient data.")
	case isSessionData && owner != s.id && !s.isInternal():
		return signaling.Errorf(signaling.CodeNotAllowed, "The key belongs to another session.")
	}
	r := m.room
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case m.gone:
		return notInRoom
	case change.Type == "remove" || len(change.Value) == 0 || string(change.Value) == "null":
		r.removeTransient(change.Key)
		return nil
	default:
		return r.setTransient(change.Key, change.Value, time.Duration(change.TTL))
	}
}

// setTransient stores a value, for ttl if that is positive. The caller holds
// r.mu, as for removeTransient.
func (r *room) setTransient(key string, value signaling.Raw, ttl time.Duration) *signaling.Error {
	d := &r.transient
	entry, size := d.entries[key], d.bytes+transientSize(key, value)
	if entry == nil {
		entry = new(transientEntry)
	} else {
		size -= transientSize(key, entry.value)
	}
	if limit := r.hub.limits.TransientBytes; size > limit {
		return signaling.Errorf(signaling.CodeTooLarge, "A room may hold at most %d bytes of transient data.", limit)
	}
	if d.entries == nil {
		d.entries = map[string]*transientEntry{}
	}
	old := entry.value
	d.entries[key], d.bytes, entry.value = entry, size, value
	if entry.expiry.Stop(); ttl > 0 {
		entry.expiry.Set(r.hub.clock, &r.mu, ttl, func() { r.removeTransient(key) })
	}
	if !sameJSON(old, value) {
		transientNews(signaling.Transient{Type: "set", Key: key, Value: value, OldValue: old}).tell(r.members...)
	}
	return nil
}

func (r *room) removeTransient(key string) {
	d := &r.transient
	if entry := d.entries[key]; entry != nil {
		entry.expiry.Stop()
		delete(d.entries, key)
		d.bytes -= transientSize(key, entry.value)
		transientNews(signaling.Transient{Type: "remove", Key: key, OldValue: entry.value}).tell(r.members...)
	}
}
