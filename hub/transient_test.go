package hub_test

import (
	"strings"
	"testing"
	"time"

	"switchboard/hub"
	. "switchboard/internal/testkit"
)

func transient(payload string) string { return `{"type":"transient","transient":` + payload + `}` }

func TestTransientData(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob := w.pair()
		both := func(request, result string) {
			w.Helper()
			alice.Send(transient(request))
			alice.Expect(transient(result))
			bob.Expect(transient(result))
		}
		both(`{"type":"set","key":"k","value":1}`, `{"type":"set","key":"k","value":1}`)
		both(`{"type":"set","key":"k","value":{"a":1,"b":2}}`, `{"type":"set","key":"k","value":{"a":1,"b":2},"oldvalue":1}`)
		alice.Send(transient(`{"type":"set","key":"k","value":{"b":2, "a":1}}`))
		alice.Send(transient(`{"type":"remove","key":"absent"}`))
		both(`{"type":"set","key":"j","value":false}`, `{"type":"set","key":"j","value":false}`)
		both(`{"type":"set","key":"j","value":null}`, `{"type":"remove","key":"j","oldvalue":false}`)

		w.settle()
		late := w.login("carol")
		w.join(late, "r", "nc-carol")
		late.SkipTo(joined(entry("alice"), entry("bob")))
		late.Expect(transient(`{"type":"initial","data":{"k":{"a":1,"b":2}}}`))

		for _, c := range []*Client{alice, bob, late} {
			c.Send(`{"type":"room","room":{"roomid":""}}`)
		}
		w.drain(alice, bob, late)
		w.join(alice, "r", "nc-alice")
		alice.Expect(joined(entry("alice")))
		w.quiet(alice)
	})
}

func TestTransientDataExpires(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob := w.pair()
		alice.Send(transient(`{"type":"set","key":"brief","value":1,"ttl":60000000000}`))
		alice.Send(transient(`{"type":"set","key":"kept","value":1,"ttl":60000000000}`))
		alice.Send(transient(`{"type":"set","key":"kept","value":1}`))
		w.drain(alice, bob)
		w.clock.Advance(50 * time.Second)
		w.quiet(bob)
		w.clock.Advance(10 * time.Second)
		bob.Expect(transient(`{"type":"remove","key":"brief","oldvalue":1}`))
		w.quiet(bob)
	})
}

func TestSessionDataBelongsToItsSession(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, bob := w.pair()
		bob.Send(transient(`{"type":"set","key":"sd:$bob","value":"mine"}`))
		alice.Expect(transient(`{"type":"set","key":"sd:$bob","value":"mine"}`))
		alice.Send(transient(`{"type":"remove","key":"sd:$bob"}`))
		alice.ExpectError("not_allowed")
		w.settle()
		bob.Send(`{"type":"bye"}`)
		alice.Expect(left("bob"))
		alice.Expect(transient(`{"type":"remove","key":"sd:$bob","oldvalue":"mine"}`))
	})
}

func TestTransientRefusals(t *testing.T) {
	everywhere(t, func(w *world) {
		w.grant(map[string][]string{"bob": {"control"}})
		alice, bob := w.pair()
		set := func(key string, size int) string {
			return transient(`{"type":"set","key":"` + key + `","value":"` + strings.Repeat("x", size) + `"}`)
		}
		outsider := w.login("carol")
		outsider.Send(set("k", 1))
		outsider.ExpectError("not_in_room")
		bob.Send(set("sd:$bob", 1))
		bob.ExpectError("not_allowed")
		alice.Send(transient(`{"type":"append","key":"k"}`))
		alice.ExpectError("ignored")

		for _, size := range []int{600, 700} { // replacing a value frees the old one
			alice.Send(set("a", size))
			alice.ExpectLike(`{"type":"transient"}`)
		}
		alice.Send(set("b", 600))
		alice.ExpectError("too_large")
		alice.Send(transient(`{"type":"remove","key":"a"}`))
		alice.ExpectLike(transient(`{"type":"remove"}`))
		alice.Send(set("b", 600))
		alice.ExpectLike(transient(`{"type":"set","key":"b"}`))
	}, limits(hub.Limits{TransientBytes: 1000}))
}
