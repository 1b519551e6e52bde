package transport

import (
	"bufio"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/internal/clientaddr"
	"switchboard/internal/clock"
	"switchboard/internal/sendqueue"
	"switchboard/internal/udp"
)

const (
	// A TCP connection must bring a valid check this soon.
	firstCheckTimeout = 10 * time.Second
	// So many connections may wait for their first check, in all and from one network. The oldest makes room.
	maxPending, maxPendingOfNetwork = 1024, 256

	// Video stops at the first backlog, and everything at the second. The kernel holds sendBuffer more.
	maxVideoBacklog, maxBacklog = 128 << 10, 192 << 10
	sendBuffer                  = 128 << 10
)

// stream is an ICE-TCP connection. Each packet follows its length in two bytes, as in RFC 4571.
type stream struct {
	sendqueue.Queue
	port   *Port
	remote netip.AddrPort
	timer  clock.Timer
}

// streamSet is guarded by Port.mu.
type streamSet struct {
	all     map[*stream]struct{}
	pending []*stream // The oldest is first.
}

func newStreamSet() streamSet { return streamSet{all: map[*stream]struct{}{}} }

// add returns the stream that has to make room, if any.
func (set *streamSet) add(s *stream) (evicted *stream) {
	network, neighbours := clientaddr.Network(s.remote.Addr()), 0
	for _, other := range slices.Backward(set.pending) {
		if network.Contains(other.remote.Addr()) {
			neighbours++
			evicted = other
		}
	}
	switch {
	case neighbours >= maxPendingOfNetwork:
	case len(set.pending) < maxPending:
		evicted = nil
	case evicted == nil:
		evicted = set.pending[0]
	}
	set.removePending(evicted)
	set.all[s], set.pending = struct{}{}, append(set.pending, s)
	return evicted
}

func (set *streamSet) removePending(s *stream) {
	set.pending = slices.DeleteFunc(set.pending, func(other *stream) bool { return other == s })
}

func (set *streamSet) prove(s *stream) {
	if s.timer.Stop() {
		set.removePending(s)
	}
}

func (set *streamSet) closeAll() {
	for s := range set.all {
		_ = s.Conn.SetReadDeadline(time.Unix(1, 0))
		_ = s.Conn.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
		s.CloseWhenSent()
	}
}

func (p *Port) acceptStreams() {
	for {
		conn, err := p.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // Descriptors have run out, most likely.
			time.Sleep(50 * time.Millisecond)
			continue
		}
		remote := conn.RemoteAddr().(*net.TCPAddr).AddrPort()
		_ = conn.(*net.TCPConn).SetWriteBuffer(sendBuffer)
		s := &stream{port: p, remote: netip.AddrPortFrom(remote.Addr().Unmap().WithZone(""), remote.Port())}
		s.Conn, s.OnStall = p.streamBuffers.Wrap(conn), func() { p.Stats.Drop(stats.TCPLimit) }
		p.addStream(s)
	}
}

func (p *Port) addStream(s *stream) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		_ = s.Conn.Close()
		return
	}
	s.timer = p.Clock.AfterFunc(firstCheckTimeout, func() { s.refuse(stats.TCPIdle) })
	if evicted := p.streams.add(s); evicted != nil {
		evicted.refuse(stats.TCPLimit)
	}
	p.running.Go(s.serve)
}

func (s *stream) refuse(reason stats.Drop) {
	s.port.Stats.Drop(reason)
	_ = s.Conn.Close()
}

func (s *stream) serve() {
	p, from := s.port, route{Route: udp.Route{Remote: s.remote}, link: s}
	s.read(from)
	s.timer.Stop()
	s.CloseWhenSent()
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.streams.all, s)
	p.streams.removePending(s)
	if on := p.paths[from]; on != nil {
		p.forget(on)
	}
}

func (s *stream) read(from route) {
	p, reader := s.port, bufio.NewReaderSize(s.Conn, 4<<10)
	for {
		header, err := reader.Peek(2)
		if err != nil {
			return
		}
		size := 2 + int(binary.BigEndian.Uint16(header))
		if size > 2+MaxPacket {
			p.Stats.Drop(stats.Malformed)
			return
		}
		frame, err := reader.Peek(size)
		if err != nil {
			return
		}
		p.receiveOne(from, frame[2:size:size])
		_, _ = reader.Discard(size) // It has been buffered.
	}
}

// Send implements link.
func (s *stream) Send(packet []byte) {
	if !s.Queue.Send(maxBacklog, []byte{byte(len(packet) >> 8), byte(len(packet))}, packet) {
		s.port.Stats.Drop(stats.TCPBacklog)
	}
}

// IsTCP implements link.
func (*stream) IsTCP() bool { return true }
