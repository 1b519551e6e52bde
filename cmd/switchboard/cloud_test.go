package main

import (
	"encoding/xml"
	"fmt"
	"net/url"
	"strings"
	"testing"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
)

const (
	cloudAPI  = " /ocs/v2.php/cloud"
	sharesAPI = " /ocs/v2.php/apps/files_sharing/api/v1/shares"
	remoteAPI = " /ocs/v2.php/apps/files_sharing/api/v1/remote_shares"
	home      = " /remote.php/webdav/"
	byToken   = " /public.php/webdav/"
	formType  = "application/x-www-form-urlencoded"
)

// installation is the program with its built-in backend. Each of its exported
// methods is a test, which runs on both databases.
type installation struct {
	*process
	t        *testing.T
	settings string
	admin    *Caller
}

func TestModulesOnSQLite(t *testing.T) {
	t.Parallel()
	runModuleTests(t, func() string { return "" })
}

func TestModulesOnPostgreSQL(t *testing.T) {
	t.Parallel()
	runModuleTests(t, services.PostgreSQL(t).NewDatabase)
}

func runModuleTests(t *testing.T, newDatabase func() string) {
	RunMethods(t, func(t *testing.T) *installation {
		return install(t, "peers = http://127.0.0.1:1\ndatabase = "+newDatabase())
	})
}

func install(t *testing.T, extra string) *installation {
	s := &installation{t: t, settings: ownSettings(t.TempDir(), extra)}
	s.start()
	return s
}

func (s *installation) start() {
	server := launch(s.t, s.settings)
	s.process, s.admin = server, server.asAdmin()
	s.t.Cleanup(func() {
		if problems := server.Log.Lines("level=ERROR"); len(problems) > 0 {
			s.t.Errorf("the server failed: %s", problems)
		}
	})
}

func (s *installation) user(id string, groups ...string) *Caller {
	s.t.Helper()
	for _, group := range groups {
		s.admin.Do("POST"+cloudAPI+"/groups", `{"groupid":%q}`, group)
	}
	s.admin.Expect(200, "POST"+cloudAPI+"/users", JSON(Object{"userid": id, "password": "contraseña", "groups": groups}))
	return NewCaller(s.t, s.admin.URL, id, "contraseña")
}

func (s *installation) guest(token, password string) *Caller {
	return NewCaller(s.t, s.admin.URL, token, password)
}

// with returns the caller with more headers; an empty value removes one.
func with(c *Caller, headers ...string) *Caller {
	other := *c
	other.Header = c.Header.Clone()
	for i := 0; i < len(headers); i += 2 {
		if other.Header.Set(headers[i], headers[i+1]); headers[i+1] == "" {
			other.Header.Del(headers[i])
		}
	}
	return &other
}

func drafty(c *Caller) *Caller { return with(c, "OCS-APIRequest", "", "Content-Type", formType) }

func codeOf(answer Answer) any { return Get(Parse(answer.Body), "ocs.meta.statuscode") }

func share(from *Caller, path string, kind int, recipient string, permissions int) any {
	from.T.Helper()
	return from.Expect(200, "POST"+sharesAPI, JSON(Object{"path": path, "shareType": kind, "shareWith": recipient, "permissions": permissions}))
}

func relocate(c *Caller, status int, method, from, to string) {
	c.T.Helper()
	with(c, "Destination", c.URL+strings.TrimSpace(home)+to).Expect(status, method+home+from, "")
}

// entries lists a folder's names, each folder's with a slash.
func entries(c *Caller, path string) string {
	c.T.Helper()
	var listing struct {
		Hrefs []string `xml:"response>href"`
	}
	answer := with(c, "Depth", "1").Do("PROPFIND"+path, "")
	if answer.Status != 207 || xml.Unmarshal([]byte(answer.Body), &listing) != nil {
		c.T.Fatalf("PROPFIND%s: %+v", path, answer)
	}
	names := []string{}
	for _, href := range listing.Hrefs[1:] {
		names = append(names, Must(url.PathUnescape(strings.TrimPrefix(href, listing.Hrefs[0]))))
	}
	return JSON(names)
}

func subjects(c *Caller) (all string) {
	for _, event := range c.Expect(200, "GET"+cloudAPI+"/activity", "").([]any) {
		all += fmt.Sprintln(Text(event, "subject"))
	}
	return all
}
