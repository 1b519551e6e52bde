package ocs_test

import (
	"encoding/xml"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"switchboard/internal/account"
	"switchboard/internal/database"
	. "switchboard/internal/testkit"
	"switchboard/ocs"
)

func newServer(t *testing.T) string {
	db := Must(database.Open(t.Context(), database.Config{Folder: t.TempDir()}))
	t.Cleanup(func() { db.Close() })
	accounts := account.New(db, nil)
	Must(0, accounts.Add(t.Context(), account.NewUser{ID: "alice", Password: "a password"}))
	fixed := func(reply ocs.Reply, err error) ocs.Handler {
		return func(*ocs.Request) (ocs.Reply, error) { return reply, err }
	}
	echo := func(r *ocs.Request) (ocs.Reply, error) {
		flag, err := r.Bool("flag", false)
		return ocs.Reply{Data: Object{"v": r.Strings("v"), "flag": flag}}, err
	}
	mux := http.NewServeMux()
	ocs.New(ocs.Config{DB: db, Accounts: accounts, URL: Must(url.Parse("https://example.org/chat"))}, ocs.Module{
		Routes: []ocs.Route{
			{Pattern: "POST /made", Draft: true, Handle: fixed(ocs.Reply{Code: 201}, nil)},
			{Pattern: "GET /refused", Draft: true, Handle: fixed(ocs.Reply{}, &ocs.Error{Code: 101, DraftCode: 404, Message: "No."})},
			{Pattern: "GET /broken", Draft: true, Handle: fixed(ocs.Reply{}, errors.New("a private detail"))},
			{Pattern: "GET /same", Handle: fixed(ocs.Reply{Code: 304}, nil)},
			{Pattern: "GET /tree", Draft: true, Handle: fixed(ocs.Reply{Data: Object{"<k>": "</a>&\x01", "list": []any{true, false, nil, 1 << 40}}}, nil)},
			{Pattern: "DELETE /echo", Handle: echo},
			{Pattern: "DELETE /echo/{v}", Handle: echo},
		},
		Capabilities: func(r *ocs.Request) Object { return Object{"test": r.Login != nil} },
		Services:     map[string]map[string]string{"TEST": {"make": "/ocs/v2.php/made"}},
	}).Register(mux)
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.URL
}

func TestThreeStyles(t *testing.T) {
	t.Parallel()
	server := newServer(t)
	type want struct {
		status   int
		envelope string
	}
	for _, c := range []struct {
		route, password string
		v1, v2, draft   want
	}{
		{"POST /made", "a password",
			want{200, `{"meta":{"status":"ok","statuscode":100,"message":"OK","totalitems":"","itemsperpage":""},"data":[]}`},
			want{201, `{"meta":{"status":"ok","statuscode":201,"message":"OK"},"data":[]}`},
			want{200, `{"meta":{"status":"ok","statuscode":201,"message":null},"data":null}`}},
		{"GET /refused", "a password",
			want{200, `{"meta":{"status":"failure","statuscode":101}}`}, want{400, `{"meta":{"status":"failure","statuscode":101}}`},
			want{200, `{"meta":{"status":"fail","statuscode":404,"message":"No."}}`}},
		{"POST /made", "wrong", want{401, `{"meta":{"statuscode":997}}`}, want{401, `{"meta":{"statuscode":997}}`}, want{200, `{"meta":{"statuscode":401}}`}},
		{"GET /cloud/capabilities", "wrong", want{401, `{"meta":{"statuscode":997}}`}, want{401, `{}`}, want{401, `{}`}},
		{"GET /nothing", "a password", want{200, `{"meta":{"statuscode":998}}`}, want{404, `{"meta":{"statuscode":998}}`}, want{200, `{"meta":{"statuscode":404}}`}},
		{"GET /made", "a password", want{200, `{"meta":{"statuscode":405}}`}, want{405, `{}`}, want{405, `{}`}},
		{"GET /broken", "a password", want{200, `{"meta":{"statuscode":996}}`}, want{500, `{"meta":{"message":"The server could not do this; its log says why."}}`}, want{500, `{}`}},
		{"GET /same", "a password", want{200, `{"meta":{"statuscode":304}}`}, want{304, ""}, want{304, ""}},
	} {
		caller, draftCaller := NewCaller(t, server, "alice", c.password), NewCaller(t, server, "alice", c.password)
		draftCaller.Header.Del("OCS-APIRequest")
		v1, v2 := strings.Replace(c.route, " ", " /ocs/v1.php", 1), strings.Replace(c.route, " ", " /ocs/v2.php", 1)
		for i, got := range []Answer{caller.Do(v1, ""), caller.Do(v2, ""), draftCaller.Do(v2, "")} {
			w := []want{c.v1, c.v2, c.draft}[i]
			if got.Status != w.status || (got.Body == "") != (w.envelope == "") || (got.Body != "" && !Contains(Get(Parse(got.Body), "ocs"), w.envelope)) {
				t.Errorf("%s in style %d: %d %s, want %v", c.route, i, got.Status, got.Body, w)
			}
		}
	}
}

