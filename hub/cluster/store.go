package cluster

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// Changes gather for this long, beside the path of delivery.
	batchWindow = 25 * time.Millisecond
	renewEvery  = time.Second
	// Sessions that are on their way here count as a reason for a lease this long.
	arrivalGrace = 2 * time.Second
	willField    = "will"
	// The score of a node that has left a will.
	leaseReleased = 0
)

// store keeps this node's state in Redis. A node has a lease only while it has
// something to lose, so an idle cluster leaves no key.
type store struct {
	node         *node
	client       redis.UniversalClient
	prefix       string // a hash tag, so that a Redis Cluster keeps all keys together
	wake, urgent chan struct{}
	leased       atomic.Bool // the last round has renewed a lease

	turn    sync.Mutex // held for a round
	lease   int64      // as we last set it; -1 for none
	rewrite bool       // the epochs too, in the next round

	mu       sync.Mutex // a leaf
	values   map[string][]byte
	dirty    map[string]struct{}
	epochs   map[string]uint64 // of the sessions that have moved here
	newEpoch map[string]uint64
	arrived  time.Time
	checked  time.Time // the start of the last round that has ended
	failing  bool
	left     bool
}

func newStore(n *node) (*store, error) {
	client, err := newRedisClient(n.config.Redis)
	return &store{
		node: n, client: client, prefix: "{" + n.config.Name + "}:", lease: -1,
		wake: make(chan struct{}, 1), urgent: make(chan struct{}, 1),
		values: map[string][]byte{}, dirty: map[string]struct{}{}, epochs: map[string]uint64{}, newEpoch: map[string]uint64{},
	}, err
}

func (s *store) stateKey(node string) string { return s.prefix + "node:" + node }

func (s *store) run(ctx context.Context, script *redis.Script, args ...any) ([]any, error) {
	config := s.node.config
	return script.Run(ctx, s.client, []string{s.prefix + "leases", s.prefix + "owners", s.prefix + "journals"},
		append([]any{s.prefix, s.node.id, config.Lease.Milliseconds(), config.Retention.Milliseconds()}, args...)...).Slice()
}

func (n *node) Save(key string, value []byte) {
	s := n.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.values[key] = value; value == nil {
		delete(s.values, key)
		delete(s.epochs, key)
	}
	s.dirty[key] = struct{}{}
	signal(s.wake)
}

func (n *node) Own(sessionID string, epoch uint64) {
	s := n.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.newEpoch[sessionID] = epoch; epoch > 0 {
		s.epochs[sessionID], s.arrived = epoch, time.Now()
	}
	signal(s.wake)
}

func (n *node) Claim(ctx context.Context, from string, dead bool, known map[string]uint64) (map[string]uint64, error) {
	s, args := n.store, []any{from, dead}
	for id, epoch := range known {
		args = append(args, id, epoch)
	}
	s.mu.Lock()
	s.arrived = time.Now()
	s.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	if !dead { // it may have saved more than it got to publish
		saved, _ := s.client.HMGet(ctx, s.stateKey(from), slices.Collect(maps.Keys(known))...).Result()
		for _, value := range saved {
			if text, ok := value.(string); ok {
				n.hub.Load([][]byte{[]byte(text)})
			}
		}
	}
	pairs, err := s.run(ctx, claimScript, args...)
	epochs := map[string]uint64{}
	for id, epoch := range namesAndNumbers(pairs) {
		epochs[id] = uint64(epoch)
	}
	if len(epochs) == 0 {
		signal(s.urgent) // the node may have left a will
	}
	return epochs, err
}

func (n *node) Claimed(ctx context.Context, sessionIDs []string) (map[string]uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	owners, err := n.store.client.HMGet(ctx, n.store.prefix+"owners", sessionIDs...).Result()
	epochs := map[string]uint64{}
	for i, owner := range owners {
		text, _ := owner.(string)
		if number, ours := strings.CutSuffix(text, " "+n.id); ours {
			epochs[sessionIDs[i]], _ = strconv.ParseUint(number, 10, 64) // 0 moves nothing
		}
	}
	return epochs, err
}

func namesAndNumbers(pairs []any) map[string]int64 {
	numbers := map[string]int64{}
	for ; len(pairs) >= 2; pairs = pairs[2:] {
		name, _ := pairs[0].(string)
		numbers[name], _ = pairs[1].(int64)
	}
	return numbers
}

func (n *node) Current() bool {
	s := n.store
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Since(s.checked) < renewEvery+3*redisTimeout/2+n.silence/2
}

func (s *store) works() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.failing
}

func (s *store) hasLeft() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.left
}

func (s *store) loop() {
	ctx := s.node.ctx
	for sleep(ctx, batchWindow) {
		wake := s.wake
		if !s.works() {
			wake = nil
		}
		select {
		case <-wake:
		case <-s.urgent:
		case <-time.After(min(renewEvery, s.node.silence/2)):
		case <-ctx.Done():
		}
		_ = s.round(ctx) // it logs a failure
	}
}

