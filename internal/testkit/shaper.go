package testkit

import (
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"
)

// Shape is what a link does to the packets in one direction.
type Shape struct {
	Delay time.Duration
	Loss  float64
	// Rate is in bits per second, and 0 for no limit. Packets wait for the link for at most Queue.
	Rate  int
	Queue time.Duration
}

// Shaper is one client's link. It relays UDP from ports of a loopback address of its own to the same ports of 127.0.0.1.
type Shaper struct {
	Up, Down *Lane
	host     netip.Addr
	t        testing.TB
	running  sync.WaitGroup

	mu      sync.Mutex
	sockets []*net.UDPConn
}

// Lane is one direction of a Shaper.
type Lane struct {
	waiting chan delayed

	mu        sync.Mutex
	shape     Shape
	busyUntil time.Time
	random    *rand.Rand
}

type delayed struct {
	at   time.Time
	send func()
}

// NewShaper relays nothing until Open.
func NewShaper(t testing.TB, host string) *Shaper {
	s := &Shaper{host: netip.MustParseAddr(host), t: t, Up: newLane(1), Down: newLane(2)}
	t.Cleanup(func() {
		s.mu.Lock()
		for _, socket := range s.sockets {
			_ = socket.Close()
		}
		s.sockets = nil
		s.mu.Unlock()
		s.running.Wait()
		close(s.Up.waiting)
		close(s.Down.waiting)
	})
	return s
}

func newLane(seed uint64) *Lane {
	l := &Lane{waiting: make(chan delayed, 1<<16), random: rand.New(rand.NewPCG(seed, 0))} //nolint:gosec // It is to be repeatable.
	go func() {
		for packet := range l.waiting {
			time.Sleep(time.Until(packet.at))
			packet.send()
		}
	}()
	return l
}

// Set applies to the packets from now on.
func (l *Lane) Set(shape Shape) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.shape = shape
}

func (l *Lane) carry(size int, send func()) {
	const headers = 28
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if l.busyUntil.Before(now) {
		l.busyUntil = now
	}
	if l.shape.Rate > 0 {
		done := l.busyUntil.Add(time.Duration(8*(size+headers)) * time.Second / time.Duration(l.shape.Rate))
		if done.Sub(now) > l.shape.Queue {
			return
		}
		l.busyUntil = done
	}
	if l.random.Float64() >= l.shape.Loss {
		l.waiting <- delayed{l.busyUntil.Add(l.shape.Delay), send}
	}
}

// Open relays a range of ports.
func (s *Shaper) Open(first, last uint16) {
	for port := first; port <= last; port++ {
		front, backs := Must(net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(s.host, port)))), map[netip.AddrPort]*net.UDPConn{}
		s.serve(front, true, func(packet []byte, client netip.AddrPort) {
			back := backs[client]
			if back == nil {
				back = Must(net.DialUDP("udp", nil, &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: int(port)}))
				backs[client] = back
				s.serve(back, false, func(packet []byte, _ netip.AddrPort) {
					s.Down.carry(len(packet), func() { _, _ = front.WriteToUDPAddrPort(packet, client) })
				})
			}
			s.Up.carry(len(packet), func() { _, _ = back.Write(packet) })
		})
	}
}

func (s *Shaper) serve(socket *net.UDPConn, isFront bool, handle func([]byte, netip.AddrPort)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !isFront && s.sockets == nil { // The test is over.
		_ = socket.Close()
		return
	}
	_ = socket.SetReadBuffer(1 << 20)
	s.sockets = append(s.sockets, socket)
	s.running.Go(func() {
		for {
			packet := make([]byte, 1600)
			n, from, err := socket.ReadFromUDPAddrPort(packet)
			if err != nil {
				return
			}
			handle(packet[:n], from)
		}
	})
}
