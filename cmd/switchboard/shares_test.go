package main

import (
	"strings"
	"syscall"
	"testing"

	. "switchboard/internal/testkit"
)

func (s *installation) EachPermissionIsEnforced(t *testing.T) {
	owner, bob := s.admin, s.user("bob")
	owner.Expect(201, "MKCOL"+home+"d", "")
	given, link := share(owner, "d", 0, "bob", 1), share(owner, "d", 3, "", 1)
	for permissions, want := range map[int]string{1: "200 403 403 403 403 403", 3: "200 204 403 403 201 403", 5: "200 403 201 201 403 403", 9: "200 403 403 403 403 204"} {
		for id, c := range map[string]*Caller{Text(given, "id"): bob, Text(link, "id"): s.guest(Text(link, "token"), "")} {
			owner.Expect(200, "PUT"+sharesAPI+"/"+id, `{"permissions":%d}`, permissions)
			owner.Do("DELETE"+home+"d/t", "")
			owner.Expect(201, "MKCOL"+home+"d/t", "")
			owner.Expect(201, "PUT"+home+"d/t/a", "text")
			owner.Expect(201, "PUT"+home+"d/t/b", "text")
			at := map[bool]string{true: home + "d/t/", false: byToken + "t/"}[c == bob]
			got := JSON([]int{
				c.Do("GET"+at+"a", "").Status, c.Do("PUT"+at+"a", "new").Status, c.Do("PUT"+at+"c", "new").Status, c.Do("MKCOL"+at+"e", "").Status,
				with(c, "Destination", strings.TrimSpace(at)+"z").Do("MOVE"+at+"a", "").Status, c.Do("DELETE"+at+"b", "").Status,
			})
			if got != "["+strings.ReplaceAll(want, " ", ",")+"]" {
				t.Errorf("with %d, %s got %s, want %s", permissions, c.User, got, want)
			}
		}
	}
	HasText(t, subjects(bob), "admin shared d with you")
}

func (s *installation) ReshareFollowsItsSource(t *testing.T) {
	owner, bob, carol := s.admin, s.user("bob"), s.user("carol", "team")
	owner.Expect(201, "MKCOL"+home+"d", "")
	owner.Expect(201, "PUT"+home+"d/file", "text")
	carol.Expect(201, "MKCOL"+home+"d", "")
	source := sharesAPI + "/" + Text(share(owner, "d", 0, "bob", 3), "id")
	bob.Expect(403, "POST"+sharesAPI, `{"path":"d","shareType":3}`)
	bob.Expect(403, "PUT"+source, `{"permissions":31}`)
	owner.Expect(200, "PUT"+source, `{"permissions":19}`)
	bob.Expect(404, "POST"+sharesAPI, `{"path":"d","shareType":3,"publicUpload":true}`)
	bob.Expect(404, "POST"+sharesAPI, `{"path":"d","shareType":1,"shareWith":"team","permissions":31}`)
	Like(t, bob.Expect(200, "POST"+sharesAPI, `{"path":"d","shareType":1,"shareWith":"team"}`), `{"permissions":19,"uid_file_owner":"admin"}`)
	Equal(t, entries(carol, home), `["d/","d (2)/"]`)
	relocate(carol, 201, "MOVE", "d%20(2)", "theirs")
	carol.Expect(204, "PUT"+home+"theirs/file", "hers")
	HasText(t, subjects(owner), "carol changed d/file")
	share(carol, "theirs", 0, "bob", 19) // a circle
	Like(t, owner.Expect(200, "GET"+sharesAPI+"?path=d&reshares=1", ""), `[{},{},{}]`)
	Like(t, carol.Expect(200, "GET"+sharesAPI+"?shared_with_me=true", ""), `[{"file_target":"/theirs","share_with":"team"}]`)

	owner.Expect(200, "PUT"+source, `{"permissions":17}`)
	carol.Expect(403, "PUT"+home+"theirs/file", "again")
	bob.Expect(403, "PUT"+home+"d/file", "again")
	owner.Expect(200, "DELETE"+source, "")
	Equal(t, entries(carol, home), `["d/"]`)
	Equal(t, entries(bob, home), `[]`)

	share(owner, "d/file", 1, "team", 31)
	carol.Expect(204, "DELETE"+home+"file", "")
	Equal(t, entries(carol, home), `["d/"]`)
	HasText(t, owner.Do("GET"+home+"d/file", "").Body, "hers")
}

