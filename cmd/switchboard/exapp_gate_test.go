package main

import (
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"switchboard/exapp/appkit"
	"switchboard/internal/appauth"
	. "switchboard/internal/testkit"
)

// expectRefusal wants the one answer that says nothing, and a new line in the log that names the check.
func (s *installation) expectRefusal(check string, c *Caller, route, body string) {
	s.t.Helper()
	line := "external app refused: " + check
	before, answer := len(s.Log.Lines(line)), c.Do(route, body)
	said := []string{`{"message":"AppEcosystemV2 authentication failed"}`, `{"message":"AppAPI authentication failed"}`, "The credentials are missing or wrong."}
	if answer.Status != 401 || !slices.ContainsFunc(said, func(text string) bool { return strings.Contains(answer.Body, text) }) {
		s.t.Fatalf("%s, with a wrong %s: %+v", route, check, answer)
	}
	Eventually(s.t, line, func() bool { return len(s.Log.Lines(line)) > before })
}

func (s *installation) EachCheckOfAnAppRefusesAlone(t *testing.T) {
	a, bob := s.register("demo", `"scopes":["FILES","USER_INFO"]`), s.user("bob")
	s.user("carol").Expect(200, "PUT"+appAPI+"/access/demo", "")
	s.admin.Expect(200, "PUT"+cloudAPI+"/users/carol/disable", "")
	bob.Expect(200, "PUT"+appAPI+"/access/demo", "")
	bob.Expect(201, "PUT"+home+"file", "kept")
	const body = `{"key":"phone","value":"1"}`
	changed := func(change func(*appkit.App), user string) *Caller {
		app := *a.App
		change(&app)
		return as(t, app, user, nil)
	}
	tampered := func(change func(*http.Request)) *Caller { return as(t, *a.App, "bob", change) }
	signedAt := func(offset time.Duration) *Caller {
		return tampered(func(r *http.Request) {
			appauth.Credentials{ID: a.ID, Version: a.Version, Secret: a.Secret}.Sign(r, "bob", r.Header.Get("AE-DATA-HASH"), time.Now().Add(offset))
		})
	}
	today := func(app *appkit.App) { app.SendSecret = true }
	routes := []string{"PUT" + cloudAPI + "/users/bob", "PUT" + home + "file", "DELETE" + home + "file"}
	refuseAll := func(check string, callers ...*Caller) {
		t.Helper()
		for _, c := range callers {
			for _, route := range routes {
				s.expectRefusal(check, c, route, body)
			}
		}
	}
	refuseAll("headers", tampered(func(r *http.Request) { r.Header.Del("AE-SIGNATURE") }), tampered(func(r *http.Request) { r.Header.Del("AE-VERSION") }))
	refuseAll("app registered", changed(func(app *appkit.App) { app.ID = "other" }, "bob"))
	refuseAll("sign time", signedAt(-6*time.Minute), signedAt(6*time.Minute))
	refuseAll("signature", changed(func(app *appkit.App) { app.Secret += "x" }, "bob"), tampered(func(r *http.Request) { r.URL.RawQuery = "a" }))
	refuseAll("secret", changed(func(app *appkit.App) { app.SendSecret, app.Secret = true, "" }, "bob"))
	refuseAll("app version", changed(func(app *appkit.App) { app.Version = "2.0.0" }, "bob"))
	refuseAll("body hash", tampered(func(r *http.Request) { r.Body = io.NopCloser(strings.NewReader(strings.Replace(body, "1", "2", 1))) }))
	refuseAll("user interaction", a.as("admin"), changed(today, "admin"))
	refuseAll("user active", a.as("carol"), a.as("nobody"), a.as(""), changed(today, "carol"))
	for _, c := range []*Caller{a.as("bob"), changed(today, "bob")} {
		for _, route := range []string{"GET /v4/room", "GET" + sharesAPI, "GET /ocs/v2.php/core/getapppassword", "GET /ocs/v2.php/privatedata/getattribute", "PUT" + appAPI + "/access/demo"} {
			s.expectRefusal("scope", c, route, "")
		}
	}
	s.expectRefusal("headers", s.admin, "POST"+appAPI+"/log", "")
	for check, switches := range map[string][2]string{
		"app enabled":           {"DELETE" + cloudAPI + "/apps/demo", "POST" + cloudAPI + "/apps/demo"},
		"external apps enabled": {"DELETE" + cloudAPI + "/apps/app_ecosystem_v2", "POST" + cloudAPI + "/apps/app_api"},
	} {
		s.admin.Expect(200, switches[0], "")
		refuseAll(check, a.as("bob"), changed(today, "bob"))
		s.admin.Expect(200, switches[1], "")
	}
	for scheme, other := range map[string]*Caller{"secret": a.as("bob"), "signature": changed(today, "bob")} {
		s.admin.Expect(200, "PUT"+appAPI+"/ex-app/demo/schemes", `{"schemes":[%q]}`, scheme)
		refuseAll("scheme", other)
	}
	s.admin.Expect(200, "PUT"+appAPI+"/ex-app/demo/schemes", `{"schemes":["secret","signature"]}`)
	Like(t, bob.Expect(200, "GET"+cloudAPI+"/user", ""), `{"phone":""}`)
	HasText(t, bob.Do("GET"+home+"file", "").Body, "kept")

	upgraded := changed(func(app *appkit.App) { app.SendSecret, app.Version = true, "1.10.0" }, "bob")
	for _, c := range []*Caller{a.as("bob"), signedAt(-4 * time.Minute), signedAt(4 * time.Minute), upgraded, changed(today, "bob")} {
		c.Expect(200, routes[0], body)
		c.Expect(204, routes[1], body)
	}
	Like(t, s.admin.Expect(200, "GET"+cloudAPI+"/apps/demo", ""), `{"version":"1.10.0"}`)
	upgraded.Expect(400, routes[0], `{"key":"password","value":"taken over"}`)
	if len(s.Log.Lines(a.Secret)) > 0 {
		t.Error("the secret is in the log")
	}
}

