package push_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"switchboard/internal/database"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/phone"
)

func (s *site) ListGetAndDismiss(t *testing.T) {
	alice, bob := s.user("alice"), s.user("bob")
	Equal(t, alice.Expect(200, "GET"+list, ""), `[]`)
	for i := range 26 {
		s.notify("spreed", "chat", fmt.Sprint("<", i, ">"), "alice")
	}
	answer := alice.Do("GET"+list, "")
	if items := answer.Data().([]any); len(items) != 25 || Get(items[0], "notification_id") != 26.0 || Get(items[24], "notification_id") != 2.0 {
		t.Fatalf("the list is %s", answer.Body)
	}
	const plain = `"notification_id":3,"app":"spreed","user":"alice","datetime":"*","object_type":"chat","object_id":"t0k3n","subject":"<2>","message":"","link":"","actions":[]`
	Equal(t, alice.Expect(200, "GET"+api+"/v1/notifications/3", ""), `{`+plain+`}`)
	Equal(t, alice.Expect(200, "GET"+list+"/3", ""), `{`+plain+
		`,"subjectRich":"<2>","subjectRichParameters":[],"messageRich":"","messageRichParameters":[],"icon":"*","shouldNotify":true}`)
	alice.Header.Set("If-None-Match", answer.Header.Get("ETag"))
	alice.Expect(304, "GET"+list, "")

	bob.Expect(404, "GET"+list+"/3", "")
	bob.Expect(200, "DELETE"+list+"/3", "")
	bob.Expect(200, "DELETE"+list, "")
	Equal(t, bob.Expect(200, "POST"+list+"/exists", `{"ids":[3]}`), `[]`)
	for range 2 {
		alice.Expect(200, "DELETE"+list+"/4", "")
	}
	alice.Expect(404, "DELETE"+list+"/0", "")
	alice.Expect(404, "GET"+list+"/x", "")
	alice.Expect(200, "GET"+list, "")
	Equal(t, alice.Expect(200, "POST"+list+"/exists", `{"ids":[3,4,"5",99999999999]}`), `[3,5]`)
	alice.Expect(400, "POST"+list+"/exists", `{"ids":[`+strings.Repeat("1,", 200)+`1]}`)
	alice.Expect(400, "POST"+list+"/exists", `{"ids":["x"]}`)
	alice.Expect(200, "DELETE"+list, "")
	Equal(t, alice.Expect(200, "GET"+list, ""), `[]`)
}

func (s *site) AdminsNotify(t *testing.T) {
	const v2, v3 = "POST" + api + "/v2/admin_notifications/", "POST" + api + "/v3/admin_notifications/"
	admin, alice := s.user("root", "admin"), s.user("alice")
	alice.Expect(403, v2+"alice", `{"shortMessage":"Hi"}`)
	alice.Expect(403, v3+"nobody", `{"subject":"Hi"}`)
	admin.Expect(404, v2+"nobody", `{"shortMessage":"Hi"}`)
	admin.Expect(400, v2+"alice", `{"shortMessage":%q}`, strings.Repeat("x", 256))
	for field, body := range map[string]string{
		"subject": `{"subject":" "}`, "message": `{"subject":"Hi","message":"` + strings.Repeat("x", 4001) + `"}`,
		"parameters": `{"subject":"{a}","subjectParameters":{"a":{"type":"user"}}}`,
	} {
		Like(t, admin.Expect(400, v3+"alice", body), `{"error":%q}`, field)
	}
	Equal(t, admin.Expect(400, v3+"nobody", `{"subject":"Hi"}`), `{"error":"user"}`)

	admin.Expect(200, v2+"ALICE", `{"shortMessage":"Short","longMessage":"Long"}`)
	Equal(t, admin.Expect(200, v3+"alice", `{"subject":"Ask {who} {else}","subjectParameters":{"who":{"type":"user","id":"b","name":"{else}"}}}`), `{"id":2}`)
	Like(t, alice.Expect(200, "GET"+list, ""), `[{"subject":"Ask {else} {else}","subjectRich":"Ask {who} {else}","subjectRichParameters":{"who":{"id":"b"}}},
		{"app":"admin_notifications","object_type":"admin_notifications","subject":"Short","message":"Long"}]`)
}

func (s *site) SelfTestReachesTheAppThatAsks(t *testing.T) {
	alice, proxy := s.user("alice"), newRecorder(t)
	HasText(t, Text(alice.Expect(200, "POST"+api+"/v3/test/self", ""), "message"), "No device")
	talk, files := phone.New(alice, phone.TalkIOS, "a").Register(proxy.url), phone.New(alice, phone.FilesAndroid, "b").Register(proxy.url)
	for asker, app := range map[*phone.Phone]string{talk: "admin_notification_talk", files: "admin_notifications"} {
		answer := asker.Expect(200, "POST"+api+"/v3/test/self", "")
		HasText(t, Text(answer, "message"), "through http://localhost")
		s.awaitEmptyQueue()
		HasText(t, fmt.Sprint(proxy.take(asker)), fmt.Sprintf(`{"nid":%v,"app":%q`, Get(answer, "nid"), app))
		proxy.expect(talk)
		proxy.expect(files)
	}
}

func (s *site) OnlyTheNewestAreKept(t *testing.T) {
	alice, bob := s.user("alice"), s.user("bob")
	s.notify("spreed", "chat", "Hi", "bob")
	s.write(func(q *database.Queries) {
		q.Exec(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1002)
			INSERT INTO notifications (user_id, app, object_type, object_id, position, subject, message, link, created)
			SELECT 'alice', 'spreed', '', '', 0, '', '', '', 0 FROM n`)
	})
	Eventually(t, "the oldest going", func() bool {
		s.clock.Advance(time.Hour)
		return JSON(alice.Expect(200, "POST"+list+"/exists", `{"ids":[2,3,4,1003]}`)) == `[4,1003]`
	})
	bob.Expect(200, "GET"+list+"/1", "")
}
