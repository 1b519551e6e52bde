package hub_test

import (
	"testing"
	"time"

	. "switchboard/internal/testkit"
)

func sayNumbers(from *Client, to string, first, last int) {
	for i := first; i <= last; i++ {
		from.Send(message(to, i))
	}
	from.Sync()
}

func expectNumbers(t testing.TB, c *Client, first, last int) {
	t.Helper()
	for i := first; i <= last; i++ {
		c.ExpectLike(heard(i))
	}
}

func resumeFrom(old *Client, received int) Object {
	return Object{"version": "1.0", "resumeid": old.ResumeID, "received": received}
}

// behindRelay logs bob in over a path that the test can break.
func (w *world) behindRelay() (bob *Client, relay *Relay) {
	relay = NewRelay(w, w.url())
	bob = w.dialAt(relay.URL, nil)
	bob.Hello("bob", HelloV1(w.cloud, "bob"))
	w.settle()
	return bob, relay
}

func TestResumeAfterAHealthyClose(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob := w.pair()
		sayNumbers(alice, toRoom, 1, 3)
		expectNumbers(w, bob, 1, 3)
		bob.Close()
		sayNumbers(alice, toRoom, 4, 6)
		w.clock.Advance(25 * time.Second)

		again := w.dial()
		// All three Talk clients read the features and the resume id anew.
		Equal(w, again.Hello("", Object{"version": "2.0", "resumeid": bob.ResumeID}), JSON(Object{"id": "hello", "type": "hello", "hello": Object{
			"version": "2.0", "sessionid": bob.SessionID, "resumeid": bob.ResumeID, "userid": "bob",
			"server": Object{"version": "1.2.3", "features": "*"}, "received": bob.Received, "accepted": "*",
		}}))
		expectNumbers(w, again, 4, 6)
		w.clock.Advance(time.Minute)
		again.Send(message(toRoom, "back"))
		alice.ExpectLike(heard("back"))
		w.quiet(again, alice)
	})
}

func TestSessionExpires(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob := w.pair()
		bob.Close()
		w.clock.Advance(30 * time.Second)
		alice.Expect(left("bob"))
		w.cloud.Await(`{"room":{"action":"leave","sessionid":"nc-bob"}}`)
		w.expectGone(bob)
	})
}

func TestTakeoverRepeatsWhatIsUnconfirmed(t *testing.T) {
	everywhere(t, func(w *world) {
		alice := w.login("alice")
		bob, relay := w.behindRelay()
		relay.Silence()
		sayNumbers(alice, toSession("bob"), 1, 5)
		w.settle()
		again := w.dial()
		reply := again.Hello("", Object{"version": "1.0", "resumeid": bob.ResumeID})
		expectNumbers(w, again, 1, 5)
		if Get(reply, "hello.received") != 0.0 {
			w.Errorf("reply %v", reply)
		}
	})
}

func TestTakeoverSaysByeToTheOldConnection(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob := w.pair()
		again := w.dial()
		again.Hello("", resumeFrom(bob, bob.Received))
		bob.ExpectBye("session_resumed")
		w.clock.Advance(time.Minute) // the old connection's end starts no resume window
		alice.Send(message(toRoom, 1))
		again.ExpectLike(heard(1))
		w.quiet(alice, again)
	})
}

func TestCountedResumeIsExact(t *testing.T) {
	everywhere(t, func(w *world) {
		alice := w.login("alice")
		bob, relay := w.behindRelay()
		bob.Send(message(toSession("alice"), "counted"))
		alice.ExpectLike(heard("counted"))
		sayNumbers(alice, toSession("bob"), 1, 10)
		expectNumbers(w, bob, 1, 10)
		relay.Silence()
		sayNumbers(alice, toSession("bob"), 11, 20)

		again := w.dial()
		reply := again.Hello("", resumeFrom(bob, 10))
		if !Contains(reply, `{"hello":{"received":10,"accepted":1}}`) || Get(reply, "hello.exact") != nil {
			w.Errorf("reply %v", reply)
		}
		expectNumbers(w, again, 11, 20)
		again.ExpectNothing()
	})
}

func TestImpossibleCountIsRefusedAndCostsNothing(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob := w.login("alice"), w.login("bob")
		w.settle()
		sayNumbers(alice, toSession("bob"), 1, 5)
		expectNumbers(w, bob, 1, 5)
		again := w.dial()
		again.Hello("", resumeFrom(bob, 5))
		again.Close()
		sayNumbers(alice, toSession("bob"), 6, 7)

		w.refusedHello(resumeFrom(bob, 4), "invalid_received")
		w.refusedHello(resumeFrom(bob, 6), "invalid_received")
		w.refusedHello(resumeFrom(bob, -1), "invalid_format")
		again = w.dial()
		again.Hello("", resumeFrom(bob, 5))
		expectNumbers(w, again, 6, 7)
	})
}

func TestResumeRepeatsTheCallListUnlessOneWasQueued(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob := w.pair()
		w.setCall("alice", 7)
		w.drain(alice, bob)
		bob.Close()
		sayNumbers(alice, toRoom, 1, 1)
		w.settle()
		bob = w.resume(bob)
		expectNumbers(w, bob, 1, 1)
		bob.Expect(participants(caller("alice", 7)))

		bob.Close()
		w.setCall("alice", 3)
		w.settle()
		bob = w.resume(bob)
		bob.Expect(participants(caller("alice", 3)))
		w.quiet(bob)
	})
}

func TestResumeFromOneTransportOnTheOther(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob := w.pair()
		before := bob.Received
		sayNumbers(alice, toRoom, 1, 3)
		expectNumbers(w, bob, 1, 3)
		w.polls = !w.polls
		takeover := w.dial()
		takeover.Hello("", resumeFrom(bob, before+3))
		bob.ExpectBye("session_resumed")
		takeover.Close()
		sayNumbers(alice, toRoom, 4, 6)

		w.polls = !w.polls
		bob = w.resume(bob)
		expectNumbers(w, bob, 4, 6)
		bob.Send(message(toRoom, "back"))
		alice.ExpectLike(heard("back"))
	})
}

func TestPingFrameIsAnsweredAndCounted(t *testing.T) {
	everywhere(t, func(w *world) {
		alice := w.login("alice")
		alice.Send(`{"id":"p","type":"ping"}`)
		alice.Expect(`{"id":"p","type":"ping"}`)
		if reply := w.dial().Hello("", resumeFrom(alice, 1)); !Contains(reply, `{"hello":{"received":1,"accepted":1}}`) {
			w.Errorf("reply %v", reply)
		}
	})
}
