package record

import (
	"switchboard/hub/internal/outbox"
	"switchboard/internal/mesh"
	"switchboard/signaling"
)

// Snapshot is all that sessions need in order to go on, exactly, on another node.
type Snapshot struct {
	Format   int              `json:"format"`
	Sessions []*Moving        `json:"sessions"`
	Views    map[string]*View `json:"views"` // by the room's topic
	outbox.Pool

	// Applied is the last entry from each node that is in the outboxes. Of any other node, the old one
	// has had nothing since it Started. Pending overrules both for sessions that had just moved.
	Applied map[string]uint64      `json:"applied,omitzero"`
	Started Timestamp              `json:"started,omitzero"`
	Pending []map[string]*Position `json:"pending,omitzero"`
	// Earlier releases have only Cursors, which is Applied without the nodes in Pending, and Since for the rest.
	Cursors map[string]uint64 `json:"cursors"`
	Since   Timestamp         `json:"since"`

	Ended []*Session `json:"ended,omitempty"` // Their clients may yet ask why.
	Early []*Early   `json:"early,omitempty"`
}

// Moving is one session of a Snapshot.
type Moving struct {
	Record  *Session        `json:"record"`
	Outbox  outbox.Snapshot `json:"outbox,omitzero"`
	Pending int             `json:"pending,omitzero"` // It counts from 1, and is 0 for none.
	// Joining repeats a join from the record's requests, for releases that do not read those.
	Joining *signaling.ClientFrame `json:"joining,omitzero"`
}

// View is what a room's members on one node had been told at some time.
type View struct {
	At        Timestamp            `json:"at"`
	Members   []string             `json:"members"`
	Joined    []Timestamp          `json:"joined,omitzero"` // These tell the members' stays apart. Earlier releases have none.
	Call      uint64               `json:"call"`            // It is a digest, and 0 if that is unknown.
	Transient map[string]Timestamp `json:"transient,omitempty"`
}

// Position is from where on sessions need one node's entries: after a number, or else since a time.
type Position struct {
	After   uint64    `json:"after,omitzero"`
	Since   Timestamp `json:"since,omitzero"`
	Repeats bool      `json:"repeats,omitzero"` // The clients may have read some of them.
	Had     []uint64  `json:"had,omitzero"`     // These have come from the journal, in this order.
	Former  []string  `json:"former,omitzero"`  // The entries may have gone to these nodes.
	// Newest has the last of Had from each sender.
	Newest map[string]uint64 `json:"newest,omitzero"`
}

// Claim tells all nodes that sessions have moved to its origin.
type Claim struct {
	ID      string     `json:"id"`
	From    string     `json:"from"`
	Records []*Session `json:"records"`
	Forced  bool       `json:"forced,omitzero"` // From has not consented.
	// Each node replays its entries from its position on. Earlier releases have only a cursor, or else Since.
	Positions map[string]*Position `json:"positions,omitzero"`
	Cursors   map[string]uint64    `json:"cursors,omitzero"`
	Since     Timestamp            `json:"since"`
}

// Taken tells a node that the origin no longer sends it the messages for some sessions, since another has claimed them.
type Taken struct {
	Node   string            `json:"node"`
	Epochs map[string]uint64 `json:"epochs"` // by session
}

// CatchUp is a node's answer to a Claim: what it had sent elsewhere for those sessions.
// All that it sends them later comes directly. Earlier releases leave out the entries' numbers.
type CatchUp struct {
	ClaimID string
	Lost    []mesh.Topic
	Entries []mesh.Entry
}

// Encode makes an entry.
func (c *CatchUp) Encode(at Timestamp) []byte {
	b := mesh.AppendTopics(mesh.AppendBytes(header(OpCatchUp, at, 0), c.ClaimID), c.Lost)
	for _, entry := range c.Entries {
		b = mesh.AppendEntry(b, mesh.Entry{Seq: entry.Seq, Payload: entry.Payload})
	}
	return b
}

// DecodeCatchUp keeps parts of body.
func DecodeCatchUp(body []byte) *CatchUp {
	r := mesh.Reader{Rest: body}
	return &CatchUp{ClaimID: r.Text(), Lost: r.Topics(), Entries: r.Entries()}
}

// Undelivered is what a node of an earlier release still had for a session that was taken from it.
type Undelivered struct {
	SessionID string   `json:"session"`
	Frames    [][]byte `json:"frames,omitempty"`
}
