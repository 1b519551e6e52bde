package cluster

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/redis/go-redis/v9"

	"switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
)

func expectEqual(t *testing.T, what string, got, want any) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmp.AllowUnexported(commitResult{}, owner{}, claimed{}, batch{})); diff != "" {
		t.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}

func openRedisStore(t *testing.T, addr, id string) *redisStore {
	s := testkit.Must(newRedisStore(Config{Redis: Redis{URL: "redis://" + addr}}.withDefaults(), id))
	t.Cleanup(s.close)
	return s
}

func TestStoreContract(t *testing.T) {
	t.Run("memory", func(t *testing.T) {
		server, link := newMemoryRedis(), newSimNetwork(t.Context(), 1).newLink(0)
		open := func(id string) store { return server.newStore(Config{}.withDefaults(), id, link) }
		checkStoreContract(t, open, func() { link.impair(linkState{silent: 1}) })
	})
	t.Run("Redis", func(t *testing.T) {
		relay := testkit.NewRelay(t, services.Redis(t, "").Addr)
		checkStoreContract(t, func(id string) store { return openRedisStore(t, relay.Addr, id) }, relay.Silence)
	})
}

func checkStoreContract(t *testing.T, open func(id string) store, silence func()) {
	ctx, a, b := t.Context(), open("a"), open("b")
	state := map[string][]byte{"s1": []byte("one"), "s2": []byte("two")}
	batches := []batch{{3, []byte("first")}, {5, []byte("second")}}

	t.Log("A commit takes a lease, and others can read what it wrote.")
	first := testkit.Must(a.commit(ctx, &commit{
		expected: expectation{lease: noLease}, lease: renewLease, values: state, journals: []journalChange{{to: "b", batches: batches}},
	}))
	expectEqual(t, "leases", first.leases, map[string]int64{"a": first.now + 10_000})
	expectEqual(t, "state", testkit.Must(b.readState(ctx, "a")), state)
	expectEqual(t, "journals", testkit.Must(b.readJournals(ctx, "a", map[string]uint64{"b": 3})), map[string][]batch{"b": batches[1:]})

	t.Log("A node with a valid lease is not removed.")
	expectEqual(t, "error", b.remove(ctx, "a"), nil)
	expectEqual(t, "state", testkit.Must(b.readState(ctx, "a")), state)

	t.Log("A claim has one winner, and the old node's next commit is a conflict.")
	epochs := map[string]uint64{"s1": 0}
	expectEqual(t, "claim", testkit.Must(b.claim(ctx, "a", false, epochs)), map[string]claimed{"s1": {2, []byte("one")}})
	expectEqual(t, "rival claim", testkit.Must(open("c").claim(ctx, "a", false, epochs)), map[string]claimed{})
	refused := testkit.Must(a.commit(ctx, &commit{expected: expectation{lease: first.leases["a"]}, lease: renewLease, values: state}))
	expectEqual(t, "conflict", refused.conflict, true)
	expectEqual(t, "owners", refused.owners, map[string]owner{"s1": {"b", 2}})
	expectEqual(t, "state", testkit.Must(b.readState(ctx, "a")), map[string][]byte{"s2": []byte("two")})

	t.Log("A node that has released its lease is claimed only as a dead one, and can be removed.")
	released := testkit.Must(a.commit(ctx, &commit{expected: expectation{lease: refused.leases["a"]}, lease: releaseLease}))
	expectEqual(t, "lease", released.leases["a"], int64(releasedLease))
	epochs = map[string]uint64{"s2": 0}
	expectEqual(t, "claim", testkit.Must(b.claim(ctx, "a", false, epochs)), map[string]claimed{})
	expectEqual(t, "claim", testkit.Must(b.claim(ctx, "a", true, epochs)), map[string]claimed{"s2": {2, []byte("two")}})
	expectEqual(t, "error", b.remove(ctx, "a"), nil)
	expectEqual(t, "state", testkit.Must(b.readState(ctx, "a")), map[string][]byte{})

	t.Log("A call to a silent server ends with its context, which has no deadline.")
	silence()
	ctx, cancel := context.WithCancel(ctx)
	defer time.AfterFunc(50*time.Millisecond, cancel).Stop()
	start := time.Now()
	if _, err := a.readState(ctx, "a"); err == nil || time.Since(start) > 2*time.Second {
		t.Errorf("the call ended after %v with %v", time.Since(start), err)
	}
}

