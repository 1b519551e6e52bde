package hub

import (
	"fmt"

	"switchboard/signaling"
)

// parcel is all that sessions need in order to go on, exactly, on another node.
type parcel struct {
	Format   int                  `json:"format"`
	Sessions []*packed            `json:"sessions"`
	Frames   []packedFrame        `json:"frames"`  // once, however many outboxes hold them
	Views    map[string]*roomView `json:"views"`   // by viewKey
	Cursors  map[string]uint64    `json:"cursors"` // the last entry from each node that is in the outboxes
	Since    stamp                `json:"since"`   // stands in for a missing cursor

	frameIndex map[*frame]int
}

type packed struct {
	Record  *record                `json:"record"`
	Outbox  packedOutbox           `json:"outbox,omitzero"`
	Joining *signaling.ClientFrame `json:"joining,omitzero"`
}

type packedOutbox struct {
	Frames    []int  `json:"frames,omitzero"`
	Confirmed uint64 `json:"confirmed"`
	Taken     uint64 `json:"taken"`
	EverTaken uint64 `json:"evertaken"`
	Accepted  uint64 `json:"accepted"`
	Suspect   bool   `json:"suspect,omitzero"`
	Rebuilt   bool   `json:"rebuilt,omitzero"`
}

type packedFrame struct {
	Data      []byte `json:"data"`
	ListsCall bool   `json:"listscall,omitzero"`
	Direct    bool   `json:"direct,omitzero"`
	Relayed   stamp  `json:"relayed,omitzero"`
}

func (r *room) viewKey() string { return fmt.Sprintf("%x", r.topics[0]) }

// pack empties the outbox into p and seals it. It returns the connection that
// was attached, which has yet to be ended.
func (o *outbox) pack(p *parcel) (packedOutbox, *Conn) {
	o.mu.Lock()
	defer o.mu.Unlock()
	packed, conn := packedOutbox{
		Confirmed: o.confirmed, Taken: o.taken, EverTaken: o.everTaken, Accepted: o.accepted,
		Suspect: o.suspect || o.conn != nil, Rebuilt: o.rebuilt,
	}, o.conn
	for _, f := range o.frames {
		index, known := p.frameIndex[f]
		if !known {
			index, p.frameIndex[f] = len(p.Frames), len(p.Frames)
			p.Frames = append(p.Frames, packedFrame{f.data, f.listsCall, f.direct, f.relayed})
		}
		packed.Frames = append(packed.Frames, index)
	}
	o.dropThrough(o.last())
	o.conn, o.sealed = nil, true
	return packed, conn
}

// unpack opens an empty, sealed outbox with the state of another.
func (o *outbox) unpack(packed packedOutbox, frames []*frame) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.confirmed, o.taken, o.everTaken, o.accepted = packed.Confirmed, packed.Taken, packed.EverTaken, packed.Accepted
	o.suspect, o.rebuilt, o.sealed = packed.Suspect, packed.Rebuilt, false
	for _, index := range packed.Frames {
		o.frames = append(o.frames, frames[index])
		o.bytes += len(frames[index].data)
		o.session.tenant.hub.budget.hold(frames[index], len(o.frames))
	}
}

func (p *parcel) unpackFrames() []*frame {
	frames := make([]*frame, len(p.Frames))
	for i, f := range p.Frames {
		frames[i] = &frame{data: f.Data, listsCall: f.ListsCall, direct: f.Direct, relayed: f.Relayed}
	}
	return frames
}

// interrupt has the client come back, but goes on reading what it has sent.
func (o *outbox) interrupt() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.conn != nil {
		o.conn.finish(Restarting)
	}
}
