package gate_test

import (
	"net"
	"path/filepath"
	"testing"

	"switchboard/internal/gate"
	"switchboard/internal/socket"
	. "switchboard/internal/testkit"
)

// On this kind of socket, each system call makes a packet of its own.
func TestCountedConnectionWritesAVectorInOneCall(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	listener := gate.New(gate.Config{}).Listen(Must(net.Listen("unixpacket", path)), false)
	defer listener.Close()
	client := Must(net.Dial("unixpacket", path))
	defer client.Close()
	server := new(socket.Buffers).Wrap(Must(listener.Accept())).(*socket.Socket)
	defer server.Close()
	Must(0, server.WriteVector(net.Buffers{[]byte("one "), []byte("call")}))
	packet := make([]byte, 100)
	HasText(t, string(packet[:Must(client.Read(packet))]), "one call")
}
