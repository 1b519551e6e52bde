package hub_test

import (
	"fmt"
	"strings"
	"testing"

	. "switchboard/internal/testkit"
)

func TestCallListIsTranslated(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob := w.pair()
		w.notify("incall", `{"incall":7,
			"changed":[{"sessionId":"nc-bob","inCall":0,"lastPing":5,"permissions":["control"]}],
			"users":[{"sessionId":"nc-alice","nextcloudSessionId":"nc-alice","inCall":7,"lastPing":1797733400,"actorId":"alice","more":{"a":[1]}},
				{"sessionId":"0","inCall":0},{"sessionId":"unknown","inCall":7},{"inCall":7}]}`)
		for _, c := range []*Client{alice, bob} {
			c.Expect(participants(
				`{"sessionId":"$alice","nextcloudSessionId":"nc-alice","inCall":7,"lastPing":1797733400,"actorId":"alice","more":{"a":[1]}}`,
				`{"sessionId":"$bob","inCall":0,"lastPing":5}`))
		}
		w.notify("incall", `{"changed":[{"sessionId":"unknown","inCall":7}],"users":[]}`)
		w.quiet(alice)
	})
}

// Talk for Android voids an update if one entry has anything but integers here.
func TestCallListHasIntegers(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, _ := w.pair()
		w.notify("incall", `{"incall":true,"changed":[{"sessionId":"nc-alice","inCall":true,"lastPing":1.7977334e9},{"sessionid":"nc-bob"}]}`)
		HasText(w, w.names.Shorten(string(alice.NextRaw())),
			`[{"sessionId":"$alice","inCall":1,"lastPing":1797733400},{"sessionId":"$bob","inCall":0,"lastPing":0}]`)
	})
}

// Talk for Android takes whoever is missing from a list to have left the call.
func TestCallListIsAlwaysComplete(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob, carol := w.login("alice"), w.login("bob"), w.login("carol")
		w.enter(alice, bob, carol)
		w.setCall("alice", 7)
		carol.Expect(participants(caller("alice", 7)))
		w.setCall("bob", 3)
		carol.Expect(participants(caller("alice", 7), caller("bob", 3)))
		w.notify("participants", `{"changed":[{"sessionId":"nc-carol","inCall":0,"lastPing":1}]}`)
		carol.Expect(participants(caller("alice", 7), caller("bob", 3), caller("carol", 0)))
		w.setCall("alice", 0)
		carol.Expect(participants(caller("alice", 0), caller("bob", 3)))

		// A list that Talk computed before alice left must not keep her in the call.
		w.notify("incall", `{"changed":[{"sessionId":"nc-carol","inCall":1,"lastPing":1}],"users":[{"sessionId":"nc-alice","inCall":7,"lastPing":1}]}`)
		carol.Expect(participants(caller("alice", 0), caller("bob", 3), caller("carol", 1)))
		w.notify("participants", `{"users":[{"sessionId":"nc-bob","inCall":0,"lastPing":1}]}`)
		carol.Expect(participants(caller("bob", 3), caller("carol", 1)))
		w.notify("incall", `{"changed":[{"sessionId":"nc-bob","inCall":7,"lastPing":1}],"users":[{"sessionId":"nc-bob","inCall":3,"lastPing":1}]}`)
		carol.Expect(participants(caller("bob", 7), caller("carol", 1)))
		bob.Send(`{"type":"bye"}`)
		carol.Expect(left("bob"))
		w.setCall("carol", 3)
		carol.Expect(participants(caller("carol", 3)))
	})
}

func TestInCallForAll(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob, recorder := w.login("alice"), w.login("bob"), w.loginInternal("recorder", "internal-incall")
		w.enter(alice, bob, recorder)
		all := func(flags int) string {
			w.notify("incall", fmt.Sprintf(`{"incall":%d,"all":true}`, flags))
			return event("participants", "update", fmt.Sprintf(`{"roomid":"r","incall":%d,"all":true}`, flags))
		}
		all(0)
		started := all(3)
		all(3)
		alice.Expect(started)
		bob.Expect(started)
		alice.Send(message(toCall, "in"))
		bob.ExpectLike(heard("in"))
		w.quiet(alice, bob, recorder)

		ended := all(0)
		for _, c := range []*Client{alice, bob, recorder} {
			c.Expect(ended)
		}
		alice.Send(message(toCall, "out"))
		w.quiet(alice, bob, recorder)
	})
}

func TestNewDisplayNameIsAChangeEvent(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, guest := w.login("alice"), w.login("guest")
		w.enter(alice, guest)
		rename := func(name string) {
			w.notify("participants", `{"users":[{"sessionId":"nc-alice","displayName":"Name of alice"},{"sessionId":"nc-guest","displayName":"`+name+`"}]}`)
		}
		rename("")
		alice.ExpectLike(`{"event":{"target":"participants"}}`)
		rename("Zoë")
		const renamed = `{"sessionid":"$guest","userid":"","user":{"displayname":"Zoë"},"roomsessionid":"nc-guest"}`
		alice.Expect(event("room", "change", "["+renamed+"]"))
		alice.ExpectLike(`{"event":{"target":"participants"}}`)

		w.settle()
		bob := w.login("bob")
		w.join(bob, "r", "nc-bob")
		bob.Expect(joined(entry("bob")))
		bob.Expect(joined(entry("alice"), renamed))
	})
}

