package transport

import (
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
	"github.com/pion/stun/v4"

	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/internal/udp"
)

// Batch gathers what one goroutine sends, for one system call, and is that goroutine's scratch space.
type Batch struct {
	// Now is when the work began.
	Now time.Time

	writer *udp.Writer
	stats  *stats.Counters

	received, sent rtp.Header
	control        rtcp.Header
	request, reply stun.Message
	scratch        [MaxPacket]byte

	packetsIn, bytesIn, packetsOut, bytesOut int
}

func (p *Port) newBatch(socket *udp.Socket) *Batch {
	return &Batch{writer: socket.NewWriter(), stats: p.Stats}
}

// Batch lends one to a goroutine that has none. It must be given back with Flush.
func (p *Port) Batch() *Batch {
	b := p.batches.Get().(*Batch)
	b.Now = p.Clock.Now()
	return b
}

// Flush sends what a lent batch holds, and takes it back.
func (p *Port) Flush(b *Batch) {
	b.flush()
	p.batches.Put(b)
}

// Buffer returns empty room to build the next packet in.
func (b *Batch) Buffer() []byte { return b.writer.Buffer() }

// Scratch returns empty room for one payload, which is not sent.
func (b *Batch) Scratch() []byte { return b.scratch[:0] }

// send takes a packet that was built in the last Buffer.
func (b *Batch) send(on *path, packet []byte) {
	b.packetsOut++
	b.bytesOut += len(packet)
	if on.link != nil {
		on.link.Send(packet)
	} else {
		b.writer.Queue(packet, on.destination)
	}
}

func (b *Batch) sendCopy(on *path, packet []byte) { b.send(on, append(b.Buffer(), packet...)) }

func (b *Batch) flush() {
	for range b.writer.Flush() {
		b.stats.Drop(stats.SendFailed)
	}
	if b.packetsIn > 0 {
		b.stats.PacketsIn.Add(uint64(b.packetsIn))
		b.stats.BytesIn.Add(uint64(b.bytesIn))
	}
	if b.packetsOut > 0 {
		b.stats.PacketsOut.Add(uint64(b.packetsOut))
		b.stats.BytesOut.Add(uint64(b.bytesOut))
	}
	b.packetsIn, b.bytesIn, b.packetsOut, b.bytesOut = 0, 0, 0, 0
}
