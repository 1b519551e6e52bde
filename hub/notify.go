package hub

import (
	"fmt"

	"switchboard/backend"
	"switchboard/signaling"
)

// Notify applies a request that signaling.ParseRoomRequest has accepted, other
// than a dialout. An error means that it is malformed, and changed nothing.
func (h *Hub) Notify(site backend.Site, roomID string, request *signaling.RoomRequest) error {
	t := h.tenantOf(site)
	switch request.Type {
	case "invite":
		t.invite(roomID, request.Invite)
	case "disinvite":
		t.disinvite(roomID, request.Disinvite)
	case "update":
		t.update(roomID, request.Update)
	case "delete":
		t.delete(roomID, request.Delete)
	case "incall":
		return t.changeParticipants(roomID, request.Type, request.InCall)
	case "participants":
		return t.changeParticipants(roomID, request.Type, request.Participants)
	case "message":
		if r := t.room(roomID); r != nil {
			r.publish(roomMessage(roomID, request.Message.Data))
		}
	case "switchto":
		if r := t.room(roomID); r != nil {
			r.switchTo(request.SwitchTo)
		}
	default:
		return fmt.Errorf("the type %.40q is not a notification", request.Type)
	}
	return nil
}

func (t *tenant) changeParticipants(roomID, kind string, change *signaling.ParticipantsChange) error {
	changed, err := parseParticipants("changed", change.Changed)
	if err != nil {
		return err
	}
	users, err := parseParticipants("users", change.Users)
	if err != nil {
		return err
	}
	switch r := t.room(roomID); {
	case r == nil:
	case kind == "incall" && change.All:
		r.updateAll(change.InCall)
	default:
		r.updateParticipants(kind, changed, users)
	}
	return nil
}

func (r *room) switchTo(request *signaling.SwitchToRequest) {
	event := func(details signaling.Raw) *news {
		return sameForAll(eventFrame(signaling.Event{
			Target: signaling.TargetRoom, Type: "switchto",
			SwitchTo: &signaling.SwitchTo{RoomID: string(request.RoomID), Details: details},
		}))
	}
	plain := event(nil)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.flush()
	for id, details := range request.Sessions {
		switch m := r.byRoomSession[string(id)]; {
		case m == nil:
		case len(details) == 0 || string(details) == "null":
			plain.tell(m)
		default:
			event(details).tell(m)
		}
	}
}
