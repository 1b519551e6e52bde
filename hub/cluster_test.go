package hub_test

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"switchboard/backend"
	"switchboard/hub"
	"switchboard/hub/cluster"
	"switchboard/internal/mesh"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
)

type clusterServices struct {
	natsAddr string
	redis    *services.Service
	lease    time.Duration
	buffer   int
}

// membership reaches the services over paths that a test can break.
type membership struct {
	*cluster.Cluster
	toNATS, toRedis *Relay
}

func startServices(w *world) *clusterServices {
	// No node is taken for dead because the test machine is busy.
	return &clusterServices{services.EmbeddedNATS(w, server.Options{MaxPayload: 64 << 10}), services.Redis(w, ""), 2 * time.Minute, 0}
}

// smallBuffer spares the tests of an overflow most of the bytes, which are slow under the race detector.
func smallBuffer(w *world, _ *hub.Config) {
	w.services = startServices(w)
	w.services.buffer = 4 << 20
}

func shortLease(w *world, _ *hub.Config) {
	w.services = startServices(w)
	w.services.lease = 3 * time.Second
}

func (s *clusterServices) join(w *world) *membership {
	m := &membership{toNATS: NewRelay(w, s.natsAddr), toRedis: NewRelay(w, s.redis.Addr)}
	m.Cluster = Must(cluster.New(cluster.Config{
		NATS: cluster.NATS{URLs: []string{"nats://" + m.toNATS.Addr}}, Redis: cluster.Redis{URL: "redis://" + m.toRedis.Addr},
		Lease: s.lease, BufferBytes: s.buffer, Log: w.log.Logger(),
	}))
	return m
}

func newCluster(t *testing.T, size int, options ...option) *world {
	t.Parallel()
	return newWorld(t, setup{size: size}, options...)
}

func (w *world) loginAt(n *node, name string) *Client {
	w.Helper()
	c := w.dialAt(n.URL, nil)
	c.Hello(name, HelloV1(w.cloud, userOf(name)))
	return c
}

func (w *world) resumeAt(n *node, old *Client, counts bool) (c *Client, reply Object) {
	w.Helper()
	hello := Object{"version": "1.0", "resumeid": old.ResumeID}
	if counts {
		hello["received"] = old.Received
	}
	c = w.dialAt(n.URL, nil)
	if reply = c.Hello("", hello); c.SessionID != old.SessionID {
		w.Fatalf("resumed as another session: %v", reply)
	}
	return c, reply
}

// crash ends a node without a word to the others.
func (w *world) crash(n *node) {
	n.membership.Close()
	n.stop()
}

func (w *world) redisClient() *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: w.services.redis.Addr})
	w.Cleanup(func() { client.Close() })
	return client
}

// stored returns all that Redis holds, and fails the test if any of it would not expire.
func (w *world) stored(client *redis.Client) (text string) {
	ctx := context.Background()
	for _, key := range client.Keys(ctx, "*").Val() {
		if client.PTTL(ctx, key).Val() == -1 {
			w.Errorf("%s does not expire", key)
		}
		text += fmt.Sprintln(key, client.HGetAll(ctx, key).Val(), client.ZRange(ctx, key, 0, -1).Val())
	}
	return text
}

func (w *world) awaitStored(part string) {
	w.Helper()
	client := w.redisClient()
	Eventually(w, part+" in Redis", func() bool { return strings.Contains(w.stored(client), part) })
}

// watchBus returns a function that lists the NATS messages so far that contain a text.
func (w *world) watchBus() func(text string) (subjects []string) {
	bus := Must(nats.Connect(w.services.natsAddr))
	w.Cleanup(bus.Close)
	all := Must(bus.SubscribeSync(">"))
	var seen []*nats.Msg
	if err := bus.Flush(); err != nil {
		w.Fatal(err)
	}
	return func(text string) (subjects []string) {
		w.settle()
		_ = bus.Flush()
		for pending, _, _ := all.Pending(); pending > 0; pending-- {
			seen = append(seen, Must(all.NextMsg(Patience)))
		}
		for _, message := range seen {
			if strings.Contains(string(message.Data), text) {
				subjects = append(subjects, message.Subject)
			}
		}
		return subjects
	}
}

func TestOnlyInterestedNodesGetAMessageAndOnlyOnce(t *testing.T) {
	w := newCluster(t, 3)
	a, b, crossed := w.nodes[0], w.nodes[1], w.watchBus()
	alice, neighbour, bob, carol := w.loginAt(a, "alice"), w.loginAt(a, "dave"), w.loginAt(b, "bob"), w.loginAt(b, "carol")
	w.loginAt(w.nodes[2], "erin")
	for _, c := range []*Client{alice, bob, carol} {
		w.join(c, "a.b *.> {c}", c.SessionID)
	}
	w.drain(alice, bob, carol)
	alice.Send(message(toSession("dave"), "stays-home"))
	neighbour.ExpectLike(heard("stays-home"))
	alice.Send(message(toRoom, "goes-abroad"))
	bob.ExpectLike(heard("goes-abroad"))
	carol.ExpectLike(heard("goes-abroad"))
	if home, abroad := crossed("stays-home"), crossed("goes-abroad"); len(home) != 0 || len(abroad) != 1 {
		t.Errorf("the local message crossed on %q, the other on %q", home, abroad)
	}
	keys := fmt.Sprint(w.redisClient().Keys(t.Context(), "*").Val())
	if subjects := fmt.Sprint(crossed("")); strings.ContainsAny(subjects, "*>{") || strings.ContainsAny(keys, "*>") {
		t.Errorf("the room's id leaked into %s or %s", subjects, keys)
	}
}