// TestMemoryStoreMatchesRedis compares every result, and all keys, after each of many random operations.
func TestMemoryStoreMatchesRedis(t *testing.T) {
	addr := services.Redis(t, "").Addr
	client := redis.NewClient(&redis.Options{Addr: addr})
	defer client.Close()
	link := newSimNetwork(t.Context(), 1).newLink(0)
	for seed := range uint64(8) {
		testkit.Must(client.FlushAll(t.Context()).Result())
		c := &storeComparison{t: t, random: rand.New(rand.NewPCG(seed, 0)), client: client, memory: newMemoryRedis()}
		c.memory.now = func() int64 { return c.now }
		stores := map[string][2]store{}
		for _, id := range comparedNodes {
			stores[id] = [2]store{openRedisStore(t, addr, id), c.memory.newStore(Config{Lease: time.Hour, Retention: time.Hour}, id, link)}
			stores[id][0].(*redisStore).config.Lease = time.Hour
		}
		for step := range 150 {
			id := c.pick(comparedNodes)
			what := fmt.Sprintf("seed %d, step %d, node %s", seed, step, id)
			c.step(what, id, stores[id][0], stores[id][1])
			c.compareKeys(what)
		}
	}
}

var (
	comparedNodes    = []string{"a", "b", "c"}
	comparedSessions = []string{"s1", "s2", "s3"}
)

const comparedPrefix = "{switchboard}:"

type storeComparison struct {
	t      *testing.T
	random *rand.Rand
	client *redis.Client
	memory *memoryRedis
	now    int64 // The stand-in's clock follows that of Redis.
}

func (c *storeComparison) pick(list []string) string { return list[c.random.IntN(len(list))] }

func (c *storeComparison) oneIn(n int) bool { return c.random.IntN(n) == 0 }

func (c *storeComparison) step(what, id string, actual, standIn store) {
	ctx, other := c.t.Context(), c.pick(comparedNodes)
	lease := c.memory.snapshot().leaseOf(id)
	switch c.random.IntN(12) {
	default:
		change := c.randomCommit(lease)
		want := testkit.Must(actual.commit(ctx, change))
		c.now = want.now
		expectEqual(c.t, fmt.Sprintf("%s: commit %+v", what, change), testkit.Must(standIn.commit(ctx, change)), want)
	case 0, 1:
		dead, epochs := c.oneIn(2), c.randomEpochs()
		want := testkit.Must(actual.claim(ctx, other, dead, epochs))
		c.now = time.Now().UnixMilli()
		if renewed := int64(c.client.ZScore(ctx, comparedPrefix+"leases", id).Val()); renewed > max(lease, 0) {
			c.now = renewed - time.Hour.Milliseconds()
		}
		expectEqual(c.t, what+": claim", testkit.Must(standIn.claim(ctx, other, dead, epochs)), want)
	case 2:
		after := map[string]uint64{c.pick(comparedNodes): c.random.Uint64N(10)}
		expectEqual(c.t, what+": origins", testkit.Must(standIn.journalOrigins(ctx)), testkit.Must(actual.journalOrigins(ctx)))
		expectEqual(c.t, what+": journals", testkit.Must(standIn.readJournals(ctx, other, after)), testkit.Must(actual.readJournals(ctx, other, after)))
		expectEqual(c.t, what+": state", testkit.Must(standIn.readState(ctx, other)), testkit.Must(actual.readState(ctx, other)))
	case 3:
		expectEqual(c.t, what+": remove", standIn.remove(ctx, other), actual.remove(ctx, other))
	case 4:
		name := c.pick(append(c.memory.names(), "leases"))
		c.memory.evict(name)
		c.client.Del(ctx, comparedPrefix+name)
	case 5:
		if lease > 0 {
			const longAgo = 1000
			c.memory.edit(func(keys redisKeys, _ int64) { keys.setLease(id, longAgo) })
			c.client.ZAdd(ctx, comparedPrefix+"leases", redis.Z{Score: longAgo, Member: id})
		}
	}
}

