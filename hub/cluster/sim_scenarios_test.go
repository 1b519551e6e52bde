package cluster

import (
	"fmt"
	"sync"
	"testing"
	"time"
)

// playScenario checks a script against all invariants. Unless the script says otherwise, it may end no session.
func playScenario(t *testing.T, script func(*simulation)) {
	s := simulate(t, 1, func(s *simulation) {
		s.mustSurvive = true
		script(s)
	})
	if len(s.violations) > 0 {
		t.Error("\n" + s.report())
	}
}

func (s *simulation) threeNodes() (_ *simBackend, n1, n2, n3 *simNode) {
	return s.addBackend("one", "one", 0), s.addNode(0), s.addNode(0), s.addNode(0)
}

// addMember returns a patient client that counts frames, and that has joined a room.
func (s *simulation) addMember(backend *simBackend, user string, home *simNode) *simClient {
	c := s.addClient(backend, user, home)
	s.locked(func() { c.counts, c.patience = true, 35*time.Second })
	s.await(c.isReady)
	c.do(func() { c.join("red") })
	s.await(func() bool { return c.session != nil && c.session.stay() != nil })
	return c
}

// await gives up after 5 s, and leaves the complaint to the invariants.
func (s *simulation) await(condition func() bool) {
	for end, holds := s.now()+5*time.Second, false; !holds && s.now() < end; {
		time.Sleep(200 * time.Millisecond)
		s.locked(func() { holds = condition() })
	}
}

// do takes a step, which the script expects the client to be connected for.
func (c *simClient) do(step func()) {
	c.sim.locked(func() {
		if c.isReady() {
			step()
		} else {
			c.sim.fail("progress", "", "%s is not connected at %v", c.name, c.sim.now())
		}
	})
}

// talk has the clients send to their room, and ask for confirmation, ten times a second.
func (s *simulation) talk(d time.Duration, clients ...*simClient) {
	for end := s.now() + d; s.now() < end; time.Sleep(100 * time.Millisecond) {
		s.locked(func() {
			for _, c := range clients {
				if c.isReady() && c.session.room() != "" {
					c.sendToRoom()
					c.ping()
				}
			}
		})
	}
}

func (s *simulation) cutNATS(n *simNode) (heal func()) {
	return s.impair("nats-cut", n.name, n.nats, linkState{cut: 1})
}

func TestJoinWhileNATSIsCut(t *testing.T) {
	playScenario(t, func(s *simulation) {
		backend, n1, n2, n3 := s.threeNodes()
		alice, bob := s.addMember(backend, "alice", n1), s.addMember(backend, "bob", n2)
		heal := s.cutNATS(n3)
		carol := s.addMember(backend, "carol", n3)
		s.talk(3*time.Second, alice, bob, carol)
		heal()
		s.talk(3*time.Second, alice, bob, carol)
	})
}

func TestStopAfterCutFromBothServices(t *testing.T) {
	playScenario(t, func(s *simulation) {
		backend, n1, n2, _ := s.threeNodes()
		alice, bob := s.addMember(backend, "alice", n1), s.addMember(backend, "bob", n2)
		defer s.cutNATS(n1)()
		defer s.impair("redis-cut", n1.name, n1.redis, linkState{cut: 1})()
		s.talk(20*time.Second, alice, bob)
		s.stop(n1)
		s.talk(3*time.Second, alice, bob)
	})
}

func TestResumeAfterStopIsExactOnEveryNode(t *testing.T) {
	playScenario(t, func(s *simulation) {
		backend, n1, n2, n3 := s.threeNodes()
		alice, bob := s.addMember(backend, "alice", n1), s.addMember(backend, "bob", n1)
		carol, dave := s.addMember(backend, "carol", n2), s.addMember(backend, "dave", n3)
		s.locked(func() { alice.home, bob.home = n2, n3 }) // One of these nodes is not the one that takes the sessions on.
		var talking sync.WaitGroup
		talking.Go(func() { s.talk(6*time.Second, alice, bob, carol, dave) })
		time.Sleep(2 * time.Second)
		s.stop(n1)
		talking.Wait()
		s.locked(func() {
			if s.counts["resumes, exact: true"] != 2 {
				s.fail("scenario", "", "want two exact resumes, got %v", s.counts)
			}
		})
	})
}

