package hub

import (
	"fmt"
	"strconv"

	"github.com/go-json-experiment/json/jsontext"

	"switchboard/signaling"
)

// participant is an entry of a participants update. Talk for Android drops a
// whole update if one entry lacks sessionId, or an integer inCall or lastPing.
type participant struct {
	SessionID      signaling.ID           `json:"sessionId"`
	LowerSessionID signaling.ID           `json:"sessionid,omitzero"` // read only
	InCall         *signaling.CallFlags   `json:"inCall"`
	LastPing       seconds                `json:"lastPing"`
	UserID         signaling.ID           `json:"userId,omitzero"`
	DisplayName    *signaling.ID          `json:"displayName,omitzero"`
	Permissions    signaling.List[string] `json:"permissions,omitzero"` // read only
	Internal       bool                   `json:"internal,omitzero"`
	Virtual        bool                   `json:"virtual,omitzero"`
	Features       []string               `json:"features,omitempty"`
	Rest           jsontext.Value         `json:",embed"`
}

// seconds is a Unix time in any spelling. What is no number reads as 0.
type seconds int64

func (s *seconds) UnmarshalJSON(data []byte) error {
	if len(data) > 2 && data[0] == '"' {
		data = data[1 : len(data)-1]
	}
	if number, err := strconv.ParseFloat(string(data), 64); err == nil && number >= 0 && number < 1<<53 {
		*s = seconds(number)
	}
	return nil
}

func parseParticipants(field string, entries []signaling.Raw) ([]*participant, error) {
	parsed := make([]*participant, len(entries))
	for i, entry := range entries {
		p := new(participant)
		if err := signaling.Decode(entry, p); err != nil {
			return nil, fmt.Errorf("entry %d of %q: %w", i, field, err)
		}
		if p.SessionID == "" {
			p.SessionID = p.LowerSessionID
		}
		parsed[i] = p
	}
	return parsed, nil
}

// callState is a member's place in the call list, which the hub keeps itself
// so that every list it sends is complete.
type callState struct {
	flags     signaling.CallFlags
	entry     *participant // the backend's last word on the member
	named     bool         // by a request that has yet to be announced
	confirmed bool         // flags came from "changed", which a stale "users" cannot overrule
}

func (m *member) inCall() bool { return m.call.flags&signaling.InCall != 0 }

func (m *member) alwaysListed() bool { return m.session.isInternal() || m.session.virtual != nil }

// updateParticipants applies an incall or a participants request.
func (r *room) updateParticipants(kind string, changed, users []*participant) {
	r.mu.Lock()
	defer r.mu.Unlock()
	setsCall := kind == "incall"
	if r.wouldHide(kind, changed) {
		r.flush()
	}
	named := false
	for _, p := range changed {
		if m := r.byRoomSession[string(p.SessionID)]; m != nil {
			named, m.call.named, m.call.entry = true, true, p
			if !setsCall {
				m.permit(p.Permissions)
			} else if p.InCall != nil {
				m.call.confirmed = true
				m.setCallFlags(*p.InCall)
			}
		}
	}
	for _, p := range users {
		if m := r.byRoomSession[string(p.SessionID)]; m != nil {
			named, m.call.named, m.call.entry = true, true, p
			if setsCall && p.InCall != nil && (!m.call.confirmed || m.inCall() == (*p.InCall&signaling.InCall != 0)) {
				m.setCallFlags(*p.InCall)
			}
		}
	}
	if !named {
		return
	}
	if !setsCall {
		r.adoptNames()
	}
	r.gathered.callList, r.gathered.listKind = true, kind
	r.announce()
}

// wouldHide reports whether merging a request into the gathered list would
// lose something: a step such as leaving the call before rejoining it, or the
// fields that only the other kind of request has.
func (r *room) wouldHide(kind string, changed []*participant) bool {
	if r.gathered.listKind != "" && r.gathered.listKind != kind {
		return true
	}
	for _, p := range changed {
		if m := r.byRoomSession[string(p.SessionID)]; m != nil && m.unsettled.Load() {
			return true
		}
	}
	return false
}

