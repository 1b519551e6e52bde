package appkit_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"switchboard/exapp/appkit"
	"switchboard/internal/appauth"
	. "switchboard/internal/testkit"
)

func TestVerifyTakesOnlyTheServersRequests(t *testing.T) {
	app, right := &appkit.App{ID: "demo", Version: "1", Secret: "secret"}, appauth.Credentials{ID: "demo", Version: "1", Secret: "secret"}
	handler := app.Verify(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s %s", appkit.User(r.Context()), Must(io.ReadAll(r.Body)))
	}))
	signed := func(c appauth.Credentials, body string, age time.Duration) func(*http.Request) {
		return func(r *http.Request) { c.Sign(r, "jürgen", appauth.Hash([]byte(body)), time.Now().Add(-age)) }
	}
	for name, prove := range map[string]func(*http.Request){
		"right signature": signed(right, "body", 0),
		"right secret":    func(r *http.Request) { right.Authorize(r, "jürgen") },
		"nothing":         func(*http.Request) {},
		"other body":      signed(right, "other", 0),
		"old":             signed(right, "body", 6*time.Minute),
		"other app":       signed(appauth.Credentials{ID: "other", Version: "1", Secret: "secret"}, "body", 0),
		"other version":   signed(appauth.Credentials{ID: "demo", Version: "2", Secret: "secret"}, "body", 0),
		"other key":       signed(appauth.Credentials{ID: "demo", Version: "1", Secret: "other"}, "body", 0),
		"other secret":    func(r *http.Request) { appauth.Credentials{ID: "demo", Secret: "other"}.Authorize(r, "") },
	} {
		r, w := httptest.NewRequest(http.MethodPost, "/a%20b?c=d+e", strings.NewReader("body")), httptest.NewRecorder()
		prove(r)
		if handler.ServeHTTP(w, r); (w.Body.String() == "jürgen body") != strings.HasPrefix(name, "right") {
			t.Errorf("%s: %d %s", name, w.Code, w.Body)
		}
	}
}

func TestTransportKeepsTheSecretFromOtherServers(t *testing.T) {
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the request was sent") }))
	defer other.Close()
	server := httptest.NewServer(http.RedirectHandler(other.URL, http.StatusFound))
	defer server.Close()
	_, err := (&http.Client{Transport: (&appkit.App{ServerURL: server.URL, SendSecret: true}).Transport(nil)}).Get(server.URL)
	HasText(t, fmt.Sprint(err), "only to its ServerURL")
}
