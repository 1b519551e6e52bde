package hub_test

import (
	"strings"
	"testing"

	. "switchboard/internal/testkit"
)

func TestRecipients(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob := w.pair()
		bobsPhone, alicesPhone, guest := w.login("bob2"), w.login("alice2"), w.login("guest")
		w.settle()
		from := func(kind string) string {
			return `{"type":"message","message":{"sender":{"type":"` + kind + `","sessionid":"$alice","userid":"alice"},"data":{"text":"hi"}}}`
		}
		alice.Send(message(toSession("bob2"), "hi"))
		bobsPhone.Expect(from("session"))
		alice.Send(message(toUser("bob"), "hi"))
		bob.Expect(from("user"))
		bobsPhone.Expect(from("user"))
		alice.Send(message(toRoom, "hi"))
		bob.Expect(from("room"))
		guest.Send(message(toSession("alice"), "hi"))
		alice.Expect(`{"type":"message","message":{"sender":{"type":"session","sessionid":"$guest"},"data":{"text":"hi"}}}`)

		for _, nobody := range []string{toSession("alice"), toUser("alice"), toSession("unknown"), toUser("unknown"), toCall} {
			alice.Send(message(nobody, "unheard"))
		}
		guest.Send(message(toRoom, "unheard"))
		w.quiet(alice, guest, bob, bobsPhone, alicesPhone)
	})
}

func TestCallRecipient(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob, carol := w.login("alice"), w.login("bob"), w.login("carol")
		w.enter(alice, bob, carol)
		w.setCall("bob", 3)
		w.notify("participants", `{"changed":[{"sessionId":"nc-carol","inCall":7}]}`) // does not put her into the call
		w.drain(alice, bob, carol)
		alice.Send(message(toCall, "callers"))
		bob.ExpectLike(`{"message":{"sender":{"type":"call"},"data":{"text":"callers"}}}`)
		w.quiet(alice, carol)

		w.setCall("bob", 0)
		w.drain(alice, bob)
		alice.Send(message(toCall, "nobody"))
		w.quiet(alice, bob)
	})
}

func TestDataPassesByteForByte(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob := w.pair()
		for _, data := range []string{
			`{"z":1.0, "a":12345678901234567890123,"html":"<&>","cut":"\ud83d","é":"\u00e9\/👍"}`,
			`{"brackets":"` + strings.Repeat(`[{\"`, 200) + `\\"}`,
			`{"medium":"` + strings.Repeat("x", 9000) + `"}`,
			`{"large":"` + strings.Repeat("x", 200_000) + `"}`,
		} {
			alice.Send(`{"type":"message","message":{"recipient":{"type":"room"},"data":` + data + `}}`)
			HasText(w, string(bob.NextRaw()), `"data":`+data+`}}`)
		}
	})
}

func TestIDsStayText(t *testing.T) {
	everywhere(t, func(w *world) {
		const odd = `a "b" \ c.*.> é/%2F {x}` + "\n"
		sender, bob := w.dial(), w.login("bob")
		sender.Hello("sender", HelloV1(w.cloud, odd))
		w.join(bob, odd, "1")
		w.join(sender, odd, odd)
		w.drain(sender, bob)
		sender.Send(`{"type":"message","message":{"sender":{"type":"room","sessionid":"forged","userid":"admin"},"recipient":{"type":"room"},"data":{}}}`)
		bob.Expect(`{"type":"message","message":{"sender":{"type":"room","sessionid":"$sender","userid":%s},"data":{}}}`, JSON(odd))
		bob.Send(message(`{"type":"user","userid":`+JSON(odd)+`}`, "back"))
		sender.ExpectLike(heard("back"))
		w.notifyRoom(odd, `{"type":"message","message":{"data":{}}}`)
		bob.Expect(event("room", "message", `{"roomid":`+JSON(odd)+`,"data":{}}`))
	})
}