func (m *member) setCallFlags(flags signaling.CallFlags) {
	if m.call.flags != flags {
		m.call.flags = flags
		m.unsettled.Store(true)
	}
}

func (r *room) adoptNames() {
	for _, m := range r.members {
		if p := m.call.entry; m.call.named && p.DisplayName != nil && m.rename(string(*p.DisplayName)) {
			r.markChanged(m)
		}
	}
}

// setOwnCallFlags is for internal and virtual sessions. The caller holds r.mu.
func (r *room) setOwnCallFlags(m *member, flags signaling.CallFlags) {
	if m.gone || m.call.flags == flags {
		return
	}
	if m.unsettled.Load() || m.call.named {
		r.flush()
	}
	m.setCallFlags(flags)
	r.gathered.callList = true
	r.announce()
}

// updateAll puts everyone into the call, or ends it.
func (r *room) updateAll(flags signaling.CallFlags) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.flush()
	joining := flags&signaling.InCall != 0
	var audience []*member
	changed := false
	for _, m := range r.members {
		if joining && m.session.kind != signaling.ClientUser {
			continue
		}
		audience = append(audience, m)
		if !m.session.isInternal() {
			changed = changed || m.inCall() != joining
			m.call.flags, m.call.confirmed = flags, true
		}
	}
	if changed {
		sameForAll(eventFrame(signaling.Event{
			Target: signaling.TargetParticipants, Type: "update",
			Update: &signaling.RoomUpdate{RoomID: r.id, InCall: &flags, All: true},
		})).tell(audience...)
	}
}

// announceCallList is the part of flush that sends the participants update.
func (r *room) announceCallList() (bytes int) {
	bytes = r.callList().tell(r.members...)
	for _, m := range r.members {
		m.call.named = false
		m.unsettled.Store(false)
	}
	return bytes
}

// repeatCallList sends the list to m alone.
func (r *room) repeatCallList(m *member) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.gathered.callList {
		return // it is on its way
	}
	r.flush()
	r.callList().tell(m)
}

// callList lists everyone in the call, and whoever else the backend has named.
func (r *room) callList() *news {
	type update struct {
		RoomID string        `json:"roomid"`
		Users  []participant `json:"users"`
	}
	return &news{dependsOn: withoutNames, build: func(v view) []*frame {
		list := update{RoomID: r.id}
		now := seconds(r.hub.clock.Now().Unix())
		for _, m := range r.members {
			if m.call.named || m.inCall() || m.alwaysListed() {
				list.Users = append(list.Users, m.participant(v, now))
			}
		}
		if len(list.Users) == 0 {
			return nil
		}
		const before, after = `{"type":"event","event":{"target":"participants","type":"update","update":`, `}}`
		body := encode(&list)
		data := append(append(make([]byte, 0, len(before)+len(body)+len(after)), before...), body...)
		return []*frame{{data: append(data, after...), listsCall: true}}
	}}
}

func (m *member) participant(v view, now seconds) participant {
	s, p := m.session, participant{LastPing: now}
	if m.call.entry != nil {
		p = *m.call.entry
	}
	p.SessionID, p.LowerSessionID, p.Permissions = signaling.ID(s.id), "", nil
	if !m.call.named || p.InCall == nil {
		p.InCall = &m.call.flags
	}
	if p.UserID == "" && (m.call.entry == nil || s.UserID == "") {
		p.UserID = signaling.ID(m.userID)
	}
	if v&withoutNames != 0 {
		p.DisplayName = nil
	}
	if m.alwaysListed() {
		p.LastPing, p.Internal, p.Virtual, p.Features = now, s.isInternal(), s.virtual != nil, s.features
	}
	return p
}
