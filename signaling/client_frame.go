package signaling

// Types of frames. Each names the field that holds the payload.
const (
	TypeWelcome   = "welcome"
	TypeHello     = "hello"
	TypeBye       = "bye"
	TypeRoom      = "room"
	TypeMessage   = "message"
	TypeControl   = "control"
	TypeEvent     = "event"
	TypeTransient = "transient"
	TypeInternal  = "internal"
	TypeDialout   = "dialout"
	TypePing      = "ping" // has no payload
	TypeError     = "error"
)

// Versions of the hello.
const (
	Version1 = "1.0" // the backend checks the params
	Version2 = "2.0" // the params hold a token that the backend signed
)

// Types of clients.
const (
	ClientUser       = "client"
	ClientInternal   = "internal"
	ClientFederation = "federation"
)

// Types of recipients.
const (
	ToSession = "session"
	ToUser    = "user"
	ToRoom    = "room"
	ToCall    = "call"
)

// SessionDataPrefix and a session id make the transient key that only that
// session may write.
const SessionDataPrefix = "sd:"

// ClientFrame is what a client sends.
type ClientFrame struct {
	ID        string     `json:"id,omitzero"`
	Type      string     `json:"type"`
	Hello     *Hello     `json:"hello,omitzero"`
	Bye       *Bye       `json:"bye,omitzero"`
	Room      *Join      `json:"room,omitzero"`
	Message   *Message   `json:"message,omitzero"`
	Control   *Message   `json:"control,omitzero"`
	Transient *Transient `json:"transient,omitzero"`
	Internal  *Internal  `json:"internal,omitzero"`
}

// Hello starts a session, or resumes one if ResumeID is set.
type Hello struct {
	Version  string   `json:"version"`
	Features []string `json:"features,omitempty"`
	Auth     *Auth    `json:"auth,omitzero"`
	ResumeID string   `json:"resumeid,omitzero"`
	// Received is how many frames the client has read on the session that it
	// resumes, welcome and hello replies aside.
	Received *uint64 `json:"received,omitzero"`
}

// Auth says who a client is.
type Auth struct {
	Type   string `json:"type,omitzero"` // ClientUser if empty
	URL    string `json:"url,omitzero"`
	Params Raw    `json:"params"`
}

// AuthParams are the params that the server reads itself: Token in a hello
// 2.0, and all three for an internal client.
type AuthParams struct {
	Token   string `json:"token"`
	Random  string `json:"random,omitzero"`
	Backend string `json:"backend,omitzero"`
}

// Bye ends a session or a connection.
type Bye struct {
	Reason string `json:"reason,omitzero"`
}

// Join enters a room, or leaves the current one if RoomID is empty.
type Join struct {
	RoomID     string      `json:"roomid"`
	SessionID  string      `json:"sessionid,omitzero"` // the backend's id for this visit
	Federation *Federation `json:"federation,omitzero"`
}

// Federation names a room on another server.
type Federation struct {
	Signaling string `json:"signaling"`
	URL       string `json:"url"`
	RoomID    string `json:"roomid,omitzero"` // the local id if empty
	Token     string `json:"token"`
}

// Message is data for other sessions. A client sets Recipient; the server
// sets Sender, and Recipient only for the owner of a virtual session.
type Message struct {
	Sender    Address `json:"sender,omitzero"`
	Recipient Address `json:"recipient,omitzero"`
	Data      Raw     `json:"data"`
}

// Address is the recipient or the sender of a Message.
type Address struct {
	Type      string `json:"type"`
	SessionID string `json:"sessionid,omitzero"`
	UserID    string `json:"userid,omitzero"`
}

// Transient changes a room's shared data, or reports it.
type Transient struct {
	Type     string         `json:"type"` // "set" or "remove"; from the server also "initial"
	Key      string         `json:"key,omitzero"`
	Value    Raw            `json:"value,omitzero"`
	TTL      int64          `json:"ttl,omitzero"` // nanoseconds
	OldValue Raw            `json:"oldvalue,omitzero"`
	Data     map[string]Raw `json:"data,omitzero"`
}

// Internal is a request from an internal client, or a dialout request to one.
type Internal struct {
	Type          string          `json:"type"`
	AddSession    *VirtualSession `json:"addsession,omitzero"`
	UpdateSession *VirtualSession `json:"updatesession,omitzero"`
	RemoveSession *VirtualSession `json:"removesession,omitzero"`
	InCall        *InternalInCall `json:"incall,omitzero"`
	Dialout       *Dialout        `json:"dialout,omitzero"`
}

// VirtualSession is a participant that an internal client stands in for.
type VirtualSession struct {
	SessionID string     `json:"sessionid"` // chosen by the internal client
	RoomID    string     `json:"roomid"`
	UserID    string     `json:"userid,omitzero"`
	User      Raw        `json:"user,omitzero"`
	Flags     *uint32    `json:"flags,omitzero"`
	InCall    *CallFlags `json:"incall,omitzero"`
	Options   Actor      `json:"options,omitzero"`
}

// Actor is a participant as Nextcloud Talk names it.
type Actor struct {
	ID   string `json:"actorId,omitzero"`
	Type string `json:"actorType,omitzero"`
}

// InternalInCall sets an internal client's own call flags.
type InternalInCall struct {
	InCall CallFlags `json:"incall"`
}

// Dialout is the server's request to a phone bridge (RoomID, Backend and
// Request), or the bridge's report (Type, and Status or Error).
type Dialout struct {
	Type    string          `json:"type,omitzero"`
	RoomID  string          `json:"roomid,omitzero"`
	Backend string          `json:"backend,omitzero"`
	Request *DialoutRequest `json:"request,omitzero"`
	Status  *DialoutStatus  `json:"status,omitzero"`
	Error   *Error          `json:"error,omitzero"`
}

// DialoutStatus is the state of a phone call.
type DialoutStatus struct {
	CallID  string `json:"callid"`
	Status  string `json:"status"`
	Cause   string `json:"cause,omitzero"`
	Code    int    `json:"code,omitzero"`
	Message string `json:"message,omitzero"`
}