// round renews the lease, writes what has changed, and looks at the others' leases.
func (s *store) round(parent context.Context) error {
	s.turn.Lock()
	defer s.turn.Unlock()
	if s.hasLeft() {
		return nil
	}
	started := time.Now()
	ctx, cancel := context.WithTimeout(parent, redisTimeout)
	defer cancel()
	now, leases, err := s.write(ctx)
	s.leased.Store(leases[s.node.id] > 0)
	s.mu.Lock()
	wasFailing := s.failing
	s.checked, s.failing = started, err != nil
	s.mu.Unlock()
	switch log := s.node.log; {
	case err != nil && !wasFailing && parent.Err() == nil:
		log.Warn("Redis unreachable", "problem", err, "cure", "check [redis] url; trying again. Until then a crash would end sessions")
	case err == nil && wasFailing:
		log.Info("connected to Redis")
	}
	s.node.watchLeases(ctx, now, leases)
	return err
}

func (s *store) write(ctx context.Context) (now int64, leases map[string]int64, err error) {
	s.mu.Lock()
	wanted := len(s.values) > 0 || time.Since(s.arrived) < arrivalGrace
	epochs, stale := s.newEpoch, s.failing || s.rewrite
	if s.newEpoch = map[string]uint64{}; stale {
		maps.Copy(epochs, s.epochs)
	}
	s.mu.Unlock()
	args := []any{wanted}
	for id, epoch := range epochs {
		args = append(args, id, epoch)
	}
	result, err := s.run(ctx, renewScript, args...)
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		maps.DeleteFunc(epochs, func(_ string, epoch uint64) bool { return epoch != 0 })
		maps.Copy(s.newEpoch, epochs) // the ends; the rest is written anew anyway
		return 0, nil, err
	}
	now, _ = result[0].(int64)
	before, _ := result[1].(int64)
	leases = namesAndNumbers(result[2:])
	// Redis has lost data, or another node has taken sessions or buried this one.
	tampered := before != s.lease
	if s.lease, s.rewrite = -1, tampered; wanted {
		s.lease = leases[s.node.id]
	}
	if tampered || stale {
		if err := s.checkOwners(ctx); err != nil {
			return 0, nil, err
		}
	}
	pipe := s.client.TxPipeline()
	s.queueValues(ctx, pipe, tampered || stale, wanted)
	s.queueJournals(ctx, pipe, tampered || stale, len(leases) > 0)
	if _, err := pipe.Exec(ctx); err != nil {
		return 0, nil, err
	}
	return now, leases, nil
}

func (s *store) checkOwners(ctx context.Context) error {
	owners, err := s.client.HGetAll(ctx, s.prefix+"owners").Result()
	for id, text := range owners {
		var epoch uint64
		if _, scanErr := fmt.Sscan(text, &epoch); scanErr == nil && !strings.HasSuffix(text, " "+s.node.id) {
			s.node.hub.Taken(id, epoch)
		}
	}
	return err
}

func (s *store) queueValues(ctx context.Context, pipe redis.Pipeliner, all, leased bool) {
	key := s.stateKey(s.node.id)
	s.mu.Lock()
	defer s.mu.Unlock()
	if !leased && len(s.values) > 0 {
		return // they are newer than the decision; the next round takes a lease first
	}
	if all {
		pipe.Del(ctx, key)
		for field := range s.values {
			s.dirty[field] = struct{}{}
		}
	}
	var set []any
	var removed []string
	for field := range s.dirty {
		if value, kept := s.values[field]; kept {
			set = append(set, field, value)
		} else {
			removed = append(removed, field)
		}
	}
	s.dirty = map[string]struct{}{}
	if len(set) > 0 {
		pipe.HSet(ctx, key, set...)
	}
	if len(removed) > 0 {
		pipe.HDel(ctx, key, removed...)
	}
	if leased {
		pipe.PExpire(ctx, key, s.node.config.Retention)
	}
}

// leave writes all that is pending, and then the will in place of the lease.
func (s *store) leave(ctx context.Context, will []byte) error {
	s.turn.Lock()
	s.mu.Lock()
	if s.arrived = (time.Time{}); will == nil {
		clear(s.values)
	} else if len(s.values) == 0 { // journals are kept only while there is a lease
		s.arrived, s.rewrite = time.Now(), true
	}
	s.mu.Unlock()
	s.turn.Unlock()
	err := s.round(ctx)
	s.turn.Lock()
	defer s.turn.Unlock()
	s.mu.Lock()
	s.left = true
	s.mu.Unlock()
	if will == nil {
		return nil // a lease that could not be removed runs out
	}
	if err == nil {
		_, err = s.client.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
			pipe.HSet(ctx, s.stateKey(s.node.id), willField, will)
			pipe.PExpire(ctx, s.stateKey(s.node.id), s.node.config.Retention)
			pipe.ZAdd(ctx, s.prefix+"leases", redis.Z{Score: leaseReleased, Member: s.node.id})
			return nil
		})
	}
	return err
}

func (s *store) read(ctx context.Context, node string) (values [][]byte, will []byte, err error) {
	fields, err := s.client.HGetAll(ctx, s.stateKey(node)).Result()
	for field, value := range fields {
		if field == willField {
			will = []byte(value)
		} else {
			values = append(values, []byte(value))
		}
	}
	return values, will, err
}
