package signaling

// BackendRequest is what the server posts to a backend.
type BackendRequest struct {
	Type    string          `json:"type"` // names the field that is set
	Auth    *AuthRequest    `json:"auth,omitzero"`
	Room    *JoinRequest    `json:"room,omitzero"`
	Ping    *PingRequest    `json:"ping,omitzero"`
	Session *SessionRequest `json:"session,omitzero"`
}

// AuthRequest asks who the params of a hello 1.0 belong to.
type AuthRequest struct {
	Version string `json:"version"`
	Params  Raw    `json:"params"`
}

// JoinRequest asks whether a session may join a room, or says that it left.
type JoinRequest struct {
	Version   string    `json:"version"`
	RoomID    string    `json:"roomid"`
	Action    string    `json:"action"` // "join" or "leave"
	UserID    string    `json:"userid"`
	SessionID string    `json:"sessionid"`
	ActorID   string    `json:"actorid,omitzero"`
	ActorType string    `json:"actortype,omitzero"`
	InCall    CallFlags `json:"incall,omitzero"`
}

// PingRequest lists sessions that are still there. RoomID is empty if they
// are of several rooms.
type PingRequest struct {
	Version string      `json:"version"`
	RoomID  string      `json:"roomid"`
	Entries []PingEntry `json:"entries"`
}

// PingEntry is one session, under the backend's id for it.
type PingEntry struct {
	UserID    string `json:"userid,omitzero"`
	SessionID string `json:"sessionid"`
}

// SessionRequest reports a virtual session that has no Actor.
type SessionRequest struct {
	Version   string `json:"version"`
	RoomID    string `json:"roomid"`
	Action    string `json:"action"` // "add" or "remove"
	SessionID string `json:"sessionid"`
	UserID    string `json:"userid,omitzero"`
	User      Raw    `json:"user,omitzero"`
}

// BackendReply is a backend's answer, without any OCS envelope.
type BackendReply struct {
	Type  string     `json:"type"` // names the field that is set
	Auth  *AuthReply `json:"auth,omitzero"`
	Room  *JoinReply `json:"room,omitzero"`
	Error *Error     `json:"error,omitzero"`
}

// AuthReply is who a client is. UserID is empty for a guest.
type AuthReply struct {
	Version string `json:"version"`
	UserID  ID     `json:"userid,omitzero"`
	User    Raw    `json:"user,omitzero"`
}

// JoinReply admits a session to a room.
type JoinReply struct {
	Version    string `json:"version"`
	RoomID     ID     `json:"roomid"`
	Properties Raw    `json:"properties,omitzero"`
	// Permissions replaces the default set unless it is nil.
	Permissions List[string] `json:"permissions,omitzero"`
	// Session may hold a "userid" that a guest goes by in this room.
	Session Raw `json:"session,omitzero"`
}
