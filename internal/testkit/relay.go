package testkit

import (
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// Relay is a network path to a server that a test can break.
type Relay struct {
	URL  string
	Addr string

	mu      sync.Mutex
	paths   map[*path]struct{}
	blocked bool
	muted   bool
	targets []string
	current int
}

type path struct {
	client, server net.Conn
	silent         atomic.Bool
}

// NewRelay forwards connections to a target, a host:port or an http URL. With
// several it is a balancer, and takes the next one that accepts.
func NewRelay(t testing.TB, targets ...string) *Relay {
	return NewRelayAt(t, "127.0.0.1:0", targets...)
}

// NewRelayAt is NewRelay at an address of the test's choice.
func NewRelayAt(t testing.TB, address string, targets ...string) *Relay {
	listener := Must(new(net.ListenConfig).Listen(t.Context(), "tcp", address))
	r := &Relay{Addr: listener.Addr().String(), URL: "http://" + listener.Addr().String(), paths: map[*path]struct{}{}, targets: targets, current: -1}
	t.Cleanup(func() {
		_ = listener.Close()
		r.Block(true)
	})
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go r.forward(client)
		}
	}()
	return r
}

func (r *Relay) dial() (server net.Conn, err error) {
	for range r.targets {
		r.mu.Lock()
		r.current = (r.current + 1) % len(r.targets)
		target := r.targets[r.current]
		r.mu.Unlock()
		server, err = net.Dial("tcp", strings.TrimPrefix(target, "http://"))
		if err == nil {
			break
		}
	}
	return server, err
}

// Target returns where the last connection went.
func (r *Relay) Target() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.targets[r.current]
}

func (r *Relay) forward(client net.Conn) {
	server, err := r.dial()
	if err != nil {
		_ = client.Close()
		return
	}
	p := &path{client: client, server: server}
	r.mu.Lock()
	r.paths[p] = struct{}{}
	p.silent.Store(r.muted)
	if r.blocked {
		p.reset()
	}
	r.mu.Unlock()
	var directions sync.WaitGroup
	directions.Go(func() { p.copy(client, server) })
	p.copy(server, client)
	directions.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.paths, p)
}

func (p *path) copy(to, from net.Conn) {
	defer from.Close()
	for buffer := make([]byte, 16<<10); ; {
		n, err := from.Read(buffer)
		if p.silent.Load() {
			if err != nil {
				return // the other end does not even hear of this
			}
			continue
		}
		if err != nil {
			_ = to.Close()
			return
		}
		_, _ = to.Write(buffer[:n])
	}
}

func (p *path) reset() {
	_, _ = p.client.(*net.TCPConn).SetLinger(0), p.server.(*net.TCPConn).SetLinger(0)
	_, _ = p.client.Close(), p.server.Close()
}

func (r *Relay) each(do func(*path)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for p := range r.paths {
		do(p)
	}
}

// Cut resets the open connections.
func (r *Relay) Cut() { r.each((*path).reset) }

// Silence makes the open connections swallow everything, as a network does that a phone has left.
func (r *Relay) Silence() { r.each(func(p *path) { p.silent.Store(true) }) }

// HangUp closes the open connections in good order, as a proxy does that has timed out.
func (r *Relay) HangUp() {
	r.each(func(p *path) { _, _ = p.client.Close(), p.server.Close() })
}

// Block cuts the open connections and all new ones, or lets new ones pass again.
func (r *Relay) Block(blocked bool) {
	r.mu.Lock()
	r.blocked = blocked
	r.mu.Unlock()
	if blocked {
		r.Cut()
	}
}

// Mute silences the open connections and all new ones. Ending that cuts them, because they have lost data.
func (r *Relay) Mute(muted bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.muted = muted
	for p := range r.paths {
		if muted {
			p.silent.Store(true)
		} else if p.silent.Load() {
			p.reset()
		}
	}
}

// Open is the number of connections that it carries.
func (r *Relay) Open() (count int) {
	r.each(func(*path) { count++ })
	return count
}