func (s *installation) LinkOpensInABrowser(t *testing.T) {
	owner := s.admin
	owner.Expect(201, "MKCOL"+home+"d", "")
	owner.Expect(201, "PUT"+home+"d/%3Cb%3E.html", "<script>1</script>")
	owner.Expect(404, "POST"+sharesAPI, `{"path":"d","shareType":3,"expireDate":"2015-154"}`)
	link := owner.Expect(200, "POST"+sharesAPI, `{"path":"/d","shareType":3,"password":"open sesame"}`)
	token, page := Text(link, "token"), " "+strings.TrimPrefix(Text(link, "url"), owner.URL)
	s.guest(token, "").Expect(401, "PROPFIND"+byToken, "")
	s.guest(token, "open sesame").Expect(207, "PROPFIND"+byToken, "")

	browser, download := drafty(s.guest("", "")), "GET"+page+"/download?path=%2F%3Cb%3E.html"
	browser.Expect(403, download, "")
	browser.Expect(403, "POST"+page, "password=wrong")
	HasText(t, browser.Do("POST"+page, "password=open+sesame").Body, "&lt;b&gt;.html", download[4:])
	got := browser.Do(download, "")
	HasText(t, got.Body+got.Header.Get("Content-Disposition")+got.Header.Get("Content-Security-Policy"), "</script>attachment", "sandbox")
	browser.Expect(400, "GET"+page+"?path=..", "")
	owner.Expect(200, "PUT"+sharesAPI+"/"+Text(link, "id"), `{"password":"another"}`)
	browser.Expect(403, download, "")

	file := s.guest(Text(share(owner, "d/<b>.html", 3, "", 1), "token"), "")
	file.Expect(200, "GET"+byToken, "")
	file.Expect(200, "GET"+byToken+"%3Cb%3E.html", "")
	owner.Expect(204, "DELETE"+home+"d", "")
	browser.Expect(404, "GET"+page, "")
}

func (s *installation) ShareDoesNotTakeAFreedName(t *testing.T) {
	owner, bob := s.admin, s.user("bob")
	for name, method := range map[string]string{"a": "DELETE", "b": "MOVE"} {
		owner.Expect(201, "PUT"+home+name, "the owner's")
		bob.Expect(201, "PUT"+home+name, "private")
		share(owner, name, 0, "bob", 3)
		with(bob, "Destination", "/remote.php/webdav/backup").Do(method+home+name, "")
		bob.Expect(201, "PUT"+home+name, "private")
		HasText(t, bob.Do("GET"+home+name+"%20(2)", "").Body, "the owner's")
	}
}

func (s *installation) OverlongRemoteUserIsRefused(*testing.T) {
	s.admin.Expect(201, "PUT"+home+"file", "")
	s.admin.Expect(404, "POST"+sharesAPI, `{"path":"file","shareType":6,"shareWith":"%s@127.0.0.1:1"}`, strings.Repeat("n", 256))
}

func (s *installation) NumberedShareKeepsAValidName(t *testing.T) {
	owner, bob, name := s.admin, s.user("bob"), strings.Repeat("n", 251)+".txt"
	owner.Expect(201, "PUT"+home+name, "shared")
	bob.Expect(201, "PUT"+home+name, "own")
	share(owner, name, 0, "bob", 1)
	HasText(t, bob.Do("GET"+home+name[:247]+"%20(2).txt", "").Body, "shared")
}

