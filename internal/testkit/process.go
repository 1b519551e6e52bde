package testkit

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"testing"
)

// Process is a program that runs no longer than its test.
type Process struct {
	*exec.Cmd
	Log    *Log
	Exited chan struct{}
	t      testing.TB
}

// Spawn starts cmd, and collects its output.
func Spawn(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{Cmd: cmd, Log: NewLog(t), Exited: make(chan struct{}), t: t}
	cmd.Stdout, cmd.Stderr = p.Log, p.Log
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait()
		close(p.Exited)
	}()
	t.Cleanup(p.Kill)
	return p
}

// Kill ends the process as a crash would, and waits for that.
func (p *Process) Kill() {
	_ = p.Process.Kill()
	<-p.Exited
}

// Signal sends a signal.
func (p *Process) Signal(signal os.Signal) {
	p.t.Helper()
	if err := p.Process.Signal(signal); err != nil {
		p.t.Fatal(err)
	}
}

// FreeAddress returns a loopback address, free for TCP and UDP, for a program that cannot choose its
// own port. The port is below those that the system hands out, so no outgoing
// connection takes it meanwhile.
func FreeAddress() string {
	for {
		address := fmt.Sprint("127.0.0.1:", 10_000+rand.IntN(20_000)) //nolint:gosec // no secret
		if listener, err := net.Listen("tcp", address); err != nil || listener.Close() != nil {
			continue
		}
		if socket, err := net.ListenPacket("udp", address); err == nil && socket.Close() == nil {
			return address
		}
	}
}

// AwaitListener returns once something listens at address.
func AwaitListener(t testing.TB, address string) {
	t.Helper()
	Eventually(t, "a listener at "+address, func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
}