func TestRecorderOnAnotherNodeThrowsNobodyOutOfTheCall(t *testing.T) {
	w := newCluster(t, 1)
	alice, bob := w.pair()
	w.setCall("alice", 7)
	w.setCall("bob", 3)
	alice.Send(transient(`{"type":"set","key":"k","value":1}`))
	w.drain(alice, bob)

	recorder := w.dialAt(w.startNode().URL, nil) // a node that has seen none of it
	recorder.Hello("recorder", internalHello(internalSecret, ""))
	w.settle() // or bob, who is news to that node, may be announced together with the recorder
	w.join(recorder, "r", "")
	recorder.SkipTo(joined(entry("alice"), entry("bob")))
	recorder.Expect(transient(`{"type":"initial","data":{"k":1}}`))
	for _, c := range []*Client{alice, recorder} {
		c.SkipTo(participants(caller("alice", 7), caller("bob", 3), `{"sessionId":"$recorder","internal":true}`))
	}
}

func TestSessionMovesUnderTrafficWithoutLossOrRepeat(t *testing.T) {
	w := newCluster(t, 3)
	w.linkClock.Freeze() // A pong would confirm frames that the test has not counted yet.
	const each = 600
	bob := w.loginAt(w.nodes[0], "bob")
	senders := []*Client{w.loginAt(w.nodes[0], "a"), w.loginAt(w.nodes[1], "b"), w.loginAt(w.nodes[2], "c")}
	w.enter(append(senders, bob)...)
	for _, c := range senders {
		done := make(chan struct{})
		defer func() { <-done }()
		go func() {
			defer close(done)
			for i := range each {
				c.Send(message([]string{toRoom, toSession("bob"), toUser("bob")}[i%3], i))
				c.Sync()
			}
		}()
	}
	next := map[string]float64{}
	for got := 0; got < 3*each; got++ {
		if got%40 == 0 {
			var reply Object
			if bob, reply = w.resumeAt(w.nodes[got/40%3], bob, true); Get(reply, "hello.exact") != nil {
				t.Fatalf("reply %v", reply)
			}
		}
		frame := bob.Next()
		from := Text(frame, "message.sender.userid")
		if Get(frame, "message.data.text") != next[from] {
			t.Fatalf("awaited number %v from %s, and got %v", next[from], from, frame)
		}
		next[from]++
	}
	bob.ExpectNothing()
}

func TestSessionOutlivesItsNode(t *testing.T) {
	w := newCluster(t, 3)
	a, b, c := w.nodes[0], w.nodes[1], w.nodes[2]
	w.grant(map[string][]string{"bob": {"transient-data"}})
	alice, bob, carol := w.loginAt(a, "alice"), w.loginAt(b, "bob"), w.loginAt(c, "carol")
	w.enter(alice, bob, carol)
	w.setCall("bob", 7)
	alice.Send(transient(`{"type":"set","key":"old","value":1}`))
	w.drain(alice, bob, carol)
	Eventually(t, "bob confirming all", func() bool { return b.hub.Census().OutboxBytes == 0 })
	w.clock.Advance(5 * time.Second)
	client := w.redisClient()
	Eventually(t, "no record noting a lag", func() bool { return !strings.Contains(w.stored(client), `"owed"`) })
	w.syncNodes()

	w.crash(b)
	sayNumbers(alice, toSession("bob"), 1, 5)
	sayNumbers(alice, toRoom, 6, 10)
	alice.Send(transient(`{"type":"remove","key":"old"}`))
	carol.Send(`{"type":"bye"}`)
	dave := w.loginAt(c, "dave")
	w.enter(dave)
	w.setCall("alice", 3)
	w.notify("invite", `{"userids":["bob"]}`)
	w.drain(alice)

	bob, reply := w.resumeAt(c, bob, true)
	if !Contains(reply, `{"hello":{"exact":false,"accepted":0,"userid":"bob"}}`) {
		t.Errorf("reply %v", reply)
	}
	// His node has been silent for so long that it may have put him into another room.
	bob.ExpectLike(`{"type":"room","room":{"roomid":"r"}}`)
	bob.Expect(joined(entry("alice"), entry("bob"), entry("dave")))
	bob.Expect(participants(caller("alice", 3), caller("bob", 7)))
	bob.Expect(transient(`{"type":"remove","key":"old"}`))
	var numbers, rest []any
	for _, frame := range bob.Drain() {
		if frame["type"] == "message" {
			numbers = append(numbers, Get(frame, "message.data.text"))
		} else {
			rest = append(rest, frame)
		}
	}
	Equal(t, numbers, "[1,2,3,4,5,6,7,8,9,10]")
	Equal(t, rest, "["+roomList("invite", "{}")+","+left("carol")+"]")

	bob.Send(`{"type":"control","control":{"recipient":%s,"data":{}}}`, toRoom) // he never had that permission
	bob.Send(transient(`{"type":"set","key":"back","value":1}`))
	alice.ExpectLike(transient(`{"key":"back"}`))
	alice.Send(message(toCall, "still in the call"))
	bob.SkipTo(heard("still in the call"))
	w.quiet(alice)
}

