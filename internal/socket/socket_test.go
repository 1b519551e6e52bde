package socket_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"switchboard/internal/socket"
)

func connect(t *testing.T) (wrapped net.Conn, plain *net.TCPConn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	near, dialErr := net.Dial("tcp", listener.Addr().String())
	far, acceptErr := listener.Accept()
	if err := errors.Join(dialErr, acceptErr); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { near.Close(); far.Close() })
	return new(socket.Buffers).Wrap(near), far.(*net.TCPConn)
}

func TestBytesOfAnySizeArriveWholeBothWays(t *testing.T) {
	wrapped, plain := connect(t)
	_ = wrapped.(*socket.Socket).Conn.(*net.TCPConn).SetWriteBuffer(32 << 10) // so that writes are cut short
	sent := make([]byte, 4<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() {
		_, _ = io.Copy(plain, plain)
		plain.Close()
	}()
	go func() {
		defer wrapped.(*socket.Socket).Conn.(*net.TCPConn).CloseWrite() //nolint:errcheck // the reader would hang
		sizes := rand.New(rand.NewPCG(1, 0))
		for rest := sent; len(rest) > 0; {
			size := min(sizes.IntN(20<<10), len(rest))
			if n, err := wrapped.Write(rest[:size]); n != size || err != nil {
				t.Errorf("%d of %d bytes written: %v", n, size, err)
				return
			}
			rest = rest[size:]
		}
	}()
	if echo, err := io.ReadAll(wrapped); err != nil || !bytes.Equal(echo, sent) {
		t.Errorf("%d of %d bytes came back: %v", len(echo), len(sent), err)
	}
}

func TestDeadlinesHoldAndCanBeLifted(t *testing.T) {
	wrapped, plain := connect(t)
	_ = wrapped.SetDeadline(time.Unix(1, 0))
	_, readErr := wrapped.Read(make([]byte, 1))
	if n, writeErr := wrapped.Write([]byte("x")); n != 0 || !errors.Is(readErr, os.ErrDeadlineExceeded) || !errors.Is(writeErr, os.ErrDeadlineExceeded) {
		t.Errorf("read: %v; write: %d, %v", readErr, n, writeErr)
	}
	_ = wrapped.SetDeadline(time.Time{})
	_, _ = plain.Write([]byte("late"))
	plain.Close()
	if text, err := io.ReadAll(wrapped); string(text) != "late" || err != nil {
		t.Errorf("%q, %v", text, err)
	}
}

func TestResetIsNoOrderlyEnd(t *testing.T) {
	wrapped, plain := connect(t)
	_ = plain.SetLinger(0)
	plain.Close()
	if _, err := wrapped.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("read: %v", err)
	}
	if n, err := wrapped.Write([]byte("x")); n != 0 || err == nil {
		t.Errorf("write: %d, %v", n, err)
	}
}
