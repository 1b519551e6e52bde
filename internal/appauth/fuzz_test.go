package appauth_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"switchboard/internal/appauth"
)

// FuzzHeaders changes one header of a proven request, which must then prove nothing else.
func FuzzHeaders(f *testing.F) {
	names := []string{appauth.HeaderUser, appauth.HeaderApp, appauth.HeaderAppVersion, appauth.HeaderDataHash, appauth.HeaderSignTime, appauth.HeaderSignature, "AE-VERSION"}
	f.Add("alice", uint8(0), "")
	f.Add("", uint8(2), `1.0.0","NC-USER-ID":"admin`)
	f.Add("\uFFFD", uint8(0), "\xff")
	f.Add("a:b", uint8(4), "-140737488355328")
	f.Add("bob", uint8(5), "Ym9iOg==")
	app, now := appauth.Credentials{ID: "app", Version: "1.0.0", Secret: "the-secret-of-the-app"}, time.Unix(1_800_000_000, 0)
	f.Fuzz(func(t *testing.T, user string, header uint8, value string) {
		user = strings.ToValidUTF8(user, "")
		r, name := httptest.NewRequest(http.MethodGet, "/path", nil), names[int(header)%len(names)]
		if app.Sign(r, user, appauth.Hash(nil), now); !app.HasSigned(r, "/path") || !appauth.IsCurrent(r.Header, now) {
			t.Fatal("a signed request is refused")
		}
		changed := r.Header.Get(name) != value
		if r.Header.Set(name, value); changed && app.HasSigned(r, "/path") {
			t.Fatalf("the signature also covers %s: %q", name, value)
		}
		if appauth.IsCurrent(r.Header, now) && appauth.IsCurrent(r.Header, now.Add(3*appauth.Window)) {
			t.Fatalf("%q does not expire", value)
		}
		r.Header.Set(appauth.HeaderAuthorization, value)
		if _, ok := app.HasAuthorized(r.Header); ok {
			t.Fatalf("%q passes for the secret", value)
		}
		app.Authorize(r, user)
		if got, ok := app.HasAuthorized(r.Header); ok && got != user {
			t.Fatalf("%q passes for %q", user, got)
		}
	})
}