func TestScopesOpenTheirRoutesAndNoOthers(t *testing.T) {
	t.Parallel()
	s := install(t, "")
	routes := map[string]string{
		"SYSTEM": "GET" + cloudAPI + "/apps", "FILES": "OPTIONS" + home, "FILES_SHARING": "GET" + remoteAPI, "USER_INFO": "GET" + cloudAPI + "/groups",
		"NOTIFICATIONS": "GET" + notifications, "TALK": "GET /v4/room", "ACTIVITIES": "GET /ocs/v2.php/apps/activity/api/v2/activity/filters",
		"TALK_BOT": "POST" + appAPI + "/talk_bot?name=a&route=a",
	}
	a := s.register("demo", `"system_app":"true","scopes":{"optional":`+JSON(slices.Collect(maps.Keys(routes)))+`}`, "-required-only")
	s.admin.Expect(403, "DELETE"+appAPI+"/access/demo", "")
	for held := range routes {
		s.admin.Expect(200, "PUT"+appAPI+"/ex-app/demo/scopes/"+held, `{"enabled":1}`)
		for needed, route := range routes {
			a.as("admin").Expect(map[bool]int{true: 200, false: 401}[held == needed], route, "")
		}
		a.as("admin").Expect(401, "PUT"+appAPI+"/ex-app/demo/scopes/FILES", `{"enabled":1}`)
		s.admin.Expect(200, "PUT"+appAPI+"/ex-app/demo/scopes/"+held, `{"enabled":0}`)
	}
}

func TestGuessingAnAppsSecretIsThrottled(t *testing.T) {
	t.Parallel()
	s := install(t, "")
	a, other := s.register("demo", `"scopes":[]`), s.register("other", `"scopes":[]`)
	guesser, statuses := *a.App, make(chan int)
	guesser.Secret = "a guess"
	const guesses = 60
	for range guesses {
		go func() { statuses <- as(t, guesser, "", nil).Do("GET"+cloudAPI+"/capabilities", "").Status }()
	}
	counts := map[int]int{}
	for range guesses {
		counts[<-statuses]++
	}
	if counts[429] == 0 || counts[401] < 10 || counts[401]+counts[429] != guesses {
		t.Errorf("the answers are %v", counts)
	}
	other.as("").Expect(200, "GET"+cloudAPI+"/capabilities", "")
	a.as("").Expect(200, "GET"+cloudAPI+"/capabilities", "")
}

func TestAppsUploadBelowAPath(t *testing.T) {
	t.Parallel()
	address, data := FreeAddress(), t.TempDir()
	s := &installation{t: t, settings: ownSettings(data, fmt.Sprintf("url = http://%s/chat\n[http]\nlisten = %[1]s", address))}
	s.start()
	a, large := s.register("demo", `"scopes":["FILES"],"system_app":true`), File(t, "large", strings.Repeat("0123456789", 1<<20))
	upload := func(prefix string, tamper func(*http.Request)) int {
		request := Must(http.NewRequest(http.MethodPut, s.admin.URL+prefix+"/remote.php/dav/files/admin/a%20b", Must(os.Open(large))))
		response := Must(as(t, *a.App, "admin", tamper).Client.Do(request))
		defer response.Body.Close()
		return response.StatusCode
	}
	if status := upload("/chat", func(r *http.Request) { r.Body = io.NopCloser(io.MultiReader(r.Body, strings.NewReader("more"))) }); status != 401 {
		t.Errorf("a wrong hash gets %d", status)
	}
	Must(0, filepath.WalkDir(filepath.Join(data, "files"), func(path string, entry fs.DirEntry, err error) error {
		if !entry.IsDir() {
			t.Errorf("%s was kept", path)
		}
		return err
	}))
	Equal(t, JSON([]int{
		upload("/chat", nil),
		upload("", func(r *http.Request) { r.URL.Path = "/chat" + r.URL.Path }),
		upload("/chat", func(r *http.Request) { r.URL.Path = strings.TrimPrefix(r.URL.Path, "/chat") }),
	}), `[201,204,204]`)
}

func TestAppCannotUndoItsDisabling(t *testing.T) {
	t.Parallel()
	s := install(t, "")
	a := s.register("demo", `"scopes":["SYSTEM"],"system_app":true`)
	a.expectSwitches(true)
	a.as("admin").Expect(200, "POST"+cloudAPI+"/apps/demo", "")
	a.expectSwitches() // so there is no heartbeat to hold back either
}

func TestThrottleDoesNotTellWhichAppsExist(t *testing.T) {
	t.Parallel()
	s, statuses := install(t, ""), make(chan int)
	const guesses = 30
	for i := range guesses { // a registered app would get a 401 at once
		go func() {
			unknown := appkit.App{ID: fmt.Sprint("app", i), Version: "1", Secret: "a guess", ServerURL: s.admin.URL}
			statuses <- as(t, unknown, "", nil).Do("GET"+cloudAPI+"/capabilities", "").Status
		}()
	}
	for range guesses {
		if status := <-statuses; status != 401 {
			t.Errorf("an unknown app gets %d", status)
		}
	}
}
