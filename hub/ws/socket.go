package ws

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"sync"
	"syscall"
)

type chunk [16 << 10]byte

// plainSocket is a connection without TLS, made cheap for small frames. It reads through a buffer
// that it borrows only while there is something to read, so an idle link holds none.
type plainSocket struct {
	net.Conn
	raw    syscall.RawConn
	chunks *sync.Pool

	// The reader's.
	tryRead func(fd uintptr) (done bool)
	chunk   *chunk
	unread  []byte
	err     error

	// The writer's.
	tryWrite  func(fd uintptr) (done bool)
	unwritten []byte
}

func newPlainSocket(conn net.Conn, raw syscall.RawConn, chunks *sync.Pool) *plainSocket {
	s := &plainSocket{Conn: conn, raw: raw, chunks: chunks}
	s.tryRead, s.tryWrite = s.readOnce, s.writeOnce // else each call would allocate them
	return s
}

func (s *plainSocket) Read(p []byte) (int, error) {
	if len(s.unread) == 0 && s.err == nil {
		if err := s.raw.Read(s.tryRead); err != nil {
			return 0, err
		}
	}
	n := copy(p, s.unread)
	if s.unread = s.unread[n:]; len(s.unread) == 0 {
		s.release()
	}
	return n, s.err
}

func (s *plainSocket) readOnce(fd uintptr) (done bool) {
	s.chunk = borrow[chunk](s.chunks)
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

func (s *plainSocket) release() {
	if s.chunk != nil {
		s.chunks.Put(s.chunk)
		s.chunk, s.unread = nil, nil
	}
}

// Write leaves to package net what is large, or does not go out at once.
func (s *plainSocket) Write(p []byte) (n int, err error) {
	if s.unwritten = p; len(p) > 0 && len(p) <= len(chunk{}) {
		err = s.raw.Write(s.tryWrite)
	}
	rest := s.unwritten
	if s.unwritten = nil; len(rest) > 0 && err == nil {
		n, err = s.Conn.Write(rest)
	}
	return len(p) - len(rest) + n, err
}

func (s *plainSocket) writeOnce(fd uintptr) (done bool) {
	if n, errno := quickWrite(fd, s.unwritten); errno == 0 { // else the ordinary write waits, or fails too
		s.unwritten = s.unwritten[n:]
	}
	return true
}

// upgrading puts a plainSocket between the connection and gorilla.
type upgrading struct {
	http.ResponseWriter
	chunks *sync.Pool
}

func (u upgrading) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffers, err := http.NewResponseController(u.ResponseWriter).Hijack()
	if plain, ok := conn.(syscall.Conn); ok {
		if raw, err := plain.SyscallConn(); err == nil {
			conn = newPlainSocket(conn, raw, u.chunks)
		}
	}
	return conn, buffers, err
}
