// Package gate bounds what strangers can hold by connecting: the number of connections, and the memory
// of those for whose client the server waits. Those make room for newcomers, so that nobody can lock the others out.
package gate

import (
	"cmp"
	"log/slog"
	"net"
	"net/netip"
	"sync"

	"switchboard/internal/clientaddr"
	"switchboard/internal/fair"
	"switchboard/internal/logs"
)

// DefaultConnections applies unless the file limit is lower.
const DefaultConnections = 100_000

const defaultPerAddress, defaultWaitingBytes = 2000, 192 << 20

// What a connection is taken to cost: its goroutine and buffers, those of a response under way, and so much for each byte of a handshake or header.
const (
	plainWeight, secureWeight = 24 << 10, 64 << 10
	responseWeight            = 64 << 10
	weightOfByte              = 4
)

// Config has the limits. A zero stands for the default.
type Config struct {
	Connections, PerAddress int
	WaitingBytes            int
	// IsProxy reports the addresses that stand for many clients, and so have no limit of their own.
	IsProxy func(netip.Addr) bool
	Log     *slog.Logger
}

// Gate counts the connections of all its listeners together.
type Gate struct {
	config Config

	mu      sync.Mutex
	waiting fair.Queue[*Conn]
	held    map[netip.Prefix]int
	status  Status
	doomed  []doom // They are closed when the lock is free.
}

// Status is how a Gate is doing. Refused and Evicted count from the start.
type Status struct {
	Open    int    `json:"open"`
	Waiting int    `json:"waiting"`
	Refused uint64 `json:"refused"`
	Evicted uint64 `json:"evicted"`
}

// New returns a Gate without listeners.
func New(config Config) *Gate {
	config.Connections, config.PerAddress = cmp.Or(config.Connections, DefaultConnections), cmp.Or(config.PerAddress, defaultPerAddress)
	config.WaitingBytes, config.Log = cmp.Or(config.WaitingBytes, defaultWaitingBytes), logs.OrDiscard(config.Log)
	return &Gate{config: config, held: map[netip.Prefix]int{}}
}

// Status returns the current one.
func (g *Gate) Status() Status {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.status.Waiting = g.waiting.Len()
	return g.status
}

// Listen returns a listener whose connections are each a *Conn. secure says that TLS will run over them.
func (g *Gate) Listen(l net.Listener, secure bool) net.Listener {
	if secure {
		return listener{l, g, secureWeight}
	}
	return listener{l, g, plainWeight}
}

type listener struct {
	net.Listener
	gate   *Gate
	weight int
}

func (l listener) Accept() (net.Conn, error) {
	for {
		accepted, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		c := &Conn{systemConn: accepted.(systemConn), gate: l.gate, baseWeight: l.weight}
		if remote, ok := accepted.RemoteAddr().(*net.TCPAddr); ok { // A Unix socket is a proxy's.
			address := remote.AddrPort().Addr().Unmap().WithZone("")
			c.network, c.hasLimit = clientaddr.Network(address), l.gate.config.IsProxy == nil || !l.gate.config.IsProxy(address)
		}
		l.gate.change(func() { l.gate.admit(c) })
		if c.admitted {
			return c, nil
		}
	}
}

// limit is one of the three, as the log describes it.
type limit struct{ problem, cure string }

var (
	addressLimit = limit{"an address has all the connections that it may have",
		"if many people share that address, raise [limits] connectionsperaddress; if it is your proxy, add it to [app] trustedproxies"}
	totalLimit  = limit{"the server has all the connections that it may have", "raise [limits] connections, and the limit on open files with it"}
	memoryLimit = limit{"idle and slow connections have used up their memory, so the oldest are closed", "if they are your users', raise [limits] idlememory"}
)

// change runs f under the lock, and then closes the connections that have to go.
func (g *Gate) change(f func()) {
	g.mu.Lock()
	f()
	for g.waiting.Weight() > g.config.WaitingBytes {
		g.evict(g.waiting.Victim().Item, memoryLimit)
	}
	doomed := g.doomed
	g.doomed = nil
	g.mu.Unlock()
	for _, d := range doomed {
		_ = d.conn.systemConn.Close()
		g.config.Log.Warn(d.problem, "address", d.conn.network.Addr(), "cure", d.cure)
	}
}

type doom struct {
	conn *Conn
	limit
}

// admit needs g.mu, as does all that follows.
func (g *Gate) admit(c *Conn) {
	var victim *fair.Place[*Conn]
	var reached limit
	if c.hasLimit && g.held[c.network] >= g.config.PerAddress {
		victim, _ = g.waiting.Oldest(c.network)
		reached = addressLimit
	} else if g.status.Open >= g.config.Connections {
		victim, reached = g.waiting.Victim(), totalLimit
	}
	if victim != nil {
		g.evict(victim.Item, reached)
	} else if reached != (limit{}) {
		g.status.Refused++
		g.doomed = append(g.doomed, doom{c, reached})
		return
	}
	c.admitted, c.isOpen, c.isHeld = true, true, true
	g.status.Open++
	g.held[c.network]++
	c.set(forHead, true)
}

func (g *Gate) evict(c *Conn, reached limit) {
	g.status.Evicted++
	g.remove(c)
	g.doomed = append(g.doomed, doom{c, reached})
}

// release stops counting a connection for its address, and waiting for it.
func (g *Gate) release(c *Conn) {
	if !c.isHeld {
		return
	}
	c.isHeld = false
	c.waitsFor.Store(0)
	g.waiting.Remove(c.place)
	if g.held[c.network]--; g.held[c.network] == 0 {
		delete(g.held, c.network)
	}
}

func (g *Gate) remove(c *Conn) {
	g.release(c)
	if c.isOpen {
		c.isOpen = false
		g.status.Open--
	}
}
