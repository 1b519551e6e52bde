package main

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	. "switchboard/internal/testkit"
)

// EveryModuleRouteForEveryRole gives OCS codes. The admin goes last, so each row starts from the same state for the others.
func (s *installation) EveryModuleRouteForEveryRole(t *testing.T) {
	const table = `                                                             nobody other self sub admin
		GET    /cloud/users                                                     997 403 403 200 200
		POST   /cloud/users?userid=new&password=long+enough&groups[]=team       997 403 403 200 102
		GET    /cloud/user                                                      997 200 200 200 200
		GET    /cloud/user/fields                                               997 200 200 200 200
		GET    /cloud/users/self                                                997 997 200 200 200
		GET    /cloud/users/admin                                               997 997 997 997 200
		GET    /cloud/users/nobody                                              997 997 997 404 404
		PUT    /cloud/users/self?key=phone&value=1                              997 997 200 200 200
		PUT    /cloud/users/self?key=quota&value=1.5+GB                         997 997 113 200 200
		PUT    /cloud/users/admin?key=password&value=                           997 102 102 102 102
		PUT    /cloud/users/admin?key=email&value=                              997 997 997 997 200
		PUT    /cloud/users/new/disable                                         997 403 403 200 200
		PUT    /cloud/users/new/enable                                          997 403 403 200 200
		PUT    /cloud/users/admin/disable                                       997 403 403 998 101
		DELETE /cloud/users/admin                                               997 403 403 998 101
		GET    /cloud/users/self/groups                                         997 997 200 200 200
		POST   /cloud/users/new/groups?groupid=admin                            997 403 403 104 200
		DELETE /cloud/users/new/groups?groupid=admin                            997 403 403 104 200
		DELETE /cloud/users/new/groups?groupid=team                             997 403 403 105 200
		DELETE /cloud/users/admin/groups?groupid=admin                          997 403 403 104 105
		POST   /cloud/users/new/subadmins?groupid=team                          997 403 403 403 200
		GET    /cloud/users/new/subadmins                                       997 403 403 403 200
		DELETE /cloud/users/new/subadmins?groupid=team                          997 403 403 403 200
		DELETE /cloud/users/new                                                 997 403 403 998 200
		GET    /cloud/groups                                                    997 403 403 200 200
		GET    /cloud/groups/details                                            997 403 403 200 200
		POST   /cloud/groups?groupid=fresh                                      997 403 403 403 200
		GET    /cloud/groups/team                                               997 403 403 200 200
		GET    /cloud/groups/fresh/users                                        997 403 403 403 200
		GET    /cloud/groups/team/subadmins                                     997 403 403 403 200
		PUT    /cloud/groups/fresh?key=displayname&value=F                      997 403 403 403 200
		DELETE /cloud/groups/fresh                                              997 403 403 403 200
		DELETE /cloud/groups/admin                                              997 403 403 403 102
		GET    /cloud/apps                                                      997 403 403 403 200
		GET    /cloud/apps/spreed                                               997 403 403 403 200
		DELETE /cloud/apps/spreed                                               997 403 403 403 200
		POST   /cloud/apps/spreed                                               997 403 403 403 200
		DELETE /cloud/apps/provisioning_api                                     997 403 403 403 101
		POST   /privatedata/setattribute/a/b                                    997 200 200 200 200
		GET    /privatedata/getattribute                                        997 200 200 200 200
		GET    /privatedata/getattribute/a                                      997 200 200 200 200
		GET    /privatedata/getattribute/a/b                                    997 200 200 200 200
		POST   /privatedata/deleteattribute/a/b                                 997 200 200 200 200
		GET    /cloud/activity                                                  997 200 200 200 200
		GET    /apps/activity/api/v2/activity/filters                           997 200 200 200 200
		GET    /apps/activity/api/v2/activity/nonsense                          997 404 404 404 404
		GET    /apps/activity/api/v2/activity?since=1&sort=asc                  997 403 200 403 403
		POST   /cloud/shares?shareWith=self&token=t&name=n&remoteId=1&owner=o&remote=127.0.0.1:1 200 200 200 200 200
		GET    API/remote_shares/pending                                        997 200 200 200 200
		GET    API/remote_shares                                                997 200 200 200 200
		GET    API/remote_shares/1                                              997 404 404 404 404
		DELETE API/remote_shares/1                                              997 404 404 404 404
		POST   API/remote_shares/pending/2                                      997 404 404 404 404
		DELETE API/remote_shares/pending/2                                      997 404 404 404 404
		POST   /cloud/shares/1/accept                                           200 200 200 200 200
		POST   /cloud/shares/1/decline                                          200 200 200 200 200
		POST   /cloud/shares/1/unshare                                          200 200 200 200 200
		POST   API/shares?path=own&shareType=3                                  997 404 200 404 404
		GET    API/shares?path=own                                              997 404 200 404 404
		GET    API/shares/1                                                     997 404 200 404 404
		PUT    API/shares/1?note=n                                              997 404 200 404 404
		DELETE API/shares/1                                                     997 404 200 404 404`
	self := s.user("self", "team")
	callers := []*Caller{s.guest("", ""), s.user("other"), self, s.user("sub"), s.admin}
	s.admin.Expect(200, "POST"+cloudAPI+"/users/sub/subadmins", `{"groupid":"team"}`)
	s.admin.Expect(200, "POST"+cloudAPI+"/users/admin/groups", `{"groupid":"team"}`)
	self.Expect(201, "PUT"+home+"own", "text")
	lines := strings.Split(table, "\n")
	for _, line := range lines[1:] {
		cells := strings.Fields(strings.Replace(line, "API", "/apps/files_sharing/api/v1", 1))
		for i, who := range callers {
			if got := who.Do(cells[0]+" /ocs/v2.php"+cells[1], ""); fmt.Sprint(codeOf(got)) != cells[2+i] {
				t.Errorf("%s %s by %s: want %s, got %.200s", cells[0], cells[1], strings.Fields(lines[0])[i], cells[2+i], got.Body)
			}
		}
	}
	for method := range strings.FieldsSeq("PROPFIND PROPPATCH GET PUT MKCOL DELETE MOVE COPY") {
		for i, status := range []int{401, 404, 0, 404, 404} {
			if status != 0 {
				callers[i].Expect(status, method+" /remote.php/dav/files/self/own", "")
			}
		}
	}
}