func TestTrafficToALivingNodeEndsNoSessionOfADeadOne(t *testing.T) {
	w := newCluster(t, 3)
	a, b, c := w.nodes[0], w.nodes[1], w.nodes[2]
	alice, bob, carol := w.loginAt(a, "alice"), w.loginAt(b, "bob"), w.loginAt(c, "carol")
	w.enter(alice, bob, carol)
	w.crash(b)
	alice.Send(message(toRoom, 1))
	carol.ExpectLike(heard(1))
	filler := message(toSession("carol"), strings.Repeat("x", 250_000))
	for range 40 { // more than is kept of what a node has passed on
		alice.Send(filler)
		carol.Next()
	}
	link := a.membership.Link()
	sent := link.Send(nil, nil, nil)
	Eventually(t, "the node passing it on", func() bool { return link.Peer(c.membership.Link().Self()).Settled >= sent })
	alice.Send(message(toRoom, 2))
	carol.ExpectLike(heard(2))

	bob, _ = w.resumeAt(c, bob, false)
	bob.SkipTo(heard(1))
	bob.ExpectLike(heard(2))
}

func TestUnclaimedSessionsOfADeadNodeExpire(t *testing.T) {
	w := newCluster(t, 3, shortLease)
	alice, bob, carol := w.loginAt(w.nodes[0], "alice"), w.loginAt(w.nodes[1], "bob"), w.loginAt(w.nodes[1], "carol")
	w.enter(alice, bob, carol)
	carol.Close()
	sayNumbers(alice, toSession("carol"), 1, 3) // only in the outbox that is about to be lost
	w.settle()
	w.clock.Advance(5 * time.Second)
	w.crash(w.nodes[1])
	sayNumbers(alice, toSession("carol"), 4, 5)
	Eventually(t, "an heir", func() bool { return len(w.log.Lines("session moved here")) == 2 })
	w.quiet(alice)
	carol, _ = w.resumeAt(w.nodes[1], carol, false)
	carol.SkipTo(heard(1))
	expectNumbers(t, carol, 2, 5)

	w.clock.Advance(30 * time.Second)
	alice.Expect(left("bob"))
	w.cloud.Await(`{"room":{"action":"leave","sessionid":"nc-bob"}}`)
	w.expectGone(bob)

	for _, c := range []*Client{alice, carol} {
		c.Send(`{"type":"bye"}`)
	}
	client := w.redisClient()
	Eventually(t, "Redis being empty", func() bool { return w.stored(client) == "" })
	if leaves := w.cloud.Requests(`{"room":{"action":"leave","sessionid":"nc-bob"}}`); len(leaves) != 1 {
		t.Errorf("leaves: %v", leaves)
	}
}

func TestDeadNodeBringsNoTransientDataIntoALaterMeeting(t *testing.T) {
	w := newCluster(t, 2, shortLease)
	a, b := w.nodes[0], w.nodes[1]
	alice, carol := w.loginAt(a, "alice"), w.loginAt(b, "carol")
	w.enter(alice)
	alice.Send(transient(`{"type":"set","key":"k","value":"earlier"}`))
	client, key := w.redisClient(), "{switchboard}:node:"+b.membership.Link().Self()
	Eventually(t, "the other node saving it", func() bool {
		saved := fmt.Sprint(client.HGetAll(t.Context(), key).Val())
		return strings.Contains(saved, "earlier") && strings.Contains(saved, carol.SessionID)
	})
	w.crash(b)
	alice.Send(`{"type":"bye"}`)
	alice.SkipTo(`{"type":"bye"}`)
	bob := w.loginAt(a, "bob")
	w.join(bob, "r", "nc-bob")
	bob.Expect(joined(entry("bob")))
	w.log.Await("session moved here")
	w.quiet(bob)
}

