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

	"switchboard/internal/clock"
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
	// BufferBytes is how much is kept for a node that does not acknowledge; 64 MiB if zero.
	BufferBytes int
	Log         *slog.Logger
	Clock       clock.Clock // nil for the system's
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
	config  Config
	id      string
	log     *slog.Logger
	clock   clock.Clock
	silence time.Duration // After this long, a peer is unresponsive.
	started time.Time
	hub     mesh.Node
	bus     bus // nil without NATS
	store   store
	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	sender    sender
	receiver  receiver
	committer committer
	calls     calls
	refreshed time.Time // It belongs to refresh.

	mu         sync.Mutex // It is never held while the hub or a service is called.
	peers      map[string]*peer
	peerIDs    []string      // It is replaced, never changed.
	history    stream        // It has all entries with topics, wherever they went.
	ownJournal journalWriter // It copies the history when the node leaves.
	lastSeq    uint64
	secured    uint64
	forgotten  map[string]bool // These nodes had their sessions taken, and have not been heard since.
	health     health
	refreshes  coalescer
}

// New prepares a node. It fails only on wrong settings: a service that is down
// is tried for ever.
func New(config Config) (*Cluster, error) {
	config = config.withDefaults()
	id := newID()
	redis, err := newRedisStore(config, id)
	if err != nil {
		return nil, fmt.Errorf("the Redis URL: %w", err)
	}
	if len(config.NATS.URLs) == 0 {
		return newCluster(config, id, nil, redis), nil
	}
	nats, err := newNATSBus(config, id)
	if err != nil {
		redis.close()
		return nil, err
	}
	return newCluster(config, id, nats, redis), nil
}

func newCluster(config Config, id string, b bus, s store) *Cluster {
	config = config.withDefaults()
	n := &node{
		config: config, id: id, log: config.Log, clock: config.Clock, silence: config.Lease / 5, started: config.Clock.Now(),
		bus: b, store: s, peers: map[string]*peer{}, forgotten: map[string]bool{}, history: newStream(config.BufferBytes),
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.health.committed, n.lastSeq = n.started, 1
	n.sender.init()
	n.receiver.init()
	n.committer.init()
	n.calls.init()
	return &Cluster{n}
}

func (c Config) withDefaults() Config {
	c.Name, c.Log, c.Clock = cmp.Or(c.Name, "switchboard"), logs.OrDiscard(c.Log), clock.OrSystem(c.Clock)
	c.BufferBytes = cmp.Or(c.BufferBytes, defaultBufferBytes)
	c.Lease, c.Retention = cmp.Or(c.Lease, 10*time.Second), cmp.Or(c.Retention, 2*time.Minute)
	return c
}

func newID() string { return strings.ToLower(rand.Text()[:12]) }

// Link is what hub.Config and comet.Config take.
func (c *Cluster) Link() mesh.Cluster { return c.node }

// Ready returns what keeps this node from taking part fully, or nil.
func (c *Cluster) Ready() (err error) {
	n := c.node
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.bus != nil && !n.busWorks(n.silence) {
		err = errors.New("NATS is not reachable")
	}
	if failure := n.health.storeFailure; failure != nil && n.config.redisCure(failure) != "" {
		err = errors.Join(err, errors.New("Redis refuses this node's commands"))
	} else if failure != nil {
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
		n.bus.close()
	}
	n.store.close()
	n.workers.Wait()
}

func (n *node) Self() string { return n.id }

func (n *node) Clock() clock.Clock { return n.clock }

func (n *node) Start(hub mesh.Node) {
	n.hub = hub
	n.Handle(methodGreet, func(context.Context, string, []byte) []byte { return nil })
	n.log.Info("joining the cluster", "node", n.id, "name", n.config.Name)
	if n.bus != nil {
		n.bus.start(n)
		n.workers.Go(n.sendLoop)
	}
	n.workers.Go(n.tickLoop)
	n.workers.Go(n.commitLoop)
	n.awaitCommit(n.ctx)
	n.meetPeers()
}

// meetPeers waits until the nodes that are there have introduced themselves, and reads the others' state.
func (n *node) meetPeers() {
	const least, most = 50 * time.Millisecond, 2 * time.Second
	ctx, cancel := clock.WithTimeout(n.ctx, n.clock, most)
	defer cancel()
	// A node without sessions has no lease, so it is known only once it answers.
	for first := n.bus != nil; (first || n.expectsPeer()) && ctx.Err() == nil; first = false {
		n.announce(packetPresence)
		if !n.sleep(ctx, least) {
			break
		}
	}
	if n.storeWorks() {
		n.discoverJournals()
	}
	n.refreshPeers()
}

func (n *node) Leave(ctx context.Context, snapshot []byte) error {
	err := n.commitLast(ctx, snapshot)
	if err != nil && snapshot != nil {
		return err // The hub may yet hand its sessions over through the bus, and then leave without a snapshot.
	}
	n.mu.Lock()
	n.health.left = true
	works := n.bus != nil && n.busWorks(n.silence)
	n.mu.Unlock()
	if works {
		n.announce(packetGoodbye)
		_ = n.bus.flush(ctx) // If this fails, the others learn of the stop from Redis.
	}
	return nil
}

// spawn runs work in the background, unless the node is closed. The caller holds n.mu.
func (n *node) spawn(work func()) {
	if n.ctx.Err() == nil {
		n.workers.Go(work)
	}
}

func (n *node) since(t time.Time) time.Duration { return n.clock.Now().Sub(t) }

// sleep reports false if ctx has ended, or the node is closed.
func (n *node) sleep(ctx context.Context, d time.Duration) bool {
	clock.Await(ctx, n.clock, d, n.ctx.Done())
	return ctx.Err() == nil && n.ctx.Err() == nil
}

// wait reports whether done was closed before ctx ended, or the node was closed.
func (n *node) wait(ctx context.Context, done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	case <-ctx.Done():
	case <-n.ctx.Done():
	}
	return false
}

func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