func (s *installation) DeletedUserLeavesNothingToANamesake(t *testing.T) {
	const id, inPath = "Zoë O'Neil@example.org", "/users/Zoe%CC%88%20O'Neil@example.org"
	old := s.user(id, "team")
	app := s.guest(id, Text(old.Expect(200, "GET /ocs/v2.php/core/getapppassword", ""), "apppassword"))
	old.Expect(201, "PUT"+home+"diary", "private")
	s.admin.Expect(201, "PUT"+home+"given", "text")
	share(s.admin, "given", 0, id, 1)
	link := s.guest(Text(share(old, "diary", 3, "", 1), "token"), "")
	old.Expect(200, "POST /ocs/v2.php/privatedata/setattribute/a/b", `{"value":"x"}`)
	token := Text(old.Expect(201, "POST /v4/room", `{"roomType":1,"invite":"admin"}`), "token")
	old.Expect(201, "POST /v1/chat/"+token, `{"message":"between us"}`)
	live := old.Connect()

	s.admin.Expect(200, "DELETE"+cloudAPI+inPath, "")
	live.SkipTo(`{"bye":{"reason":"logged_out"}}`)
	Like(t, s.admin.Expect(200, "GET /v1/chat/"+token+"?limit=1", ""), `[{"message":"between us","actorType":"deleted_users"}]`)
	namesake := s.user(id)
	app.Expect(401, "GET /v4/room", "")
	link.Expect(401, "GET"+byToken, "")
	Equal(t, entries(namesake, home), `[]`)
	Equal(t, namesake.Expect(200, "GET /ocs/v2.php/privatedata/getattribute", ""), `[]`)
	Like(t, namesake.Expect(200, "GET"+cloudAPI+"/user", ""), `{"groups":[]}`)
	namesake.Expect(404, "GET /v1/chat/"+token, "")
	namesake.Expect(201, "POST /v4/room", `{"roomType":1,"invite":"admin"}`)
}

func (s *installation) TwoAdminsCannotDeleteEachOther(t *testing.T) {
	second := s.user("second", "admin")
	second.Expect(200, "GET"+cloudAPI+"/user", "")
	var both sync.WaitGroup
	both.Go(func() { second.Do("DELETE"+cloudAPI+"/users/admin", "") })
	both.Go(func() { s.admin.Do("DELETE"+cloudAPI+"/users/second", "") })
	both.Wait()
	if a, b := second.Do("GET"+cloudAPI+"/apps", "").Status, s.admin.Do("GET"+cloudAPI+"/apps", "").Status; a+b != 200+401 {
		t.Errorf("afterwards they get %d and %d, want one admin left", a, b)
	}
}