// busyRoom stops the clock while the room "r" is gathering.
func busyRoom(t *testing.T) (w *world, alice, bob *Client) {
	t.Parallel()
	w = newWorld(t, plainSetup)
	alice, bob = w.pair()
	w.clock.Freeze()
	w.setCall("alice", 1)
	alice.Expect(participants(caller("alice", 1))) // a quiet room announces at once
	bob.Expect(participants(caller("alice", 1)))
	return w, alice, bob
}

// knock sends a join, and returns once the room has gathered it.
func (w *world) knock(name string) *Client {
	c := w.login(name)
	c.Send(joinFrame("r", "nc-"+name))
	w.log.Await("joined a room", c.SessionID)
	return c
}

func TestBusyRoomGathers(t *testing.T) {
	w, alice, bob := busyRoom(t)
	bob.Send(`{"type":"room","room":{"roomid":""}}`)
	bob.Expect(outside)
	carol, dave := w.knock("carol"), w.knock("dave")
	w.notify("message", `{"data":{"n":1}}`)
	alice.ExpectNothing()

	w.settle()
	alice.Expect(left("bob"))
	alice.Expect(joined(entry("carol"), entry("dave")))
	for _, c := range []*Client{carol, dave} {
		c.ExpectLike(`{"id":"join","type":"room"}`)
		c.Expect(joined(entry("carol"), entry("dave")))
		c.Expect(joined(entry("alice")))
	}
	alice.Expect(event("room", "message", `{"roomid":"r","data":{"n":1}}`))
}

func TestBusyRoomMergesCallLists(t *testing.T) {
	w, alice, bob := busyRoom(t)
	w.setCall("alice", 7)
	w.notify("message", `{"data":{"n":1}}`)
	w.setCall("bob", 3)
	w.settle()
	for _, c := range []*Client{alice, bob} {
		c.Expect(participants(caller("alice", 7), caller("bob", 3)))
		c.Expect(event("room", "message", `{"roomid":"r","data":{"n":1}}`))
	}
	w.quiet(alice, bob)
}

func TestGatheringKeepsLeaveAndRejoinApart(t *testing.T) {
	w, _, bob := busyRoom(t)
	w.setCall("alice", 0)
	w.setCall("alice", 1)
	w.settle()
	bob.Expect(participants(caller("alice", 0)))
	bob.Expect(participants(caller("alice", 1)))
}

func TestNobodyIsHeardBeforeTheirJoin(t *testing.T) {
	w, alice, _ := busyRoom(t)
	carol := w.knock("carol")
	carol.Send(message(toRoom, "hello"))
	alice.Expect(joined(entry("carol")))
	alice.ExpectLike(heard("hello"))

	dave := w.knock("dave")
	alice.Send(message(toSession("dave"), "hello"))
	dave.ExpectLike(`{"type":"room"}`)
	dave.Expect(joined(entry("dave")))
	dave.Expect(joined(entry("alice"), entry("bob"), entry("carol")))
	dave.ExpectLike(heard("hello"))
}

func TestLeaverGetsTheMessagesHeldForIt(t *testing.T) {
	w, _, bob := busyRoom(t)
	w.setCall("alice", 7)
	w.notify("message", `{"data":{"n":1}}`)
	bob.Send(`{"type":"room","room":{"roomid":""}}`)
	bob.Expect(event("room", "message", `{"roomid":"r","data":{"n":1}}`))
	bob.Expect(outside)
	w.quiet(bob)
}

func TestCrowdSeesEveryoneOnce(t *testing.T) {
	everywhere(t, func(w *world) {
		const size = 70
		var crowd []*Client
		for i := range size {
			crowd = append(crowd, w.login(fmt.Sprint("user", i, "x")))
		}
		for i, c := range crowd {
			c.Send(joinFrame("r", fmt.Sprint(strings.Repeat("s", 900), i)))
		}
		for _, c := range crowd {
			c.ExpectLike(`{"id":"join","type":"room"}`)
			for seen := map[string]bool{}; len(seen) < size; {
				frame := c.Next()
				if size := len(JSON(frame)); size > 64<<10 {
					w.Fatalf("a roster frame of %d bytes would break another server's federation link", size)
				}
				for _, entry := range List(frame, "event.join") {
					if id := Text(entry, "sessionid"); seen[id] {
						w.Fatalf("%s joined twice", id)
					}
					seen[Text(entry, "sessionid")] = true
				}
			}
		}
		w.quiet(crowd...)
	})
}
