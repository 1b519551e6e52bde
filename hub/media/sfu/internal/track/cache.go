package track

// window is how many of a layer's latest packets can be repaired or resent.
const window = 1024

// cache keeps a layer's latest packets for all its subscribers. The payloads lie in one ring of bytes.
type cache struct {
	entries [window]entry
	ring    []byte
	written int64 // It counts the bytes that were skipped at the ring's end too.
}

type entry struct {
	sequence  int64 // It is never 0 for a packet.
	at        int64
	timestamp uint32
	size      uint16
	marker    bool
}

func (c *cache) has(sequence int64) bool { return c.entries[sequence%window].sequence == sequence }

func (c *cache) put(p *Packet) {
	size, room := int64(len(p.Payload)), int64(len(c.ring))
	if left := room - c.written%room; left < size {
		c.written += left
	}
	copy(c.ring[c.written%room:], p.Payload)
	c.entries[p.Sequence%window] = entry{p.Sequence, c.written, p.Timestamp, uint16(size), p.Marker}
	c.written += size
}

// get appends the payload to p.Payload.
func (c *cache) get(p *Packet) bool {
	e, room := c.entries[p.Sequence%window], int64(len(c.ring))
	if e.sequence != p.Sequence || c.written-e.at > room {
		return false
	}
	p.Timestamp, p.Marker, p.Payload = e.timestamp, e.marker, append(p.Payload, c.ring[e.at%room:][:e.size]...)
	return true
}