func TestStopLosesNothing(t *testing.T) {
	for name, size := range map[string]int{"beside another node": 2, "alone": 1} {
		t.Run(name, func(t *testing.T) {
			w := newCluster(t, size)
			stopping := w.nodes[0]
			alice, bob, bridge := w.loginAt(stopping, "alice"), w.loginAt(stopping, "bob"), w.dialAt(stopping.URL, nil)
			bridge.Hello("bridge", internalHello(internalSecret, ""))
			w.enter(alice, bob)
			w.addPhone(bridge, alice, "")
			alice.Send(transient(`{"type":"set","key":"k","value":1}`))
			w.drain(alice, bob)
			bob.Close()
			sayNumbers(alice, toRoom, 1, 5)
			w.awaitStored("nc-bob")
			if text := w.stored(w.redisClient()); strings.Contains(text, bob.ResumeID) || strings.Contains(text, "a-secret-ticket") {
				t.Errorf("a secret is stored: %s", text)
			}

			stopping.stop()
			expectCloseCode(t, alice, 1012)
			next := w.startNode()
			bob, reply := w.resumeAt(next, bob, true)
			if Get(reply, "hello.exact") != nil {
				t.Errorf("reply %v", reply)
			}
			expectNumbers(t, bob, 1, 5)
			sayNumbers(bob, toRoom, 6, 7)
			bob.Send(message(toSession("phone"), "ring"))
			alice, _ = w.resumeAt(next, alice, true)
			expectNumbers(t, alice, 6, 7)
			bridge, _ = w.resumeAt(next, bridge, true)
			bridge.ExpectLike(`{"message":{"recipient":{"sessionid":"line"}}}`)
			w.quiet(alice, bob)
			late := w.loginAt(next, "carol")
			w.join(late, "r", "nc-carol")
			late.SkipTo(transient(`{"type":"initial","data":{"k":1}}`))
			if leaves := w.cloud.Requests(`{"room":{"action":"leave"}}`); len(leaves) > 0 {
				t.Errorf("leaves: %v", leaves)
			}
		})
	}
}

func TestJoinThatWaitsForTheBackendMovesToo(t *testing.T) {
	w := newCluster(t, 2)
	alice := w.loginAt(w.nodes[0], "alice")
	asked, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	w.cloud.Amend(func(_, _ Object) {
		w.cloud.Amend(nil)
		close(asked)
		<-release
	})
	alice.Send(joinFrame("r", "nc-alice"))
	<-asked
	alice, _ = w.resumeAt(w.nodes[1], alice, true)
	alice.ExpectLike(`{"id":"join","room":{"roomid":"r"}}`)
}

func TestFederatedVisitMovesWithItsSession(t *testing.T) {
	w := newCluster(t, 3)
	far, alice := newAbroad(w), w.loginAt(w.nodes[0], "alice")
	far.linkClock.Freeze() // A pong would make the count in the saved state of the link too low.
	far.visit(alice)
	talk := func(number int) {
		alice.Expect(interrupted)
		alice.Expect(resumed, true)
		alice.SkipTo(heard(number))
		alice.Send(message(toRoom, number))
		far.bob.ExpectLike(`{"message":{"sender":{"sessionid":"$visitor"},"data":{"text":%d}}}`, number)
	}
	alice, _ = w.resumeAt(w.nodes[1], alice, true)
	far.bob.Send(message(toRoom, 1))
	talk(1)

	w.awaitStored("sealed")
	if text := w.stored(w.redisClient()); strings.Contains(text, far.relay.URL) {
		t.Errorf("the link's state is stored in the clear: %s", text)
	}
	w.crash(w.nodes[1])
	far.bob.Send(message(toRoom, 2))
	alice, _ = w.resumeAt(w.nodes[1], alice, true)
	talk(2)
}

func TestOutageOfNATS(t *testing.T) {
	w := newCluster(t, 2)
	a, b := w.nodes[0], w.nodes[1]
	alice, neighbour, bob, carol := w.loginAt(a, "alice"), w.loginAt(a, "dave"), w.loginAt(b, "bob"), w.loginAt(b, "carol")
	w.enter(alice, neighbour, bob, carol)
	a.membership.toNATS.Silence()
	sayNumbers(alice, toRoom, 1, 5) // into the void
	a.membership.toNATS.Block(true)
	Eventually(t, "the node saying so", func() bool { return strings.Contains(fmt.Sprint(a.membership.Ready()), "NATS") })
	sayNumbers(alice, toRoom, 6, 10)
	expectNumbers(t, neighbour, 1, 10)
	sayNumbers(bob, toSession("alice"), 1, 5)
	carol.Send(`{"type":"bye"}`)
	bob.Expect(left("carol"))

	a.membership.toNATS.Block(false)
	expectNumbers(t, bob, 1, 10)
	expectNumbers(t, alice, 1, 5)
	alice.Expect(left("carol"))
	Eventually(t, "the node being ready", func() bool { return a.membership.Ready() == nil })
	w.quiet(alice, bob)
}

func TestJournalHasWhatADeadNodeCouldNotPublish(t *testing.T) {
	w := newCluster(t, 2, shortLease)
	a := w.nodes[0]
	alice, bob := w.loginAt(a, "alice"), w.loginAt(w.nodes[1], "bob")
	a.membership.toNATS.Block(true)
	sayNumbers(alice, toSession("bob"), 1, 4)
	alice.Send(message(toSession("bob"), "the-last"))
	w.awaitStored("the-last")
	w.crash(a)
	expectNumbers(t, bob, 1, 4)
	bob.ExpectLike(heard("the-last"))
}

