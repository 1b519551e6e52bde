// Package record has what nodes tell each other and save: the records, their encodings, and the
// timestamps and tombstones that order them. All of it is shared with other releases, which skip
// the fields and operations that they do not know.
package record

import (
	"encoding/binary"

	"switchboard/internal/mesh"
	"switchboard/signaling"
)

// Format changes only if an older release would misread a record.
const Format = 1

// Op is the first byte of an entry. A timestamp and the body follow. Add new ones at the end.
type Op byte

// The values of Op, with their bodies. Those are JSON unless they have an encoding of their own.
const (
	OpMessage     Op = iota + 1 // Message
	OpSession                   // Session
	OpTransient                 // Transient
	OpNotice                    // Notice
	OpRoomFrame                 // RoomFrame
	OpInventory                 // the ids of all sessions that the origin has
	OpHandover                  // Snapshot
	OpClaim                     // Claim
	OpCatchUp                   // CatchUp
	OpUndelivered               // Undelivered
	OpMedia                     // Media
	OpEarly                     // Early
	OpResend                    // Room
	OpDepartures                // Departures
	OpLeave                     // Leave
	OpDigests                   // Digests
	OpOwed                      // Owed
	OpTaken                     // Taken
)

func header(op Op, at Timestamp, bodySize int) []byte {
	return binary.AppendUvarint(append(make([]byte, 0, 1+binary.MaxVarintLen64+bodySize), byte(op)), uint64(at))
}

// Encode makes an entry with a JSON body.
func Encode(op Op, at Timestamp, body any) []byte {
	encoded := mustEncode(body)
	return append(header(op, at, len(encoded)), encoded...)
}

// mustEncode cannot fail, because every Raw in a record has been through a JSON decoder.
func mustEncode(v any) []byte {
	encoded, err := signaling.Encode(v)
	if err != nil {
		panic(err)
	}
	return encoded
}

// Split takes an entry apart.
func Split(payload []byte) (op Op, at Timestamp, body []byte) {
	if len(payload) == 0 {
		return 0, 0, nil
	}
	r := mesh.Reader{Rest: payload[1:]}
	at = Timestamp(r.Uint())
	return Op(payload[0]), at, r.Rest
}

// Backend names a backend. Unrelated servers give theirs the same ids, so the other fields decide.
// Earlier releases leave those out.
type Backend struct {
	ID  string `json:"backend,omitzero"`
	URL string `json:"url,omitzero"`
	// Fingerprint tells whether two secrets are the same, and does not give them away.
	Fingerprint string `json:"fingerprint,omitzero"`
}