func TestOutboxOverflowDuringMove(t *testing.T) {
	for _, backlog := range []int{4, 10, 14} {
		t.Run(fmt.Sprint("backlog of ", backlog), func(t *testing.T) {
			playScenario(t, func(s *simulation) {
				const size = 4 << 10
				s.limits.OutboxBytes, s.mayEnd = 16*size, true
				backend, n1, n2, _ := s.threeNodes()
				alice := s.addMember(backend, "alice", n1)
				alice.do(func() {
					alice.home = n2
					alice.move(closeByReset, 2*time.Second)
				})
				for range backlog {
					backend.postMessage(n1, "red", size)
				}
				defer s.impair("nats-delay", "all", s.natsLink, linkState{delay: 100 * time.Millisecond})()
				s.sleepUntil(alice.dialAt + 100*time.Millisecond)
				var posting sync.WaitGroup
				for i := range 40 {
					posting.Go(func() { backend.postMessage(s.nodes[i%3], "red", size) })
					time.Sleep(15 * time.Millisecond)
				}
				posting.Wait()
			})
		})
	}
}

func TestTwoInstallationsWithOneBackendID(t *testing.T) {
	playScenario(t, func(s *simulation) {
		ours, theirs := s.addBackend("one", "default", 0), s.addBackend("two", "default", 1)
		n1, n2, n3 := s.addNode(0), s.addNode(1), s.addNode(1)
		clients := []*simClient{
			s.addMember(ours, "alice", n1), s.addMember(ours, "bob", n1),
			s.addMember(theirs, "alice", n2), s.addMember(theirs, "bob", n3),
		}
		exchange := func(ourNode *simNode) {
			s.talk(time.Second, clients...)
			ours.postMessage(ourNode, "red", 0)
			theirs.postMessage(n2, "red", 0)
			clients[0].do(func() { clients[0].sendToUser("bob") })
			clients[2].do(func() { clients[2].sendToUser("bob") })
			time.Sleep(2 * time.Second)
		}
		exchange(n1)
		// For longer than a lease, only the other installation's nodes see the saved sessions.
		s.stop(n1)
		time.Sleep(15 * time.Second)
		n4 := s.addNode(0)
		time.Sleep(3 * time.Second)
		exchange(n4)
	})
}

func TestEvictedStateIsWrittenAgain(t *testing.T) {
	playScenario(t, func(s *simulation) {
		backend, n1, n2, n3 := s.threeNodes()
		alice, bob := s.addMember(backend, "alice", n1), s.addMember(backend, "bob", n2)
		s.evict("node:n1")
		time.Sleep(5 * time.Second)
		s.locked(func() {
			if s.redis.snapshot()["node:n1"] == nil {
				s.fail("scenario", "", "the key was not written again")
			}
			if len(s.history.find("level=WARN", "Redis")) == 0 {
				s.fail("scenario", "", "the eviction was not logged")
			}
		})
		// With no other node left, only Redis has the sessions.
		s.kill("kill", false, n1, n2, n3)
		s.addNode(0)
		time.Sleep(15 * time.Second)
		s.talk(time.Second, alice, bob)
	})
}

func TestNodeThatReturnsHearsOfATakeoverBeforeLaterMessages(t *testing.T) {
	playScenario(t, func(s *simulation) {
		backend, n1, n2, n3 := s.threeNodes()
		alice := s.addMember(backend, "alice", n1)
		senders := map[*simNode]*simClient{n2: s.addMember(backend, "bob", n2), n3: s.addMember(backend, "carol", n3)}
		healRedis, healNATS := s.impair("redis-cut", n1.name, n1.redis, linkState{cut: 1}), s.cutNATS(n1)
		time.Sleep(16 * time.Second)
		taker, other := n2, n3
		s.locked(func() {
			if s.redis.snapshot().ownerOf(alice.session.id).node == n3.name {
				taker, other = n3, n2
			}
		})
		sender := senders[other]
		sender.do(func() {
			sender.sendToSession(alice.session)
			sender.sendToRoom()
		})
		healTaker := s.cutNATS(taker)
		healNATS()
		time.Sleep(time.Second)
		healTaker()
		healRedis()
	})
}