func TestOverflowDuringAnOutageEndsOnlyTheSessionsConcerned(t *testing.T) {
	w := newCluster(t, 2, smallBuffer)
	a, b := w.nodes[0], w.nodes[1]
	alice, leaver, bob, carol := w.loginAt(a, "alice"), w.loginAt(a, "dave"), w.loginAt(b, "bob"), w.loginAt(b, "carol")
	w.enter(leaver, carol)
	a.membership.toNATS.Block(true)
	a.membership.toRedis.Block(true)
	alice.Send(message(toSession("bob"), "dropped"))
	leaver.Send(`{"type":"bye"}`)
	leaver.ExpectLike(`{"type":"bye"}`)
	alice.Sync()
	overflowStream(a)
	alice.Send(message(toSession("carol"), "kept"))
	alice.Sync()
	a.membership.toNATS.Block(false)
	bob.ExpectBye("messages_lost")
	carol.ExpectLike(heard("kept"))
	carol.Expect(left("dave"))
}

func TestClaimThatAnOverflowDroppedIsRepeated(t *testing.T) {
	w := newCluster(t, 2, smallBuffer)
	a, b := w.nodes[0], w.nodes[1]
	alice, bob, carol := w.loginAt(a, "alice"), w.loginAt(a, "bob"), w.loginAt(b, "carol")
	w.awaitStored(bob.SessionID)
	w.settle()
	a.membership.toNATS.Block(true)
	bob, _ = w.resumeAt(b, bob, false)
	b.membership.toRedis.Block(true)
	overflowStream(b)
	carol.Send(message(toSession("alice"), "kept"))
	carol.Sync()
	a.membership.toNATS.Block(false)
	alice.ExpectLike(heard("kept"))
	sayNumbers(alice, toSession("bob"), 1, 3)
	expectNumbers(t, bob, 1, 3)
	w.quiet(bob)
}

func TestTransientKeyThatWasRenewedInTimeOutlivesItsOldExpiry(t *testing.T) {
	w := newCluster(t, 2)
	a := w.nodes[0]
	alice, bob := w.loginAt(a, "alice"), w.loginAt(w.nodes[1], "bob")
	w.enter(alice, bob)
	alice.Send(transient(`{"type":"set","key":"k","value":1,"ttl":5000000000}`))
	w.drain(alice, bob)
	a.membership.toNATS.Block(true)
	alice.Send(transient(`{"type":"set","key":"k","value":2}`))
	alice.ExpectLike(transient(`{"key":"k","value":2}`))
	w.clock.Advance(6 * time.Second)
	bob.ExpectLike(transient(`{"type":"remove","key":"k"}`))
	a.membership.toNATS.Block(false)
	bob.ExpectLike(transient(`{"type":"set","key":"k","value":2}`))
}

func TestRemovalOfATransientKeySurvivesAnOverflow(t *testing.T) {
	w := newCluster(t, 2, smallBuffer)
	a, b := w.nodes[0], w.nodes[1]
	alice, bob := w.loginAt(a, "alice"), w.loginAt(b, "bob")
	w.enter(alice, bob)
	alice.Send(transient(`{"type":"set","key":"k","value":1}`))
	w.drain(alice, bob)
	a.membership.toNATS.Block(true)
	a.membership.toRedis.Block(true)
	alice.Send(transient(`{"type":"remove","key":"k"}`))
	alice.Sync()
	overflowStream(a)
	a.membership.toNATS.Block(false)
	bob.ExpectLike(transient(`{"type":"remove","key":"k"}`))
}

func TestOutageOfRedis(t *testing.T) {
	w := newCluster(t, 2, shortLease)
	a, b := w.nodes[0], w.nodes[1]
	alice := w.loginAt(a, "alice")
	w.services.redis.Kill()
	Eventually(t, "the node saying so", func() bool { return strings.Contains(fmt.Sprint(a.membership.Ready()), "Redis") })
	bob := w.loginAt(b, "bob")
	w.enter(alice, bob)
	bob, _ = w.resumeAt(a, bob, true)
	alice.Send(message(toRoom, 1))
	bob.ExpectLike(heard(1))

	w.services.redis.Start() // empty
	w.awaitStored("nc-alice")
	w.awaitStored("nc-bob")
	w.crash(b)
	w.crash(a)
	next := w.startNode()
	alice, _ = w.resumeAt(next, alice, false)
	bob, _ = w.resumeAt(next, bob, false)
	alice.Send(message(toRoom, 2))
	bob.SkipTo(heard(2))
}

func TestNodeThatLostASessionStopsServingIt(t *testing.T) {
	w := newCluster(t, 2)
	a, b := w.nodes[0], w.nodes[1]
	alice, bob := w.loginAt(a, "alice"), w.loginAt(a, "bob")
	w.enter(alice, bob)
	w.awaitStored("nc-bob")
	a.membership.toNATS.Block(true)
	again, _ := w.resumeAt(b, bob, false)
	expectCloseCode(t, bob, 1012) // it has learnt of that from Redis
	sayNumbers(alice, toRoom, 1, 3)
	w.clock.Advance(time.Minute)

	a.membership.toNATS.Block(false)
	again.SkipTo(heard(1))
	expectNumbers(t, again, 2, 3)
	again.Send(message(toRoom, "one owner"))
	alice.ExpectLike(heard("one owner"))
	if leaves := w.cloud.Requests(`{"room":{"action":"leave"}}`); len(leaves) > 0 {
		t.Errorf("leaves: %v", leaves)
	}
}

