// Package cluster joins hubs into one server: NATS carries what they tell each
// other, and Redis holds what must outlive a node. docs/cluster.md states the
// guarantees.
package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"switchboard/internal/logs"
	"switchboard/internal/mesh"
)

// Config is where a node meets the others.
type Config struct {
	// Name keeps clusters apart that share the services: letters, digits, - and _.
	// "switchboard" if empty.
	Name  string
	NATS  NATS
	Redis Redis
	// Lease is how long a silent node keeps its sessions; 10 s if zero. After a
	// fifth of it, nobody waits for that node any more.
	Lease time.Duration
	// Retention is how long state and history are kept for a resume; 2 minutes if
	// zero. It must exceed the hub's resume window.
	Retention time.Duration
	Log       *slog.Logger
}

// NATS is how to reach the bus.
type NATS struct {
	URLs        []string // none for a node that only restarts through Redis
	Credentials string   // the path of a credentials file
	TLS         *tls.Config
}

// Redis is how to reach the store.
type Redis struct {
	// URL is redis://, rediss:// or unix://, with go-redis's parameters.
	// master_name makes it the address of a Sentinel.
	URL     string
	Cluster bool // the addresses are of a Redis Cluster
	TLS     *tls.Config
}

// Cluster is one node's membership.
type Cluster struct{ node *node }

// node implements mesh.Cluster.
type node struct {
	config    Config
	id        string
	log       *slog.Logger
	silence   time.Duration // after which a peer is unresponsive
	hub       mesh.Node
	bus       *nats.Conn // nil without NATS
	store     *store
	wake      chan struct{} // the sender has work
	hurry     chan struct{} // and somebody waits for it
	ctx       context.Context
	cancel    context.CancelFunc
	workers   sync.WaitGroup
	calls     calls
	started   time.Time
	onceHeard map[string]bool // the receiver's: nodes without Redis that have been reported

	mu         sync.Mutex // a leaf: never held while the hub is called
	peers      map[string]*peer
	peerIDs    []string // replaced, never changed
	toSelf     stream
	lastNumber uint64
	unsettled  int
	buried     map[string]bool // forgotten nodes whose sessions were taken
	busSince   time.Time       // zero while NATS is down
	everDown   bool
	ownEcho    time.Time // when our announcement last came back
}

// New prepares a node. It fails only on wrong settings: a service that is down
// is tried for ever.
func New(config Config) (*Cluster, error) {
	config = config.withDefaults()
	n := &node{
		config: config, started: time.Now(), id: newID(), log: config.Log, silence: config.Lease / 5,
		wake: make(chan struct{}, 1), hurry: make(chan struct{}, 1),
		peers: map[string]*peer{}, buried: map[string]bool{}, onceHeard: map[string]bool{},
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.calls.init()
	var err error
	if n.store, err = newStore(n); err != nil {
		return nil, fmt.Errorf("the Redis URL: %w", err)
	}
	if len(config.NATS.URLs) > 0 {
		if n.bus, err = connect(config, n.id, n.onBusChange); err != nil {
			return nil, errors.Join(err, n.store.client.Close())
		}
	}
	return &Cluster{n}, nil
}

func (c Config) withDefaults() Config {
	c.Name, c.Log = cmp.Or(c.Name, "switchboard"), logs.OrDiscard(c.Log)
	c.Lease, c.Retention = cmp.Or(c.Lease, 10*time.Second), cmp.Or(c.Retention, 2*time.Minute)
	return c
}

func newID() string { return strings.ToLower(rand.Text()[:12]) }

// Link is what hub.Config and comet.Config take.
func (c *Cluster) Link() mesh.Cluster { return c.node }

// Ready returns what keeps this node from taking part fully, or nil.
func (c *Cluster) Ready() (err error) {
	if n := c.node; n.bus != nil && !n.busWorks() {
		err = errors.New("NATS is not reachable")
	}
	if !c.node.store.works() {
		err = errors.Join(err, errors.New("Redis is not reachable"))
	}
	return err
}

// Close disconnects. Call it after the hub's Close; before, it acts as a crash.
func (c *Cluster) Close() {
	n := c.node
	n.mu.Lock()
	n.cancel()
	n.mu.Unlock()
	if n.bus != nil {
		n.bus.Close()
	}
	_ = n.store.client.Close()
	n.workers.Wait()
}

func (n *node) Self() string { return n.id }

func (n *node) Start(hub mesh.Node) {
	n.hub = hub
	n.Handle(serviceGreet, func(context.Context, string, []byte) []byte { return nil })
	n.log.Info("joining the cluster", "node", n.id, "name", n.config.Name)
	if n.bus != nil {
		n.subscribe()
		n.workers.Go(n.sendLoop)
		n.workers.Go(n.tickLoop)
	}
	_ = n.store.round(n.ctx) // it logs a failure, and the loop tries again
	n.workers.Go(n.store.loop)
	n.meetPeers()
}

// meetPeers waits until the nodes that are there have introduced themselves.
func (n *node) meetPeers() {
	if n.bus == nil || !n.bus.IsConnected() {
		return
	}
	const least, most = 50 * time.Millisecond, 2 * time.Second
	ctx, cancel := context.WithTimeout(n.ctx, most)
	defer cancel()
	for sleep(ctx, least) && (!n.busWorks() || n.expectsPeer()) {
		n.announce(packetPresence)
	}
	n.Refresh(ctx)
}

func (n *node) Refresh(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 2*redisTimeout)
	defer cancel()
	var asking sync.WaitGroup
	for _, id := range n.Peers() {
		asking.Go(func() {
			if _, err := n.Call(ctx, id, serviceGreet, nil); err != nil { // the reply follows all else
				n.reload(ctx, id)
			}
		})
	}
	asking.Wait()
}

// reload reads a silent node's saved state, at most once a second: strangers can cause this.
func (n *node) reload(ctx context.Context, id string) {
	n.mu.Lock()
	p := n.peers[id]
	n.mu.Unlock()
	if p == nil || !n.store.works() {
		return
	}
	p.applying.Lock()
	defer p.applying.Unlock()
	if time.Since(p.reloaded) > time.Second {
		values, _, _ := n.store.read(ctx, id) // without them, the copies are all there is
		n.hub.Load(values)
		p.reloaded = time.Now()
	}
}

func (n *node) Leave(ctx context.Context, will []byte) error {
	err := n.store.leave(ctx, will)
	if n.bus != nil && n.bus.IsConnected() {
		n.announce(packetGoodbye)
		_ = n.bus.FlushTimeout(time.Second) // else the others learn of it from Redis
	}
	return err
}

// sleep reports false if ctx has ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
