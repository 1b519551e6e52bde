package talk_test

import (
	"testing"

	. "switchboard/internal/testkit"
)

const notifications = " /ocs/v2.php/apps/notifications/api/v2/notifications"

// expectNews compares the subjects of a user's notifications, newest first.
func expectNews(who *Caller, subjects ...string) {
	who.T.Helper()
	Equal(who.T, JSON(column(who.Expect(200, "GET"+notifications, ""), "subject")), JSON(subjects))
}

func (s *site) InvitationsNotifyUntilTheyAreFollowed(t *testing.T) {
	alice, bob, carol, dave := s.user("alice", "team"), s.user("bob", "team"), s.user("carol"), s.user("dave")
	c := named(Text(alice.Expect(201, "POST /v4/room", `{"roomType":2,"invite":"team","roomName":"Plans"}`), "token"))
	for _, id := range []string{"carol", "carol", "dave"} {
		alice.Expect(200, "POST"+c.room+"/participants", `{"newParticipant":%q}`, id)
	}
	expectNews(alice)
	expectNews(carol, "User alice invited you to Plans")
	Like(t, bob.Expect(200, "GET"+notifications, ""), `[{"app":"spreed","object_type":"room","object_id":%q,"link":"%s/call/%[1]s","actions":[{"type":"WEB"}],
		"subjectRichParameters":{"user":{"type":"user","id":"alice"},"call":{"type":"call","name":"Plans","call-type":"group"}}}]`, c.token, s.url)
	bob.Expect(200, "POST"+c.active, "")
	expectNews(bob)
	c.say(alice, "@carol a secret")
	alice.Expect(200, "DELETE"+c.room+"/attendees", c.naming(carol))
	expectNews(carol)
	alice.Expect(200, "DELETE"+c.room, "")
	expectNews(dave)
}

func (s *site) MentionsNotifyAbsentMembersUntilRead(t *testing.T) {
	alice, bob, present, outsider := s.user("alice"), s.user("bob"), s.user("present"), s.user("outsider")
	c := create(alice, 3, bob, present)
	bob.Expect(200, "DELETE"+notifications, "")
	present.Enter(c.token)
	c.say(alice, "for nobody")
	alice.Expect(201, "POST"+c.chat, `{"message":"@bob","silent":true}`)
	first := c.say(alice, "@alice @bob, @BOB @present @outsider")
	Like(t, bob.Expect(200, "GET"+notifications, ""), `[{"subject":"User alice mentioned you in conversation Plans","object_type":"chat","object_id":%q,
		"message":"@User alice @User bob, @User bob @User present @User outsider"}]`, c.token)
	for _, other := range []*Caller{alice, present, outsider} {
		expectNews(other)
	}

	guest := s.stranger()
	guest.Expect(200, "POST"+c.active, "")
	guest.Expect(201, "POST"+c.chat, `{"message":"@all","actorDisplayName":"User alice"}`)
	bob.Expect(200, "POST"+c.chat+"/read", `{"lastReadMessage":%v}`, first)
	bob.Expect(200, "GET"+c.chat+"?lookIntoFuture=1&markNotificationsAsRead=0", "")
	expectNews(bob, "User alice (guest) mentioned you in conversation Plans")
	bob.Expect(200, "GET"+c.chat+"?lookIntoFuture=1", "")
	expectNews(bob)

	bob.Expect(201, "POST"+c.chat, `{"message":"yes","replyTo":%v}`, first)
	expectNews(alice, "User bob replied to your message in conversation Plans", "User alice (guest) mentioned you in conversation Plans")
	c.say(alice, "writing is reading")
	expectNews(alice)
}

func (s *site) PrivateMessagesAndCallsNotify(*testing.T) {
	alice, bob, carol := s.user("alice"), s.user("bob"), s.user("carol")
	private := named(Text(alice.Expect(201, "POST /v4/room", `{"roomType":1,"invite":"bob"}`), "token"))
	private.say(alice, "hello")
	private.say(alice, "@bob")
	alice.Expect(200, "POST"+private.active, "")
	alice.Expect(200, "POST"+private.call, "")
	expectNews(bob, "User alice would like to talk with you", "User alice mentioned you in a private conversation", "User alice sent you a private message")
	bob.Expect(200, "POST"+private.chat+"/read", "")
	alice.Expect(200, "DELETE"+private.call, "")
	alice.Expect(200, "POST"+private.call, `{"silent":true}`)
	expectNews(bob)

	c := create(alice, 2, bob, carol)
	alice.Expect(200, "POST"+c.active, "")
	alice.Expect(200, "POST"+c.call, "")
	bob.Expect(200, "POST"+c.active, "")
	expectNews(bob, "User alice started a call in Plans")
	bob.Expect(200, "POST"+c.call, "")
	expectNews(bob)
	expectNews(carol, "User alice started a call in Plans", "User alice invited you to Plans")
	alice.Expect(200, "DELETE"+c.call, `{"all":true}`)
	expectNews(carol, "User alice invited you to Plans")
}