func TestNodeThatWasGivenUpOnRejoins(t *testing.T) {
	w := newCluster(t, 2, shortLease)
	a, b := w.nodes[0], w.nodes[1]
	alice, bob, carol := w.loginAt(a, "alice"), w.loginAt(a, "bob"), w.loginAt(b, "carol")
	w.enter(alice, bob, carol)
	a.membership.toNATS.Block(true)
	a.membership.toRedis.Block(true)
	Eventually(t, "an heir", func() bool { return len(w.log.Lines("session moved here")) == 2 })
	Eventually(t, "the lease ending", func() bool { return a.membership.Link().Health().LeaseEnded })
	alice.Send(message(toRoom, "local"))
	bob.ExpectLike(heard("local"))
	alice.ExpectError("internal_error")
	carol.Send(message(toRoom, "remote"))

	a.membership.toNATS.Block(false)
	a.membership.toRedis.Block(false)
	expectCloseCode(t, alice, 1012)
	alice, _ = w.resumeAt(a, alice, true)
	alice.SkipTo(heard("remote"))
	alice.Send(message(toRoom, "whole again"))
	carol.ExpectLike(heard("whole again"))
}

// lostClaims is a cluster whose first claim reaches Redis, but gets no reply.
type lostClaims struct {
	mesh.Cluster
	lost *atomic.Bool
}

func (c lostClaims) Claim(ctx context.Context, from string, dead bool, epochs map[string]uint64) (map[string]uint64, error) {
	if won, err := c.Cluster.Claim(ctx, from, dead, epochs); c.lost.Swap(true) {
		return won, err
	}
	return nil, context.DeadlineExceeded
}

func TestClaimWhoseReplyIsLostStillMovesTheSession(t *testing.T) {
	w := newCluster(t, 1)
	w.losesClaims = true
	a, b := w.nodes[0], w.startNode()
	alice, bob := w.loginAt(b, "alice"), w.loginAt(a, "bob")
	w.enter(alice, bob)
	w.awaitStored("nc-bob")
	a.membership.toNATS.Block(true)
	again, _ := w.resumeAt(b, bob, false)
	expectCloseCode(t, bob, 1012)
	again.Send(`{"type":"bye"}`)
	alice.Expect(left("bob"))
}

func TestSessionReturnsIfItsClaimerDiesAtOnce(t *testing.T) {
	w := newCluster(t, 2, shortLease)
	a, b := w.nodes[0], w.nodes[1]
	alice, bob := w.loginAt(a, "alice"), w.loginAt(a, "bob")
	w.enter(alice, bob)
	w.awaitStored("nc-bob")
	Must(b.membership.Link().Claim(t.Context(), a.membership.Link().Self(), false, map[string]uint64{bob.SessionID: 0}))
	w.crash(b)
	expectCloseCode(t, bob, 1012)
	sayNumbers(alice, toRoom, 1, 3)
	w.log.Await("session moved here")
	bob, _ = w.resumeAt(a, bob, true)
	bob.SkipTo(heard(1))
	expectNumbers(t, bob, 2, 3)
}

func TestJournalHasTheCallListAndPermissions(t *testing.T) {
	w := newCluster(t, 2)
	a, b := w.nodes[0], w.nodes[1]
	alice, bob := w.loginAt(a, "alice"), w.loginAt(b, "bob")
	w.enter(alice, bob)
	a.membership.toNATS.Block(true)
	w.nodes = []*node{a} // which gets the requests
	w.notify("participants", `{"changed":[{"sessionId":"nc-bob","permissions":[]}]}`)
	w.setCall("bob", 7)
	a.stop()
	w.nodes = []*node{b}
	w.log.Await("session moved here")
	w.settle()
	bob.SkipTo(participants(caller("bob", 7)))
	bob.Send(transient(`{"type":"set","key":"k","value":1}`))
	bob.SkipTo(`{"type":"error","error":{"code":"not_allowed"}}`)
}

func TestBackendUnderTwoIDsIsReported(t *testing.T) {
	w := newCluster(t, 1)
	w.config.Backends.Backends = []backend.Backend{backendFor("renamed", w.cloud)}
	w.startNode()
	w.loginAt(w.nodes[0], "alice")
	w.loginAt(w.nodes[0], "bob")
	w.settle()
	if lines := w.log.Lines("level=WARN", "here=renamed", "there=cloud", "cure="); len(lines) != 1 {
		t.Errorf("warnings: %q", lines)
	}
}

