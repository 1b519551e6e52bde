package turnserver

import (
	"bufio"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	"switchboard/internal/gate"
	"switchboard/internal/sendqueue"
	"switchboard/internal/udp"
)

const (
	// A connection must have an allocation this soon. From then on it lasts as long as that.
	allocateTimeout = 10 * time.Second
	// Data for a client that is behind is dropped, and sooner if all of them together are far behind.
	maxBacklog, maxBacklogWhenShort, maxAllBacklogs = 192 << 10, 8 << 10, 32 << 20
	// Replies have this much room beyond the data.
	replyRoom = 16 << 10
)

// stream is a client's connection over TCP or TLS.
type stream struct {
	queue   sendqueue.Queue
	server  *Server
	counted *gate.Conn
	ended   atomic.Bool
}

func (s *Server) acceptStreams() {
	for {
		conn, err := s.config.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // Descriptors have run out, most likely.
			time.Sleep(50 * time.Millisecond)
			continue
		}
		go s.ServeConn(conn)
	}
}

// ServeConn serves a client over TCP or TLS until it has gone, and closes the connection.
func (s *Server) ServeConn(conn net.Conn) {
	st := &stream{server: s, counted: gate.Of(conn), queue: sendqueue.Queue{Conn: s.buffers.Wrap(conn), Shared: &s.backlog}}
	defer st.queue.CloseWhenSent()
	remote, err := netip.ParseAddrPort(conn.RemoteAddr().String())
	_ = conn.SetReadDeadline(time.Now().Add(allocateTimeout))
	if err != nil || !s.addStream(st) { // A Unix socket has no address to tell the client.
		return
	}
	defer s.removeStream(st)
	from := flow{udp.Route{Remote: netip.AddrPortFrom(remote.Addr().Unmap().WithZone(""), remote.Port())}, st}
	if err := st.read(from); errors.Is(err, os.ErrDeadlineExceeded) && !st.ended.Load() {
		s.count(tcpIdle)
	}
	if a := s.allocationOf(from); a != nil {
		a.end()
	}
}

func (s *Server) addStream(st *stream) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.streams[st] = struct{}{}
		s.running.Add(1)
	}
	return !s.closed
}

func (s *Server) removeStream(st *stream) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.streams, st)
	s.running.Done()
}

func (st *stream) read(from flow) error {
	s, reader := st.server, bufio.NewReaderSize(st.queue.Conn, 4<<10)
	for !st.ended.Load() {
		header, err := reader.Peek(channelHeaderSize)
		if err != nil {
			return err
		}
		size := stunHeaderSize + int(binary.BigEndian.Uint16(header[2:]))
		if isChannelData(header) {
			size = padded(size - stunHeaderSize + channelHeaderSize)
		} else if header[0]>>6 != 0 || size%4 != 0 {
			s.count(malformed) // The start of the next frame cannot be known.
			return nil
		}
		if size > maxFrame {
			s.count(tooLarge)
		} else if frame, err := reader.Peek(size); err == nil {
			out := s.borrowOutbox()
			s.receive(out, from, frame)
			s.returnOutbox(out)
		} else {
			return err
		}
		if _, err := reader.Discard(size); err != nil {
			return err
		}
	}
	return nil
}

// admit leaves the connection to the quotas and the lifetime of its allocation.
func (st *stream) admit() {
	_ = st.queue.Conn.SetReadDeadline(time.Time{})
	st.counted.Release()
}

// interrupt ends the connection, after the reply to a request that is being answered.
func (st *stream) interrupt() {
	st.ended.Store(true)
	_ = st.queue.Conn.SetReadDeadline(time.Unix(1, 0))
}

func (st *stream) backlogLimit() int {
	if st.server.backlog.Load() > maxAllBacklogs {
		return maxBacklogWhenShort
	}
	return maxBacklog
}

func (st *stream) sendData(frame []byte) {
	if !st.queue.Send(st.backlogLimit(), frame) {
		st.server.count(tcpBacklog)
	}
}

// sendReply gives up on a client that asks without reading, since it would not ask again for what it misses.
func (st *stream) sendReply(frame []byte) {
	if !st.queue.Send(maxBacklog+replyRoom, frame) {
		st.server.count(tcpBacklog)
		st.interrupt()
	}
}
