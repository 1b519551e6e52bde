// Package udp reads and writes datagrams in batches, without allocating. On a wildcard
// socket it replies from the address that was asked, or a client would not know the reply.
package udp

import (
	"context"
	"io"
	"net"
	"net/netip"
	"sync"
	"syscall"
)

const (
	// MaxSize is the room for one datagram. A longer one is cut.
	MaxSize = 1600
	// BufferSize is what each socket asks of the kernel in each direction.
	BufferSize = 4 << 20

	readBatch, writeBatch = 32, 64
)

// Route is the two ends of a flow. Local is the zero address unless the socket has several.
type Route struct {
	Remote netip.AddrPort
	Local  netip.Addr
}

// Datagram is valid until the function that was given it returns.
type Datagram struct {
	Route
	Data []byte
}

// Socket is one of those that share a port.
type Socket struct {
	conn *net.UDPConn
	raw  syscall.RawConn
	ipv6 bool
	// A Group can put another descriptor in conn's place.
	closer  io.Closer
	onClose func()
}

// Listen opens up to count sockets on one port. The kernel gives each flow to one of them.
func Listen(ctx context.Context, network string, address netip.AddrPort, count int) ([]*Socket, error) {
	var sockets []*Socket
	for range min(count, maxSockets) {
		s, err := listenShared(ctx, network, address)
		if err != nil {
			for _, s := range sockets {
				s.Close()
			}
			return nil, err
		}
		sockets = append(sockets, s)
	}
	return sockets, nil
}

func listenShared(ctx context.Context, network string, address netip.AddrPort) (*Socket, error) {
	s, err := listen(ctx, network, address, func(s *Socket, raw syscall.RawConn) error { return s.share(raw, address.Addr().IsUnspecified()) })
	if err == nil {
		_, _ = s.conn.SetReadBuffer(BufferSize), s.conn.SetWriteBuffer(BufferSize) // ReadBuffer shows what was granted.
	}
	return s, err
}

// ListenAlone opens a socket that has its port to itself, and that cannot broadcast.
func ListenAlone(ctx context.Context, network string, address netip.AddrPort) (*Socket, error) {
	return listen(ctx, network, address, func(_ *Socket, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_BROADCAST, 0) })
	})
}

func listen(ctx context.Context, network string, address netip.AddrPort, configure func(*Socket, syscall.RawConn) error) (*Socket, error) {
	s := new(Socket)
	config := net.ListenConfig{Control: func(family, _ string, raw syscall.RawConn) error {
		s.ipv6 = family == "udp6"
		return configure(s, raw)
	}}
	conn, err := config.ListenPacket(ctx, network, address.String())
	if err != nil {
		return nil, err
	}
	s.conn, s.closer = conn.(*net.UDPConn), conn
	s.raw, _ = s.conn.SyscallConn() // It fails only for a nil connection.
	return s, nil
}

// Buffers are shared by sockets, which borrow one only while they have something to read. The zero value is ready.
type Buffers struct{ readers sync.Pool }

// Close ends Serve.
func (s *Socket) Close() {
	_ = s.closer.Close()
	if s.onClose != nil {
		s.onClose()
	}
}

// Writer gathers datagrams for one system call. It is not safe for concurrent use.
type Writer struct {
	socket *Socket
	arena  []byte
	used   int
	queued int
	failed int
	messages
}

// NewWriter returns an empty Writer.
func (s *Socket) NewWriter() *Writer {
	w := &Writer{socket: s, arena: make([]byte, 32*MaxSize)}
	w.prepare()
	return w
}

// Use makes the next datagrams leave by another socket.
func (w *Writer) Use(s *Socket) {
	if s != w.socket {
		w.send()
		w.socket = s
	}
}

// Buffer returns empty room for the next datagram.
func (w *Writer) Buffer() []byte {
	if w.queued == writeBatch || len(w.arena)-w.used < MaxSize {
		w.send()
	}
	return w.arena[w.used : w.used : w.used+MaxSize]
}

// Queue takes the datagram that was appended to the last Buffer.
func (w *Writer) Queue(datagram []byte, to *Destination) {
	w.set(w.queued, datagram, to)
	w.queued++
	w.used += (len(datagram) + 63) &^ 63
}

// Flush sends what is queued. It returns how many datagrams the kernel has refused since the last Flush.
func (w *Writer) Flush() (failed int) {
	w.send()
	failed, w.failed = w.failed, 0
	return failed
}

func (w *Writer) send() {
	if w.queued > 0 {
		w.write()
		w.queued, w.used = 0, 0
	}
}