func TestNodeWithAnotherRedisIsReported(t *testing.T) {
	w := newCluster(t, 2)
	w.services.redis = services.Redis(w, "")
	stray := w.startNode()
	w.loginAt(stray, "alice")
	w.loginAt(w.nodes[0], "bob")
	warnings := func() []string { return w.log.Lines("level=WARN", "same [redis] url") }
	Eventually(t, "each side warning of the other", func() bool { return len(warnings()) >= 3 })
	time.Sleep(1500 * time.Millisecond) // another round
	if lines := warnings(); len(lines) != 3 {
		t.Errorf("warnings: %q", lines)
	}
}

func TestByeOutlivesANodeThatStopsWithoutNATS(t *testing.T) {
	for _, staying := range []string{"nobody", "one there", "one here"} {
		t.Run(staying, func(t *testing.T) {
			w := newCluster(t, 2)
			a, b := w.nodes[0], w.nodes[1]
			bob := w.loginAt(a, "bob")
			if n := map[string]*node{"one there": a, "one here": b}[staying]; n != nil {
				w.loginAt(n, "alice")
			}
			w.settle()
			w.awaitStored(bob.SessionID)
			a.membership.toNATS.Block(true)
			bob.Send(`{"type":"bye"}`)
			bob.SkipTo(`{"type":"bye"}`)
			client := w.redisClient()
			Eventually(t, "the record going", func() bool {
				return !client.HExists(t.Context(), "{switchboard}:node:"+a.membership.Link().Self(), bob.SessionID).Val()
			})
			a.stop()
			w.stored(client) // all of it expires
			w.expectGone(bob)
		})
	}
}

// The values are in format 1 as it was first written, with a field from the future added.
func TestStoredFormatStaysReadable(t *testing.T) {
	w := newCluster(t, 1)
	w.nodes[0].stop()
	const resumeID, id = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAABmaHqt-GK9", "00000000-0000-4000-8000-000000000001"
	hash, now := sha256.Sum256([]byte(resumeID)), w.clock.Now().UnixMicro()
	record := fmt.Sprintf(`{"format":1,"future":true,"id":%q,"node":"old","epoch":0,"version":3,"url":%q,"kind":"client","userid":"bob",
		"resumehash":%s,"detached":%d,"member":{"room":"r","roomsession":"nc-bob","joined":1,"userid":"bob","user":{"displayname":"Name of bob"},
		"permissions":1,"incall":7,"callconfirmed":true,"participant":{"sessionId":"nc-bob","inCall":7,"lastPing":1}}}`, id, w.cloud.AuthURL(), JSON(hash[:]), now)
	will := fmt.Sprintf(`{"format":1,"sessions":[{"record":%s,"outbox":{"frames":[0],"confirmed":4,"taken":4,"evertaken":4,"accepted":2}}],
		"frames":[{"data":%s,"direct":true}],"views":{},"cursors":{},"since":%d}`, record, JSON([]byte(heard("kept"))), now)
	store := w.redisClient()
	Must(store.HSet(t.Context(), "{switchboard}:node:old", id, "\x02\x01"+record, "will", will,
		"t1", "\x03\x01"+`{"backend":"cloud","room":"r","key":"k","value":1,"at":1}`,
		"newer", "\x02\x01"+`{"format":2,"id":"x","node":"old"}`, "unknown", "\x7f\x01").Result())
	Must(store.ZAdd(t.Context(), "{switchboard}:leases", redis.Z{Member: "old"}).Result())

	w.names.Add("bob", id)
	bob, reply := w.resumeAt(w.startNode(), &Client{SessionID: id, ResumeID: resumeID, Received: 4}, true)
	if !Contains(reply, `{"hello":{"userid":"bob","received":4,"accepted":2}}`) {
		t.Errorf("reply %v", reply)
	}
	bob.ExpectLike(heard("kept"))
	alice := w.login("alice")
	w.join(alice, "r", "nc-alice")
	alice.SkipTo(joined(entry("bob")))
	alice.Expect(transient(`{"type":"initial","data":{"k":1}}`))
	w.setCall("alice", 1)
	alice.Expect(participants(caller("bob", 7), caller("alice", 1)))
	w.log.Await("unreadable", "format=2", "upgrade")
}

// overflowStream sends more than smallBuffer holds, in entries of a kind that nodes skip.
func overflowStream(from *node) {
	link, filler := from.membership.Link(), append([]byte{0x7f}, make([]byte, 1<<20)...)
	for range 6 {
		link.Send(link.Peers(), []mesh.Topic{1}, filler)
	}
}

func TestSessionThatWasReplacedWhileItsNodeWasDeadEnds(t *testing.T) {
	w := newCluster(t, 2)
	old := w.loginAt(w.nodes[0], "bob")
	w.enter(old)
	w.crash(w.nodes[0])
	w.join(w.loginAt(w.nodes[0], "bob2"), "r", "nc-bob")
	w.expectReason(w.nodes[0], old, "room_session_reconnected")
}

