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

// intake reads a socket through a buffer that it borrows only while there is something to read.
// So an idle link holds none, and an offer still comes in one system call.
type intake struct {
	net.Conn
	raw     syscall.RawConn
	chunks  *sync.Pool
	attempt func(fd uintptr) (done bool) // tryRead, bound once

	chunk  *chunk
	unread []byte
	err    error
}

func (in *intake) Read(p []byte) (int, error) {
	if len(in.unread) == 0 && in.err == nil {
		if err := in.raw.Read(in.attempt); err != nil {
			return 0, err
		}
	}
	n := copy(p, in.unread)
	if in.unread = in.unread[n:]; len(in.unread) == 0 {
		in.release()
	}
	return n, in.err
}

func (in *intake) tryRead(fd uintptr) (done bool) {
	in.chunk = borrow[chunk](in.chunks)
	n, err := syscall.Read(int(fd), in.chunk[:])
	for err == syscall.EINTR { //nolint:errorlint // a bare Errno
		n, err = syscall.Read(int(fd), in.chunk[:])
	}
	switch {
	case err == syscall.EAGAIN: //nolint:errorlint // a bare Errno
		in.release()
		return false
	case err != nil:
		in.err = err
	case n == 0:
		in.err = io.EOF
	default:
		in.unread = in.chunk[:n]
	}
	return true
}

func (in *intake) release() {
	if in.chunk != nil {
		in.chunks.Put(in.chunk)
		in.chunk, in.unread = nil, nil
	}
}

// upgrading puts an intake between the socket and gorilla. TLS has a buffer of its own, and gets none.
type upgrading struct {
	http.ResponseWriter
	chunks *sync.Pool
	socket net.Conn
}

func (u *upgrading) Hijack() (_ net.Conn, buffers *bufio.ReadWriter, err error) {
	u.socket, buffers, err = http.NewResponseController(u.ResponseWriter).Hijack()
	if plain, ok := u.socket.(syscall.Conn); ok {
		if raw, err := plain.SyscallConn(); err == nil {
			in := &intake{Conn: u.socket, raw: raw, chunks: u.chunks}
			in.attempt = in.tryRead
			return in, buffers, nil
		}
	}
	return u.socket, buffers, err
}
