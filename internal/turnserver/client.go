package turnserver

import (
	"encoding/binary"
	"net/netip"

	"github.com/pion/stun/v4"

	"switchboard/internal/panics"
	"switchboard/internal/udp"
)

// flow names a client's datagrams, or its TCP connection.
type flow struct {
	udp.Route
	stream *stream
}

// client is a flow, with the way back.
type client struct {
	flow
	destination *udp.Destination // nil for a stream
}

func (s *Server) clientOf(from flow) client {
	if from.stream != nil {
		return client{flow: from}
	}
	return client{from, s.sockets[0].Destination(from.Route)}
}

// outbox gathers what one goroutine sends, and is that goroutine's scratch space.
type outbox struct {
	server             *Server
	loop               *loop // It is nil if the outbox is borrowed.
	toClients, toPeers *udp.Writer
	message            stun.Message
	peer               stun.XORMappedAddress
	frame              [udp.MaxSize]byte
	packets, bytes     int
}

func (s *Server) newOutbox(sockets []*udp.Socket) *outbox {
	out := &outbox{server: s}
	if len(sockets) > 0 {
		out.toClients = sockets[0].NewWriter()
	}
	return out
}

func (s *Server) borrowOutbox() *outbox { return s.outboxes.Get().(*outbox) }

func (s *Server) returnOutbox(out *outbox) {
	out.flush()
	s.outboxes.Put(out)
}

// room returns empty room for the next frame to a client.
func (out *outbox) room(to client) []byte {
	if to.stream != nil {
		return out.frame[:0]
	}
	return out.toClients.Buffer()
}

// sendData takes a frame that was built in the last room.
func (out *outbox) sendData(to client, frame []byte) {
	if to.stream != nil {
		to.stream.sendData(appendPadding(frame))
	} else {
		out.toClients.Queue(frame, to.destination)
	}
}

func (out *outbox) sendReply(to client, reply []byte) {
	if to.stream != nil {
		to.stream.sendReply(reply)
	} else {
		out.toClients.Queue(append(out.toClients.Buffer(), reply...), to.destination)
	}
}

func (out *outbox) sendToPeer(from *udp.Socket, to *udp.Destination, payload []byte) {
	if out.toPeers == nil {
		out.toPeers = from.NewWriter()
	}
	out.toPeers.Use(from)
	out.toPeers.Queue(append(out.toPeers.Buffer(), payload...), to)
}

func (out *outbox) countRelayed(payload []byte) {
	out.packets++
	out.bytes += len(payload)
}

func (out *outbox) flush() {
	c := &out.server.counters
	for _, writer := range [...]*udp.Writer{out.toPeers, out.toClients} {
		if writer != nil {
			for range writer.Flush() {
				out.server.count(sendFailed)
			}
		}
	}
	if out.packets > 0 {
		c.packets.Add(uint64(out.packets))
		c.bytes.Add(uint64(out.bytes))
		out.packets, out.bytes = 0, 0
	}
}

// receive takes one frame from a client.
func (s *Server) receive(out *outbox, from flow, frame []byte) {
	defer panics.Recover(s.log, "a TURN packet", nil)
	m := &out.message
	switch {
	case len(frame) < channelHeaderSize:
		s.count(malformed)
	case len(frame) > maxFrame:
		s.count(tooLarge)
	case isChannelData(frame):
		s.receiveChannelData(out, from, frame)
	case decode(m, frame) != nil:
		s.count(malformed)
	case m.Type.Class == stun.ClassRequest:
		s.receiveRequest(out, from, m)
	case m.Type == stun.NewType(stun.MethodSend, stun.ClassIndication):
		s.receiveSend(out, from, m)
	case m.Type != stun.NewType(stun.MethodBinding, stun.ClassIndication): // That is a keepalive.
		s.count(malformed)
	}
}

func decode(m *stun.Message, frame []byte) error {
	m.Raw = frame
	return m.Decode()
}

func (s *Server) receiveChannelData(out *outbox, from flow, frame []byte) {
	end := channelHeaderSize + int(binary.BigEndian.Uint16(frame[2:]))
	if end > len(frame) {
		s.count(malformed)
	} else if a := s.allocationOf(from); a == nil {
		s.count(noAllocation)
	} else if to := a.peerOfChannel(binary.BigEndian.Uint16(frame)); to == nil {
		s.count(noPermission)
	} else {
		to.relay(out, frame[channelHeaderSize:end:end])
	}
}

// receiveSend is as hot as channels are, since Firefox binds none.
func (s *Server) receiveSend(out *outbox, from flow, m *stun.Message) {
	payload, err := m.Get(stun.AttrData)
	out.peer.IP = out.peer.IP[:cap(out.peer.IP)]
	if err != nil || out.peer.GetFromAs(m, stun.AttrXORPeerAddress) != nil {
		s.count(malformed)
	} else if a := s.allocationOf(from); a == nil {
		s.count(noAllocation)
	} else if to := a.permittedPeer(netip.AddrPortFrom(addressOf(out.peer.IP), uint16(out.peer.Port))); to == nil {
		s.count(noPermission)
	} else {
		to.relay(out, payload[:len(payload):len(payload)])
	}
}
