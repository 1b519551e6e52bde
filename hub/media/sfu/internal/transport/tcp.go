package transport

import (
	"bufio"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/hub/media/sfu/internal/udp"
	"switchboard/internal/clientaddr"
	"switchboard/internal/clock"
)

const (
	// A TCP connection must bring a valid check this soon.
	firstCheckTimeout = 10 * time.Second
	writeTimeout      = 10 * time.Second
	// So many connections may wait for their first check, in all and from one network. The oldest makes room.
	maxPending, maxPendingOfNetwork = 1024, 256

	// Video stops at the first backlog, and everything at the second. The kernel holds sendBuffer more.
	maxVideoBacklog, maxBacklog = 128 << 10, 192 << 10
	sendBuffer                  = 128 << 10
)

// stream is an ICE-TCP connection. Each packet follows its length in two bytes, as in RFC 4571.
type stream struct {
	port    *Port
	conn    *net.TCPConn
	remote  netip.AddrPort
	timer   clock.Timer
	backlog atomic.Int64

	mu             sync.Mutex
	waiting, spare []byte
	writing        bool
	closing        bool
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
		_ = s.conn.SetReadDeadline(time.Unix(1, 0))
		_ = s.conn.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
		s.closeWhenSent()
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
		p.addStream(&stream{port: p, conn: conn.(*net.TCPConn), remote: netip.AddrPortFrom(remote.Addr().Unmap().WithZone(""), remote.Port())})
	}
}

func (p *Port) addStream(s *stream) {
	_ = s.conn.SetWriteBuffer(sendBuffer)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		_ = s.conn.Close()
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
	_ = s.conn.Close()
}

func (s *stream) serve() {
	p, from := s.port, route{Route: udp.Route{Remote: s.remote}, stream: s}
	s.read(from)
	s.timer.Stop()
	s.closeWhenSent()
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.streams.all, s)
	p.streams.removePending(s)
	if on := p.paths[from]; on != nil {
		p.forget(on)
	}
}

func (s *stream) read(from route) {
	p, reader := s.port, bufio.NewReaderSize(s.conn, 4<<10)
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
		b := p.Batch()
		p.receive(b, from, frame[2:size:size])
		p.Flush(b)
		_, _ = reader.Discard(size) // It has been buffered.
	}
}

func (s *stream) send(packet []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing {
		return
	} else if s.backlog.Load() > maxBacklog {
		s.port.Stats.Drop(stats.TCPBacklog)
		return
	}
	s.waiting = append(binary.BigEndian.AppendUint16(s.waiting, uint16(len(packet))), packet...)
	s.backlog.Add(int64(2 + len(packet)))
	if !s.writing {
		s.writing = true
		go s.write()
	}
}

// write runs while something waits.
func (s *stream) write() {
	for frames := s.next(nil); frames != nil; frames = s.next(frames) {
		for rest := frames; len(rest) > 0; {
			_ = s.conn.SetWriteDeadline(time.Now().Add(writeTimeout))
			n, err := s.conn.Write(rest)
			rest = rest[n:]
			if err == nil || (isTimeout(err) && n > 0 && !s.isClosing()) { // A slow client is not a stalled one.
				continue
			} else if isTimeout(err) {
				s.port.Stats.Drop(stats.TCPLimit)
			}
			_ = s.conn.Close()
			break
		}
	}
}

func (s *stream) isClosing() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.closing
}

func (s *stream) next(written []byte) (frames []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if written != nil {
		s.backlog.Add(-int64(len(written)))
		s.spare = written[:0]
	}
	if len(s.waiting) > 0 {
		frames, s.waiting, s.spare = s.waiting, s.spare, nil
		return frames
	}
	s.writing = false
	if s.closing {
		_ = s.conn.Close()
	}
	return nil
}

// closeWhenSent lets a close_notify go out first.
func (s *stream) closeWhenSent() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closing = true
	if !s.writing {
		_ = s.conn.Close()
	}
}