func TestFederatedShareFromOfferToUnshare(t *testing.T) {
	t.Parallel()
	here, there := FreeAddress(), FreeAddress()
	sender := install(t, "peers = http://"+there+"/cloud/\n[http]\nlisten = "+here)
	receiver := install(t, "peers = http://"+here+"\nurl = http://"+there+"/cloud\n[http]\nlisten = "+there)
	owner, bob := sender.admin, receiver.user("bob@home")
	bob.URL += "/cloud"
	recipient := "bob@home@http://" + there + "/cloud/"
	count := func(c *Caller, route string, want int) {
		t.Helper()
		Eventually(t, JSON(want)+" in"+route, func() bool { return len(c.Expect(200, "GET"+route, "").([]any)) == want })
	}
	answer := func(method string) {
		count(bob, remoteAPI+"/pending", 1)
		bob.Expect(200, method+remoteAPI+"/pending/"+JSON(Get(bob.Expect(200, "GET"+remoteAPI+"/pending", "").([]any)[0], "id")), "")
	}
	owner.Expect(201, "MKCOL"+home+"d", "")
	owner.Expect(201, "PUT"+home+"d/a%20b", "from afar")
	owner.Expect(403, "POST"+sharesAPI, `{"path":"d","shareType":6,"shareWith":"bob@127.0.0.1:2"}`)
	HasText(t, owner.Do("POST"+sharesAPI, `{"path":"d","shareType":6,"shareWith":"nobody@%s/cloud"}`, there).Body, "404", "no such user")
	share(owner, "d", 6, recipient, 1)
	answer("DELETE")
	count(owner, sharesAPI, 0)

	// The offer waits out the receiver's absence and the sender's restart.
	receiver.Signal(syscall.SIGTERM)
	receiver.expectExit(0)
	offered := share(owner, "d", 6, recipient, 1)
	sender.Kill()
	receiver.start()
	sender.start()
	owner = sender.admin
	answer("POST")
	Eventually(t, "the acceptance", func() bool { return strings.Contains(subjects(owner), "accepted d") })
	Equal(t, entries(bob, home), `["d/"]`)
	Equal(t, entries(bob, home+"d"), `["a b"]`)
	HasText(t, bob.Do("GET"+home+"d/a%20b", "").Body, "from afar")
	with(bob, "Range", "bytes=5-").Expect(206, "GET"+home+"d/a%20b", "")
	with(with(bob, "Range", "bytes=5-"), "If-Range", `"stale"`).Expect(200, "GET"+home+"d/a%20b", "")
	bob.Expect(403, "PUT"+home+"d/new", "")
	bob.Expect(403, "MKCOL"+home+"d/new", "")
	top := func() string { return with(bob, "Depth", "0").Do("PROPFIND"+home, "").Body }
	before := top()
	if owner.Expect(201, "MKCOL"+home+"d/inner", ""); top() == before {
		t.Errorf("the top's tag has not changed: %s", before)
	}
	owner.Expect(201, "PUT"+home+"d/inner/deep", "")
	for _, start := range []string{"", "d"} {
		HasText(t, with(bob, "Depth", "infinity").Do("PROPFIND"+home+start, "").Body, "/d/inner/deep<")
	}

	sender.Kill()
	Equal(t, entries(bob, home), `["d/"]`)
	bob.Expect(503, "GET"+home+"d/a%20b", "")
	bob.Expect(503, "PROPFIND"+home+"d", "")
	launch(t, sender.settings+"\n"+anyPort+"[builtin]\npeers =").refusesToken(Text(offered, "token"))
	sender.start()
	sender.admin.Expect(200, "DELETE"+sharesAPI+"/"+Text(offered, "id"), "")
	sender.guest(Text(offered, "token"), "").Expect(401, "PROPFIND"+byToken, "")
	count(bob, remoteAPI, 0)
	Equal(t, entries(bob, home), `[]`)
}

func (p *process) refusesToken(token string) {
	NewCaller(p.t, "http://"+p.address(), token, "").Expect(401, "PROPFIND"+byToken, "")
	p.Kill()
}
