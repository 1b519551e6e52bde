// Package socket makes a connection cheap for small messages.
package socket

import (
	"io"
	"net"
	"sync"
	"syscall"
)

type chunk [16 << 10]byte

// Buffers are shared by sockets. The zero value is ready.
type Buffers struct{ chunks sync.Pool }

// Socket reads through a buffer that it borrows only while there is something to read, so an
// idle one holds none. One goroutine may read while another writes.
type Socket struct {
	net.Conn
	raw    syscall.RawConn
	chunks *sync.Pool

	// Only the reader uses these.
	tryRead func(fd uintptr) (done bool)
	chunk   *chunk
	unread  []byte
	err     error

	// Only the writer uses these.
	tryWrite  func(fd uintptr) (done bool)
	unwritten []byte
}

// Wrap returns a Socket, or conn itself if that is not a plain socket, as with TLS.
// It takes off a wrapper that only net/http needed.
func (b *Buffers) Wrap(conn net.Conn) net.Conn {
	if wrapper, ok := conn.(interface{ Unwrap() net.Conn }); ok {
		conn = wrapper.Unwrap()
	}
	system, ok := conn.(syscall.Conn)
	if !ok {
		return conn
	}
	raw, err := system.SyscallConn()
	if err != nil {
		return conn
	}
	s := &Socket{Conn: conn, raw: raw, chunks: &b.chunks}
	s.tryRead, s.tryWrite = s.readOnce, s.writeOnce // else each call would allocate them
	return s
}

func (s *Socket) Read(p []byte) (int, error) {
	if len(s.unread) == 0 && s.err == nil {
		if err := s.raw.Read(s.tryRead); err != nil {
			return 0, err
		}
	}
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	if len(s.unread) == 0 {
		s.release()
	}
	return n, s.err
}

func (s *Socket) readOnce(fd uintptr) (done bool) {
	s.chunk, _ = s.chunks.Get().(*chunk)
	if s.chunk == nil {
		s.chunk = new(chunk)
	}
	n, errno := quickRead(fd, s.chunk[:])
	for errno == syscall.EINTR {
		n, errno = quickRead(fd, s.chunk[:])
	}
	switch {
	case errno == syscall.EAGAIN:
		s.release()
		return false
	case errno != 0:
		s.err = errno
	case n == 0:
		s.err = io.EOF
	default:
		s.unread = s.chunk[:n]
	}
	return true
}

func (s *Socket) release() {
	if s.chunk != nil {
		s.chunks.Put(s.chunk)
		s.chunk, s.unread = nil, nil
	}
}

// Write passes large data, and data that does not go out at once, to package net.
func (s *Socket) Write(p []byte) (n int, err error) {
	if len(p) > 0 && len(p) <= len(chunk{}) {
		n = s.WriteNow(p)
	}
	if n == len(p) {
		return n, nil
	}
	more, err := s.Conn.Write(p[n:])
	return n + more, err
}

// WriteVector writes all parts in one system call, which package net makes only for its own connections.
func (s *Socket) WriteVector(vector net.Buffers) error {
	conn := s.Conn
	if wrapper, ok := conn.(interface{ NetConn() net.Conn }); ok {
		conn = wrapper.NetConn()
	}
	_, err := vector.WriteTo(conn)
	return err
}

// WriteNow writes as much as the kernel takes without waiting. It leaves any error to the next Write.
func (s *Socket) WriteNow(p []byte) (n int) {
	s.unwritten = p
	_ = s.raw.Write(s.tryWrite)
	n, s.unwritten = len(p)-len(s.unwritten), nil
	return n
}

func (s *Socket) writeOnce(fd uintptr) (done bool) {
	if n, errno := quickWrite(fd, s.unwritten); errno == 0 { // else the ordinary write waits, or fails too
		s.unwritten = s.unwritten[n:]
	}
	return true
}

// CloseWrite tells the other end that nothing more will come, if conn can do that.
func CloseWrite(conn net.Conn) {
	if s, ok := conn.(*Socket); ok {
		conn = s.Conn
	}
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // The next read or write reports a broken connection.
	}
}