func TestXML(t *testing.T) {
	t.Parallel()
	caller := NewCaller(t, newServer(t), "alice", "a password")
	got := caller.Do("GET /ocs/v2.php/tree?format=xml", "")
	HasText(t, got.Header.Get("Content-Type")+got.Body, "text/xml; charset=UTF-8<?xml", "<ocs><meta><status>ok</status><statuscode>200</statuscode>",
		"<data><element>&lt;/a&gt;&amp;\uFFFD</element><list><element>1</element><element></element><element></element><element>1099511627776</element></list></data>")
	Must(0, xml.Unmarshal([]byte(got.Body), new(struct{})))
	caller.Header = http.Header{}
	HasText(t, caller.Do("GET /ocs/v2.php/tree", "").Body, "<message></message>", "<element>true</element><element>false</element>")
	HasText(t, caller.Do("GET /ocs/v2.php/nothing?format=json", "").Body, `"statuscode":404`)
}

func TestParameters(t *testing.T) {
	t.Parallel()
	caller := NewCaller(t, newServer(t), "alice", "a password")
	const form, json = "application/x-www-form-urlencoded", "application/json; charset=utf-8"
	for _, c := range []struct{ path, kind, body, want string }{
		{"?v=query&flag=True", json, "", `{"v":["query"],"flag":true}`},
		{"/?v=query", form, "v[]=a;b&v[]=%C3%BC&flag=1", `{"v":["a;b","ü"],"flag":true}`},
		{"?v=query", json, "\uFEFF" + `{"v":["a",7],"flag":"false"}`, `{"v":["a","7"],"flag":false}`},
		{"?v=query", json, `{"v":null,"flag":true}`, `{"v":["query"],"flag":true}`},
		{"/a%2Fb?v=query", form, "v=body", `{"v":["a/b"],"flag":false}`},
		{"", "multipart/form-data; boundary=x", "--x\r\nContent-Disposition: form-data; name=\"v\"\r\n\r\npart\r\n--x--\r\n", `{"v":["part"],"flag":false}`},
		{"?flag=perhaps", form, "", "must be true or false"},
		{"?v=%FF", form, "", "UTF-8"},
		{"/%00", form, "", "NUL"},
		{"", json, `{"v":`, "no JSON object"},
		{"", "text/plain", "v=1", "Content-Type"},
		{"", form, strings.Repeat("v", 1<<20+1), "at most 1048576 bytes"},
	} {
		caller.Header.Set("Content-Type", c.kind)
		if got := caller.Do("DELETE /ocs/v2.php/echo"+c.path, c.body); strings.HasPrefix(c.want, "{") {
			Equal(t, got.Data(), c.want)
		} else {
			HasText(t, got.Body, `"failure"`, c.want)
		}
	}
}

func TestAnotherSiteCannotWrite(t *testing.T) {
	t.Parallel()
	caller := NewCaller(t, newServer(t), "alice", "a password")
	caller.Header.Del("OCS-APIRequest")
	for origin, status := range map[string]int{"https://example.org": 200, "https://example.org.evil.example": 403, "null": 403} {
		caller.Header.Set("Origin", origin)
		caller.Expect(status, "DELETE /ocs/v2.php/echo", "")
	}
}

func TestCapabilitiesStatusAndDiscovery(t *testing.T) {
	t.Parallel()
	server := newServer(t)
	anyone := NewCaller(t, server, "", "")
	Like(t, NewCaller(t, server, "alice", "a password").Expect(200, "GET /ocs/v1.php/cloud/capabilities", ""), `{"version":{"major":30,"edition":""},"capabilities":{"test":true}}`)
	first := anyone.Do("GET /ocs/v2.php/cloud/capabilities", "")
	Like(t, first.Data(), `{"capabilities":{"test":false}}`)
	anyone.Header.Set("If-None-Match", first.Header.Get("ETag"))
	anyone.Expect(304, "GET /ocs/v2.php/cloud/capabilities", "")
	Equal(t, anyone.Expect(200, "GET /ocs/v1.php/config", ""), `{"version":"1.7","website":"Switchboard","host":"example.org","contact":"","ssl":"true"}`)
	Like(t, Parse(anyone.Do("GET /status.php", "").Body), `{"installed":true,"version":"30.0.0.0","productname":"Switchboard"}`)
	Equal(t, anyone.Do("GET /ocs-provider/", "").Body, `{"version":2,"services":{"TEST":{"version":1,"endpoints":{"make":"/ocs/v2.php/made"}}}}`)
}
