package signaling

// ServerFrame is what the server sends.
type ServerFrame struct {
	ID        string      `json:"id,omitzero"`
	Type      string      `json:"type"`
	Welcome   *ServerInfo `json:"welcome,omitzero"`
	Hello     *HelloReply `json:"hello,omitzero"`
	Bye       *Bye        `json:"bye,omitzero"`
	Room      *Room       `json:"room,omitzero"`
	Message   *Message    `json:"message,omitzero"`
	Control   *Message    `json:"control,omitzero"`
	Event     *Event      `json:"event,omitzero"`
	Transient *Transient  `json:"transient,omitzero"`
	Internal  *Internal   `json:"internal,omitzero"`
	Dialout   *Dialout    `json:"dialout,omitzero"`
	Error     *Error      `json:"error,omitzero"`
}

// ServerInfo says what a server is and can do.
type ServerInfo struct {
	Version  string   `json:"version"`
	Features []string `json:"features"`
}

// HelloReply confirms a new or resumed session.
type HelloReply struct {
	Version   string     `json:"version"`
	SessionID string     `json:"sessionid"`
	ResumeID  string     `json:"resumeid"`
	UserID    string     `json:"userid"`
	Server    ServerInfo `json:"server"`
	// Received is the number that the client counts the next frames on from.
	Received uint64 `json:"received"`
	// Exact is false if the next frames may repeat earlier ones, else nil.
	Exact *bool `json:"exact,omitzero"`
	// Accepted is how many frames the server has read on this session, so that
	// a client can send the rest again. Only resume-count servers set it.
	Accepted *uint64 `json:"accepted,omitzero"`
}

// Room is the room that a session is in; RoomID is empty if there is none.
type Room struct {
	RoomID     string     `json:"roomid"`
	Properties Raw        `json:"properties,omitzero"`
	Bandwidth  *Bandwidth `json:"bandwidth,omitzero"`
}

// Bandwidth is what a client may publish, in bits per second.
type Bandwidth struct {
	MaxStreamBitrate int `json:"maxstreambitrate"`
	MaxScreenBitrate int `json:"maxscreenbitrate"`
}

// Targets of events.
const (
	TargetRoom         = "room"
	TargetRoomList     = "roomlist"
	TargetParticipants = "participants"
)

// Event reports a change. Type names the field that is set, if any is.
type Event struct {
	Target    string        `json:"target"`
	Type      string        `json:"type"`
	Join      []Member      `json:"join,omitzero"`
	Leave     []string      `json:"leave,omitzero"`
	Change    []Member      `json:"change,omitzero"`
	Message   *RoomMessage  `json:"message,omitzero"`
	SwitchTo  *SwitchTo     `json:"switchto,omitzero"`
	Invite    *RoomUpdate   `json:"invite,omitzero"`
	Disinvite *RoomUpdate   `json:"disinvite,omitzero"`
	Update    *RoomUpdate   `json:"update,omitzero"`
	Flags     *SessionFlags `json:"flags,omitzero"`
	Resumed   *bool         `json:"resumed,omitzero"` // of federation_resumed
}

// Member is a session as the others in its room see it.
type Member struct {
	SessionID     string   `json:"sessionid"`
	UserID        string   `json:"userid"`
	User          Raw      `json:"user,omitzero"`
	Features      []string `json:"features,omitempty"`
	RoomSessionID string   `json:"roomsessionid,omitzero"`
	Federated     bool     `json:"federated,omitzero"`
}

// RoomMessage is a backend's message to a room.
type RoomMessage struct {
	RoomID string `json:"roomid,omitzero"`
	Data   Raw    `json:"data"`
}

// SwitchTo asks a client to move to another room.
type SwitchTo struct {
	RoomID  string `json:"roomid"`
	Details Raw    `json:"details,omitzero"`
}

// RoomUpdate is the payload of room list events (Properties or Reason) and of
// participants updates (Users, or InCall with All).
type RoomUpdate struct {
	RoomID     string     `json:"roomid"`
	Properties Raw        `json:"properties,omitzero"`
	Reason     string     `json:"reason,omitzero"`
	Users      []Raw      `json:"users,omitzero"`
	InCall     *CallFlags `json:"incall,omitzero"`
	All        bool       `json:"all,omitzero"`
}

// SessionFlags is the state of a virtual session: 1 muted, 2 on hold, 4 talking.
type SessionFlags struct {
	RoomID    string `json:"roomid"`
	SessionID string `json:"sessionid"`
	Flags     uint32 `json:"flags"`
}