func (s *installation) DisabledAppIsGoneEverywhere(t *testing.T) {
	s.admin.Expect(201, "PUT"+home+"file", "text")
	link := s.guest(Text(share(s.admin, "file", 3, "", 1), "token"), "")
	announced := func() string {
		return s.admin.Do("GET"+cloudAPI+"/capabilities", "").Body + s.admin.Do("GET /ocs-provider/", "").Body
	}
	HasText(t, announced(), "files_sharing", `"SHARING"`, "FEDERATED_SHARING")
	s.admin.Expect(200, "DELETE"+cloudAPI+"/apps/files_sharing", "")
	if text := announced(); strings.Contains(strings.ToLower(text), "sharing") {
		t.Errorf("still announced: %s", text)
	}
	s.admin.Expect(404, "GET"+sharesAPI, "")
	link.Expect(401, "GET"+byToken, "")
	s.admin.Expect(200, "POST"+cloudAPI+"/apps/files_sharing", "")
	link.Expect(200, "GET"+byToken, "")
}

func (s *installation) OnlyAnInvitedUserInheritsAConversation(t *testing.T) {
	owner, stranger := s.user("owner"), s.user("stranger")
	token := Text(owner.Expect(201, "POST /v4/room", `{"roomType":3,"roomName":"open"}`), "token")
	stranger.Expect(200, "POST /v4/room/"+token+"/participants/active", "")
	owner.Expect(200, "POST /v4/room/"+token+"/participants", `{"newParticipant":"admin"}`)
	s.admin.Expect(200, "DELETE"+cloudAPI+"/users/owner", "")
	Like(t, stranger.Expect(200, "GET /v4/room/"+token, ""), `{"participantType":5}`)
	Like(t, s.admin.Expect(200, "GET /v4/room/"+token, ""), `{"participantType":2}`)
}

func (s *installation) OldPasswordCannotUndoItsReplacement(t *testing.T) {
	user := s.user("user")
	user.Expect(200, "GET"+cloudAPI+"/user", "")
	var statuses [2]int
	var both sync.WaitGroup
	for i := range statuses {
		both.Go(func() {
			statuses[i] = user.Do("PUT"+cloudAPI+"/users/user", `{"key":"password","value":"password %d"}`, i).Status
		})
	}
	if both.Wait(); statuses[0]+statuses[1] != 200+401 {
		t.Errorf("got %v, want one change and one refusal", statuses)
	}
}

func (s *installation) AppPasswordCannotTakeOverItsAccount(t *testing.T) {
	user := s.user("user")
	app := s.guest("user", Text(user.Expect(200, "GET /ocs/v2.php/core/getapppassword", ""), "apppassword"))
	Equal(t, codeOf(app.Do("PUT"+cloudAPI+"/users/user", `{"key":"password","value":"taken over"}`)), `113`)
	user.Expect(200, "PUT"+cloudAPI+"/users/user", `{"key":"password","value":"my own choice"}`)
}

func (s *installation) EditWithoutAValueErasesNothing(t *testing.T) {
	s.admin.Expect(200, "PUT"+cloudAPI+"/users/admin", `{"key":"email","value":"a@example.org"}`)
	Equal(t, codeOf(s.admin.Do("PUT"+cloudAPI+"/users/admin", `{"key":"email","email":"b@example.org"}`)), `102`)
	Like(t, s.admin.Expect(200, "GET"+cloudAPI+"/user", ""), `{"email":"a@example.org"}`)
	Equal(t, codeOf(s.admin.Do("PUT"+cloudAPI+"/groups/admin", `{"key":"displayname"}`)), `101`)
}

func (s *installation) MessagesDoNotNameADeletedUser(t *testing.T) {
	token := Text(s.user("leaver").Expect(201, "POST /v4/room", `{"roomType":2,"roomName":"team"}`), "token")
	s.guest("leaver", "contraseña").Expect(200, "POST /v4/room/"+token+"/participants", `{"newParticipant":"admin"}`)
	s.admin.Expect(201, "POST /v1/chat/"+token, `{"message":"hello @leaver"}`)
	s.admin.Expect(200, "DELETE"+cloudAPI+"/users/leaver", "")
	chat := JSON(s.admin.Expect(200, "GET /v1/chat/"+token, ""))
	if HasText(t, chat, "hello {mention-user1}", "conversation_created"); strings.Contains(chat, "leaver") {
		t.Errorf("still named: %s", chat)
	}
}

func (s *installation) NamesakeDoesNotRejoinAOneToOneThatWasLeft(t *testing.T) {
	for _, id := range []string{"a", "z"} { // either side of admin in the pair
		old := s.user(id)
		token := Text(old.Expect(201, "POST /v4/room", `{"roomType":1,"invite":"admin"}`), "token")
		old.Expect(200, "DELETE /v4/room/"+token+"/participants/self", "")
		s.admin.Expect(200, "DELETE"+cloudAPI+"/users/"+id, "")
		if Text(s.user(id).Expect(201, "POST /v4/room", `{"roomType":1,"invite":"admin"}`), "token") == token {
			t.Errorf("%s has the old conversation", id)
		}
	}
}
