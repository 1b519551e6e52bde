package talk_test

import (
	"strings"
	"sync"
	"testing"
	"time"

	"switchboard/internal/database"
	. "switchboard/internal/testkit"
)

func (s *site) ConversationsAndTheirEvents(t *testing.T) {
	alice, bob := s.user("alice"), s.user("bob", "team")
	bobHears := bob.Connect()
	c := named(Text(alice.Expect(201, "POST /v4/room", `{"roomType":"2","invite":"TEAM"}`), "token"))
	bobHears.SkipTo(`{"event":{"target":"roomlist","type":"invite","invite":{"roomid":%q,"properties":{"name":"team","type":2}}}}`, c.token)
	inside := alice.Enter(c.token)

	Like(t, alice.Expect(200, "PUT"+c.room, `{"roomName":" <b>Q3</b>\n"}`), `{"name":"<b>Q3</b>","canDeleteConversation":true,"canLeaveConversation":false}`)
	inside.SkipTo(`{"type":"room","room":{"properties":{"name":"<b>Q3</b>"}}}`)
	bobHears.SkipTo(`{"event":{"type":"update","update":{"properties":{"name":"<b>Q3</b>"}}}}`)
	alice.Expect(400, "PUT"+c.room, `{"roomName":%q}`, strings.Repeat("ü", 256))
	alice.Expect(403, "PUT"+c.room+"/password", `{"password":"x"}`)
	alice.Expect(400, "DELETE"+c.room+"/public", "")
	alice.Expect(400, "DELETE"+c.room+"/participants/self", "")
	alice.Expect(403, "DELETE"+c.room+"/moderators", c.naming(alice))
	alice.Expect(404, "POST"+c.room+"/participants", `{"newParticipant":"nobody"}`)
	alice.Expect(400, "POST"+c.room+"/participants", `{"newParticipant":"bob","source":"emails"}`)

	bobInside := bob.Enter(c.token)
	alice.Expect(200, "POST"+c.room+"/moderators", c.naming(bob))
	if update := inside.SkipTo(`{"event":{"target":"participants"}}`); !strings.Contains(JSON(update), `"participantType":2`) {
		t.Errorf("the promotion is missing from %s", JSON(update))
	}
	bob.Expect(403, "DELETE"+c.room+"/attendees", c.naming(alice))
	alice.Expect(400, "DELETE"+c.room+"/attendees", c.naming(bob))
	alice.Expect(200, "DELETE"+c.room+"/moderators", c.naming(bob))
	alice.Expect(200, "DELETE"+c.room+"/attendees", c.naming(bob))
	bobInside.SkipTo(`{"event":{"type":"disinvite","disinvite":{"reason":"disinvited"}}}`)
	bob.Expect(404, "GET"+c.chat, "")
	Equal(t, column(alice.Expect(200, "GET"+c.chat, ""), "systemMessage"),
		`["user_removed","moderator_demoted","moderator_promoted","conversation_renamed","user_added","conversation_created"]`)

	alice.Expect(200, "DELETE"+c.room, "")
	inside.SkipTo(`{"event":{"type":"disinvite","disinvite":{"reason":"deleted"}}}`)
	Equal(t, alice.Expect(200, "GET /v4/room", ""), `[]`)
	for body, status := range map[string]int{`{}`: 400, `{"roomType":4}`: 400, `{"roomType":3}`: 400, `{"roomType":1,"invite":"x"}`: 404, `{"roomType":2,"invite":"x"}`: 404} {
		alice.Expect(status, "POST /v4/room", body)
	}
}

func (s *site) OneToOne(t *testing.T) {
	alice, bob := s.user("alice"), s.user("bob")
	var both sync.WaitGroup
	var first, second Answer
	both.Go(func() { first = alice.Do("POST /v4/room", `{"roomType":1,"invite":"Bob"}`) })
	both.Go(func() { second = bob.Do("POST /v4/room", `{"roomType":1,"invite":"alice"}`) })
	both.Wait()
	if first.Status+second.Status != 401 || Text(first.Data(), "token") != Text(second.Data(), "token") {
		t.Fatalf("two requests at once did not end in one room:\n%s\n%s", first.Body, second.Body)
	}
	c := named(Text(first.Data(), "token"))
	Like(t, c.seenBy(alice), `{"type":1,"name":"bob","displayName":"User bob","canDeleteConversation":false,"canLeaveConversation":true}`)
	for _, route := range []string{"PUT" + c.room + "?roomName=x", "DELETE" + c.room, "POST" + c.room + "/public", "POST" + c.room + "/participants"} {
		alice.Expect(400, route, "")
	}
	bob.Expect(200, "DELETE"+c.room+"/participants/self", "")
	bob.Expect(404, "GET"+c.room, "")
	c.say(alice, "one more thing")
	Like(t, c.seenBy(bob), `{"unreadMessages":1}`)
}