func TestNodeThatGetsABackendLaterTakesOverAStoppedNodesRooms(t *testing.T) {
	w := newCluster(t, 1)
	alice, own := w.login("alice"), w.config.Backends
	w.enter(alice)
	alice.Send(transient(`{"type":"set","key":"k","value":1}`))
	w.drain(alice)
	w.config.Backends = backend.Config{Backends: []backend.Backend{backendFor("other", NewCloud(t, w.clock))}}
	later := w.startNode()
	w.nodes[0].stop()
	w.refusedHello(Object{"version": "1.0", "resumeid": alice.ResumeID}, "internal_error")

	Must(0, later.hub.Backends().Reload(own))
	alice, _ = w.resumeAt(later, alice, true)
	w.quiet(alice)
	bob := w.login("bob")
	w.join(bob, "r", "nc-bob")
	bob.SkipTo(transient(`{"type":"initial","data":{"k":1}}`))
}

func TestSessionThatItsHeirHasExpiredDoesNotComeBackOnACutOffNode(t *testing.T) {
	w := newCluster(t, 3, shortLease)
	a, heir, cutOff := w.nodes[0], w.nodes[1], w.nodes[2]
	alice, bob := w.loginAt(a, "alice"), w.loginAt(heir, "bob")
	w.loginAt(cutOff, "carol")
	w.enter(alice, bob)
	w.awaitStored("nc-alice")
	cutOff.membership.toNATS.Block(true)
	cutOff.membership.toRedis.Block(true)
	w.crash(a)
	Eventually(t, "an heir", func() bool { return len(w.log.Lines("session moved here", alice.SessionID)) == 1 })
	w.clock.Advance(time.Minute)
	bob.SkipTo(left("alice"))
	w.cloud.Await(`{"room":{"action":"leave","sessionid":"nc-alice"}}`)

	cutOff.membership.toRedis.Block(false)
	Eventually(t, "the other node seeing the death", func() bool { return cutOff.membership.Link().Peer(a.membership.Link().Self()).Dead })
	cutOff.membership.toNATS.Block(false)
	Eventually(t, "it being ready", func() bool { return cutOff.membership.Ready() == nil })
	w.settle()
	w.nodes = []*node{cutOff}
	w.expectGone(alice)
	if moves := w.log.Lines("session moved here", alice.SessionID); len(moves) != 1 {
		t.Errorf("moves: %q", moves)
	}
}

func TestNodeThatHasNeverReachedAServiceConfirmsNoRequest(t *testing.T) {
	w := newCluster(t, 1)
	closed := NewRelay(w, w.services.natsAddr)
	closed.Block(true)
	w.services.natsAddr = closed.Addr
	w.services.redis.Kill()
	w.nodes = []*node{w.startNode()}
	if status, _, _ := w.do(w.roomRequest("r", `{"type":"logout","logout":{"userids":["bob"]}}`)); status != http.StatusServiceUnavailable {
		t.Errorf("status %d", status)
	}
}

func TestUnrelatedServersOnOneClusterGetNoneOfEachOthersRequests(t *testing.T) {
	w := newCluster(t, 1)
	own, other := w.nodes[0], NewCloud(t, w.clock)
	w.config.Backends.Backends = []backend.Backend{backendFor("cloud", other)}
	stranger := w.dialAt(w.startNode().URL, nil)
	stranger.Hello("stranger", HelloV1(other, "alice"))
	w.join(stranger, "r", "nc-alice")
	alice := w.loginAt(own, "alice")
	w.enter(alice)
	w.drain(stranger)

	all := w.nodes
	w.nodes = []*node{own} // It gets the requests.
	w.notify("invite", `{"userids":["alice"]}`)
	w.notify("disinvite", `{"sessionids":["nc-alice"]}`)
	w.notify("logout", `{"userids":["alice"]}`)
	w.nodes = all
	alice.SkipTo(`{"event":{"type":"disinvite"}}`)
	w.quiet(stranger)
}

func TestOutboxThatOverflowsAsItsSessionMovesEndsTheSession(t *testing.T) {
	w := newCluster(t, 2, smallOutboxes)
	a, b := w.nodes[0], w.nodes[1]
	alice, bob := w.loginAt(a, "alice"), w.loginAt(a, "bob")
	w.enter(alice, bob)
	w.detach(bob)
	w.clock.Freeze()
	w.nodes = []*node{a} // It gets the requests.
	w.setCall("alice", 1)
	w.setCall("bob", 1) // The room is busy now, so this and the messages wait for the flush that the move causes.
	for range 3 {
		w.notify("message", fmt.Sprintf(`{"data":{"filler":%q}}`, strings.Repeat("x", 400_000)))
	}
	w.nodes = []*node{a, b}
	if lines := w.log.Lines("does not read fast enough"); len(lines) > 0 {
		t.Fatalf("the outbox has overflowed too early: %q", lines)
	}
	resuming := w.dialAt(b.URL, nil)
	resuming.Send(JSON(Object{"type": "hello", "hello": Object{"version": "1.0", "resumeid": bob.ResumeID}}))
	resuming.ExpectLike(`{"error":{"code":"no_such_session","details":{"reason":"slow_consumer"}}}`)
}