func TestControlNeedsThePermissionOfThisRoom(t *testing.T) {
	everywhere(t, func(w *world) {
		const mute = `{"type":"control","control":{"recipient":{"type":"session","sessionid":"$carol"},"data":{"action":"forceMute"}}}`
		w.grant(map[string][]string{"alice": {"control"}, "bob": {}})
		alice, bob, carol, outsider := w.login("alice"), w.login("bob"), w.login("carol"), w.login("dave")
		w.enter(alice, bob, carol)
		alice.Send(mute)
		carol.Expect(`{"type":"control","control":{"sender":{"type":"session","sessionid":"$alice","userid":"alice"},"data":{"action":"forceMute"}}}`)
		bob.Send(mute)
		outsider.Send(mute)
		w.quiet(bob, outsider, carol)
		w.loginInternal("recorder").Send(mute)
		carol.ExpectLike(`{"control":{"sender":{"sessionid":"$recorder"}}}`)

		w.notify("participants", `{"changed":[{"sessionId":"nc-bob","permissions":["control"]},{"sessionId":"nc-alice"}]}`)
		w.drain(alice, bob, carol)
		for _, c := range []*Client{bob, alice} { // an absent list changes nothing
			c.Send(mute)
			carol.ExpectLike(`{"type":"control"}`)
		}
		w.notify("participants", `{"changed":[{"sessionId":"nc-bob","permissions":[]}]}`)
		w.drain(bob, carol)
		bob.Send(mute)
		w.quiet(bob, carol)

		w.grant(nil)
		w.join(bob, "other", "nc-other")
		w.drain(bob, carol)
		bob.Send(mute)
		carol.ExpectLike(`{"control":{"sender":{"sessionid":"$bob"}}}`)
	})
}

func TestHiddenDisplayNames(t *testing.T) {
	everywhere(t, func(w *world) {
		w.grant(map[string][]string{"bob": {"hide-displaynames"}})
		alice, bob, carol := w.login("alice"), w.login("bob", "chat-relay"), w.login("carol")
		w.enter(alice, carol)
		w.join(bob, "r", "nc-bob")
		bob.ExpectLike(joined(`{"sessionid":"$bob"}`))
		bob.Expect(joined(`{"sessionid":"$alice","userid":"alice","roomsessionid":"nc-alice"}`, `{"sessionid":"$carol","userid":"carol","roomsessionid":"nc-carol"}`))
		carol.ExpectLike(joined(entry("bob")))
		alice.ExpectLike(joined(entry("bob")))

		for _, to := range []string{toRoom, toSession("bob"), toUser("bob")} {
			alice.Send(`{"type":"message","message":{"recipient":%s,"data":{"type":"nickChanged","payload":"Alice"}}}`, to)
		}
		carol.ExpectLike(`{"message":{"data":{"type":"nickChanged"}}}`)
		w.quiet(alice, bob)

		w.notify("participants", `{"users":[{"sessionId":"nc-alice","inCall":0,"lastPing":1,"displayName":"Name of alice"}]}`)
		bob.Expect(participants(caller("alice", 0)))
		carol.ExpectLike(participants(`{"displayName":"Name of alice"}`))
		w.notify("message", `{"data":{"type":"chat","chat":{"refresh":true,"comment":{"id":2,"actorDisplayName":"A","parent":{"actorDisplayName":"C"}}}}}`)
		bob.Expect(chat(`{"comment":{"id":2,"actorDisplayName":"","parent":{"actorDisplayName":""}}}`))
	})
}

func chat(payload string) string {
	return event("room", "message", `{"roomid":"r","data":{"type":"chat","chat":`+payload+`}}`)
}

func TestChatRelay(t *testing.T) {
	everywhere(t, func(w *world) {
		relayed, plain := w.login("alice", "chat-relay"), w.login("bob")
		w.enter(relayed, plain)
		post := func(payload string) { w.notify("message", `{"data":{"type":"chat","chat":`+payload+`}}`) }

		post(`{"refresh":true,"comments":[{"id":2},{"id":3}],"comment":{"id":1}}`)
		for _, id := range "123" {
			relayed.Expect(chat(`{"comment":{"id":` + string(id) + `}}`))
		}
		plain.Expect(chat(`{"refresh":true}`))

		post(`{"refresh":true}`)
		post(`{"comments":[{"id":4},{"id":5}]}`)
		for _, c := range []*Client{relayed, plain} {
			c.Expect(chat(`{"refresh":true}`))
			c.Expect(chat(`{"comment":{"id":4}}`))
			c.Expect(chat(`{"comment":{"id":5}}`))
		}
		w.quiet(relayed, plain)
	})
}

func TestBurstArrivesWholeAndInOrder(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob := w.pair()
		recipients := []string{toRoom, toSession("bob"), toUser("bob")}
		for i := range 900 {
			alice.Send(message(recipients[i%3], i))
		}
		for i := range 900 {
			bob.ExpectLike(heard(i))
		}
		w.quiet(alice, bob)
	})
}