func (s *site) ListOfChangedRooms(t *testing.T) {
	alice := s.user("alice")
	quiet, busy := create(alice, 2), create(alice, 2)
	s.clock.Advance(5 * time.Second)
	all := alice.Do("GET /v4/room", "")
	busy.say(alice, "news")
	Equal(t, column(all.Data(), "token"), JSON([]string{busy.token, quiet.token}))
	Equal(t, column(alice.Expect(200, "GET /v4/room?modifiedSince="+all.Header.Get("X-Nextcloud-Talk-Modified-Before"), ""), "token"), JSON([]string{busy.token}))
	if hash := all.Header.Get("X-Nextcloud-Talk-Hash"); hash == "" || hash != alice.Do("GET"+busy.room, "").Header.Get("X-Nextcloud-Talk-Hash") {
		t.Errorf("the hash %q is missing or differs", hash)
	}
}

func (s *site) GuestsAndThePassword(t *testing.T) {
	alice, bob, guest := s.user("alice"), s.user("bob"), s.stranger()
	c := create(alice, 3)
	alice.Expect(200, "PUT"+c.room+"/password", `{"password":"open sesame"}`)
	c.say(alice, "not for passers-by")
	Like(t, c.seenBy(guest), `{"hasPassword":true,"lastMessage":[],"sessionId":"0","unreadMessages":0}`)
	for _, who := range []*Caller{guest, bob} {
		Equal(t, who.Expect(403, "POST"+c.active, ""), `{"error":"password"}`)
		who.Expect(403, "POST"+c.active, `{"password":"wrong"}`)
		who.Expect(404, "GET"+c.chat, "")
		who.Expect(200, "POST"+c.active, `{"password":"open sesame"}`)
	}
	Equal(t, column(alice.Expect(200, "GET"+c.room+"/participants", ""), "participantType"), `[1,4,5]`)

	// Members see session ids, so one must be no key.
	impostor := s.stranger()
	impostor.Header.Set("X-Talk-Session", Text(c.seenBy(guest), "sessionId"))
	impostor.Expect(404, "GET"+c.chat, "")

	alice.Expect(200, "PUT"+c.room+"/password", `{"password":""}`)
	aliceHears, guestHears := alice.Enter(c.token), guest.Enter(c.token)
	guest.Expect(200, "POST /v1/guest/"+c.token+"/name", `{"displayName":"Visitor"}`)
	HasText(t, JSON(aliceHears.SkipTo(`{"event":{"target":"participants"}}`)), `"displayName":"Visitor"`, guestHears.SessionID)

	alice.Expect(200, "DELETE"+c.room+"/public", "")
	guestHears.SkipTo(`{"event":{"type":"disinvite"}}`)
	guest.Expect(404, "GET"+c.chat, "")
	bob.Expect(404, "GET"+c.chat, "")
}

func (s *site) SessionsOfOneUser(t *testing.T) {
	laptop := s.user("alice")
	c := create(laptop, 2)
	laptop.Expect(404, "POST"+c.call, "")
	sessions := func() int {
		return len(List(laptop.Expect(200, "GET"+c.room+"/participants", "").([]any)[0], "sessionIds"))
	}

	replaced := laptop.Enter(c.token)
	Like(t, laptop.Expect(409, "POST"+c.active, `{"force":"False"}`), `{"sessionId":%q,"inCall":0}`, Text(c.seenBy(laptop), "sessionId"))
	laptop.Expect(200, "POST"+c.active, "")
	replaced.SkipTo(`{"event":{"type":"disinvite"}}`)

	script := NewCaller(t, s.url, laptop.User, laptop.Password)
	script.Client.Jar = nil
	script.Expect(200, "POST"+c.call, "")
	phone := NewCaller(t, s.url, "alice", password)
	phone.Expect(200, "POST"+c.active, "")
	script.Expect(404, "DELETE"+c.call, "")
	laptop.Header.Set("X-Talk-Session", "new")
	laptop.Expect(200, "POST"+c.active, "")
	if sessions() != 3 {
		t.Errorf("%d sessions, want one each for two tabs and the phone", sessions())
	}
	s.clock.Advance(2 * time.Minute)
	Eventually(t, "silent sessions ending", func() bool {
		s.clock.Advance(10 * time.Second)
		return sessions() == 0
	})
	Like(t, c.seenBy(laptop), `{"hasCall":false}`)
}

