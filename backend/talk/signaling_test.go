package talk_test

import (
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"testing"
	"time"

	"switchboard/internal/database"
	. "switchboard/internal/testkit"
	"switchboard/signaling"
)

func (s *site) sayHello(hello Object) Object {
	client := NewClient(s.t, new(Names), Must(OpenWebSocket(s.url, nil)))
	client.Send(JSON(Object{"type": "hello", "hello": hello}))
	return Parse(string(client.NextRaw())).(Object)
}

func (s *site) SettingsAndTickets(t *testing.T) {
	alice := s.user("alice")
	settings := alice.Expect(200, "GET /v3/signaling/settings", "")
	Like(t, settings, `{"signalingMode":"external","userId":"alice","server":%q,"stunservers":[{"urls":["stun:stun.example:3478"]}]}`, s.url)
	turn, mac := List(settings, "turnservers")[0], hmac.New(sha1.New, []byte(secret))
	mac.Write([]byte(Text(turn, "username")))
	Like(t, turn, `{"credential":%q}`, base64.StdEncoding.EncodeToString(mac.Sum(nil)))
	Like(t, s.stranger().Expect(200, "GET /v3/signaling/settings", ""), `{"userId":null,"turnservers":[]}`)

	own, guests := alice.TalkHello("1.0"), s.stranger().TalkHello("1.0")
	Like(t, s.sayHello(own), `{"hello":{"userid":"alice"}}`)
	Like(t, s.sayHello(guests), `{"type":"hello"}`)
	Get(guests, "auth.params").(Object)["userid"] = "alice"
	Like(t, s.sayHello(guests), `{"error":{"code":"invalid_ticket"}}`)
	s.clock.Advance(61 * time.Minute)
	Like(t, s.sayHello(own), `{"error":{"code":"invalid_ticket"}}`)
}

func (s *site) NobodyEntersAnothersRoom(*testing.T) {
	alice, bob := s.user("alice"), s.user("bob")
	private, open := create(alice, 2), create(bob, 3)
	hers, his := Text(alice.Expect(200, "POST"+private.active, ""), "sessionId"), Text(bob.Expect(200, "POST"+open.active, ""), "sessionId")
	for _, client := range []*Client{bob.Connect(), s.stranger().Connect()} {
		for _, join := range [][2]string{{private.token, hers}, {private.token, his}, {private.token, ""}, {open.token, "made up"}, {"a\x00", his}} {
			client.Send(JSON(Object{"type": "room", "room": Object{"roomid": join[0], "sessionid": join[1]}}))
			client.ExpectError("no_such_room")
		}
	}
}

func (s *site) RevokingEndsLiveSessions(t *testing.T) {
	bob := s.user("bob")
	for id, revoke := range map[string]func(id string) error{
		"reset":    func(id string) error { return s.accounts.SetPassword(t.Context(), id, "another password") },
		"disabled": func(id string) error { return s.accounts.SetEnabled(t.Context(), id, false) },
	} {
		app, typed, browser := s.user(id), NewCaller(t, s.url, id, password), s.stranger()
		browser.Expect(200, "POST /ocs/v2.php/core/session", `{"user":%q,"password":%q}`, id, password)
		c := create(bob, 2, app)
		idle, inside := typed.Connect(), app.Enter(c.token)
		app.Expect(200, "POST"+c.call, "")
		spare := []Object{app.TalkHello("1.0"), app.TalkHello("2.0")}

		Must(0, revoke(id))
		for _, who := range []*Caller{app, typed, browser} {
			who.Expect(401, "GET /v4/room", "")
		}
		idle.SkipTo(`{"bye":{"reason":"logged_out"}}`)
		inside.SkipTo(`{"bye":{"reason":"logged_out"}}`)
		for _, hello := range spare {
			Like(t, s.sayHello(hello), `{"error":{"code":"invalid_ticket"}}`)
		}
		Eventually(t, "the call ending", func() bool { return Get(c.seenBy(bob), "hasCall") == false })
	}
	Like(t, s.sayHello(NewCaller(t, s.url, "reset", "another password").TalkHello("2.0")), `{"hello":{"userid":"reset"}}`)
}

func (s *site) RemovedGuestCannotStayUnderAnotherSessionID(*testing.T) {
	alice, guest := s.user("alice"), s.stranger()
	c := create(alice, 3)
	inside := guest.Enter(c.token)
	inside.Send(JSON(Object{"type": "room", "room": Object{"roomid": c.token, "sessionid": "made up"}}))
	inside.SkipTo(`{"error":{"code":"already_joined"}}`)
	alice.Expect(200, "DELETE"+c.room+"/attendees", c.naming(guest))
	inside.SkipTo(`{"event":{"type":"disinvite"}}`)
}

func (s *site) PingRepairsALostDisinvite(t *testing.T) {
	alice, guest := s.user("alice"), s.stranger()
	c := create(alice, 3)
	stays, goes := alice.Enter(c.token), guest.Enter(c.token)
	ping := JSON(Object{"type": "ping", "ping": Object{"roomid": c.token, "entries": []Object{
		{"userid": "alice", "sessionid": Text(c.seenBy(alice), "sessionId")}, {"sessionid": Text(c.seenBy(guest), "sessionId")},
	}}})
	Must(0, s.db.Write(t.Context(), func(q *database.Queries) error {
		q.Exec(`DELETE FROM attendees WHERE actor_type = 'guests'`)
		return nil
	}))
	server := s.stranger()
	random, checksum := signaling.Sign(secret, []byte(ping))
	server.Header.Set(signaling.HeaderRandom, random)
	server.Header.Set(signaling.HeaderChecksum, checksum)
	server.Expect(200, "POST /v3/signaling/backend", ping)
	goes.SkipTo(`{"event":{"type":"disinvite"}}`)
	stays.SkipTo(`{"event":{"leave":[%q]}}`, goes.SessionID)
}
