package hub

// view is what decides how a member is told something.
type view uint8

const (
	withoutNames view = 1 << iota
	withChatRelay
	viewCount
)

func (m *member) view() (v view) {
	if m.holds(hidesNames) {
		v |= withoutNames
	}
	if m.relaysChat {
		v |= withChatRelay
	}
	return v
}

// news is something to tell members. It is encoded once for each view that
// somebody has, among those that it depends on.
type news struct {
	dependsOn view
	build     func(view) []*frame
	scope     scope

	built  [viewCount]bool
	frames [viewCount][]*frame
}

func sameForAll(frames ...*frame) *news {
	return &news{build: func(view) []*frame { return frames }}
}

// tell returns the bytes that it queued.
func (n *news) tell(members ...*member) (bytes int) {
	for _, m := range members {
		if !m.listens() || !n.scope.covers(m) {
			continue
		}
		v := m.view() & n.dependsOn
		if !n.built[v] {
			n.built[v], n.frames[v] = true, n.build(v)
		}
		for _, f := range n.frames[v] {
			m.session.outbox.put(f)
			bytes += len(f.data)
		}
	}
	return bytes
}