func (s *site) Calls(t *testing.T) {
	alice, guest := s.user("alice"), s.stranger()
	c := create(alice, 3)
	aliceHears, guestHears := alice.Enter(c.token), guest.Enter(c.token)
	expectCall := func(flags string) {
		t.Helper()
		users := Get(aliceHears.SkipTo(`{"event":{"target":"participants"}}`), "event.update.users")
		got := Object{}
		for _, user := range users.([]any) {
			got[Text(user, "actorType")] = Get(user, "inCall")
		}
		Equal(t, got, flags)
	}
	guest.Expect(400, "PUT"+c.call, `{"flags":3}`)
	guest.Expect(200, "POST"+c.call, `{"flags":3}`)
	expectCall(`{"guests":3}`)
	alice.Expect(200, "POST"+c.call, "")
	expectCall(`{"guests":3,"users":7}`)
	alice.Expect(400, "PUT"+c.call, `{"flags":2}`)
	alice.Expect(200, "PUT"+c.call, `{"flags":1}`)
	expectCall(`{"guests":3,"users":1}`)
	Like(t, c.seenBy(alice), `{"hasCall":true,"callFlag":3,"participantFlags":1}`)
	guest.Expect(200, "DELETE"+c.call+"?all=true", "")
	expectCall(`{"guests":0,"users":1}`)
	alice.Expect(200, "DELETE"+c.call, `{"all":true}`)
	guestHears.SkipTo(`{"event":{"update":{"all":true,"incall":0}}}`)
	Equal(t, alice.Expect(200, "GET"+c.call, ""), `[]`)

	guest.Expect(200, "POST"+c.call, "")
	guestHears.Send(`{"type":"bye"}`)
	Eventually(t, "the guest's attendee going with the signaling session", func() bool { return guest.Do("GET"+c.chat, "").Status == 404 })
	Equal(t, column(alice.Expect(200, "GET"+c.chat+"?limit=7", ""), "systemMessage"),
		`["call_ended","call_left","call_started","call_ended_everyone","call_left","call_joined","call_started"]`)
}

func (s *site) GuestCannotDemoteTheLastModerator(*testing.T) {
	alice, bob, guest := s.user("alice"), s.user("bob"), s.stranger()
	c := create(alice, 3, bob)
	guest.Expect(200, "POST"+c.active, "")
	alice.Expect(200, "POST"+c.room+"/moderators", c.naming(bob))
	alice.Expect(200, "POST"+c.room+"/moderators", c.naming(guest))
	alice.Expect(200, "DELETE"+c.room+"/participants/self", "")
	guest.Expect(400, "DELETE"+c.room+"/moderators", c.naming(bob))
	bob.Expect(200, "DELETE"+c.room+"/moderators", c.naming(guest))
}

func (s *site) ChangeThatWaitedForTheRoomIsListed(t *testing.T) {
	alice := s.user("alice")
	c := create(alice, 2)
	var posting sync.WaitGroup
	var since string
	Must(0, s.db.Write(t.Context(), func(q *database.Queries) error {
		q.Exec(`UPDATE rooms SET name = name`)
		posting.Go(func() { alice.Do("POST"+c.chat, `{"message":"late"}`) })
		time.Sleep(100 * time.Millisecond) // nothing shows that the post has begun to wait
		s.clock.Advance(5 * time.Second)
		since = alice.Do("GET /v4/room", "").Header.Get("X-Nextcloud-Talk-Modified-Before")
		return nil
	}))
	posting.Wait()
	Equal(t, column(alice.Expect(200, "GET /v4/room?modifiedSince="+since, ""), "lastMessage.message"), `["late"]`)
}