func (c *storeComparison) randomEpochs() map[string]uint64 {
	epochs := map[string]uint64{}
	for range c.random.IntN(3) {
		epochs[c.pick(comparedSessions)] = c.random.Uint64N(6)
	}
	return epochs
}

func (c *storeComparison) randomCommit(lease int64) *commit {
	change := &commit{
		expected: expectation{lease: lease, hasState: c.oneIn(4)}, lease: renewLease, replace: c.oneIn(6),
		values: map[string][]byte{}, epochs: c.randomEpochs(),
	}
	if c.oneIn(10) {
		change.expected.lease++
	}
	if c.oneIn(5) {
		change.expected.session = c.pick(comparedSessions)
	}
	if c.oneIn(4) {
		change.expected.journals = []string{c.pick(comparedNodes)}
	}
	if c.oneIn(3) {
		change.lease = leaseAction(c.random.IntN(3))
	}
	for range c.random.IntN(4) {
		change.values[c.pick(comparedSessions)] = []byte(c.pick([]string{"", "x", "y\x00\xff"}))
	}
	for range c.random.IntN(3) {
		journal := journalChange{to: c.pick(comparedNodes), trimThrough: c.random.Uint64N(8)}
		for range c.random.IntN(3) {
			journal.batches = append(journal.batches, batch{1 + c.random.Uint64N(12), []byte{byte(c.random.IntN(20))}})
		}
		change.journals = append(change.journals, journal)
	}
	return change
}

func (c *storeComparison) compareKeys(what string) {
	ctx, want := c.t.Context(), redisKeys{}
	for _, key := range c.client.Keys(ctx, "*").Val() {
		name := strings.TrimPrefix(key, comparedPrefix)
		switch c.client.Type(ctx, key).Val() {
		case "hash":
			want[name] = &redisKey{Fields: c.client.HGetAll(ctx, key).Val()}
		case "set":
			for _, member := range c.client.SMembers(ctx, key).Val() {
				want.set(name, member, "")
			}
		case "zset":
			for _, z := range c.client.ZRangeWithScores(ctx, key, 0, -1).Val() {
				want.set(name, z.Member.(string), strconv.FormatInt(int64(z.Score), 10))
			}
		}
		if c.client.PTTL(ctx, key).Val() < 0 {
			c.t.Fatalf("%s: %s never expires", what, key)
		}
	}
	got := c.memory.snapshot()
	for name, key := range got {
		if key.Expires == 0 {
			c.t.Fatalf("%s: the stand-in's %s never expires", what, name)
		}
		key.Expires = 0
	}
	expectEqual(c.t, what+": keys", got, want)
}

// Redis lets a script go on writing once it has made a write that frees memory.
func TestFullRedisRefusesEveryCommitThatKeepsALease(t *testing.T) {
	s, state := openRedisStore(t, services.Redis(t, "maxmemory 1").Addr, "a"), map[string][]byte{"s1": []byte("one")}
	for _, action := range []leaseAction{renewLease, releaseLease} {
		_, err := s.commit(t.Context(), &commit{expected: expectation{lease: noLease}, lease: action, replace: true, values: state})
		testkit.HasText(t, fmt.Sprint(err), "OOM")
	}
	testkit.Must(s.commit(t.Context(), &commit{expected: expectation{lease: noLease}, lease: dropLease, replace: true}))
}
