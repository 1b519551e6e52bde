package appauth_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"testing"
	"time"

	"switchboard/internal/appauth"
	. "switchboard/internal/testkit"
)

func TestVectors(t *testing.T) {
	var v struct {
		Secret string
		Signed []struct {
			Name, Method, URI, Body, Signature string
			Headers                            map[string]string
		} `json:"ae_signature"`
		Authorized []struct{ User, Header string } `json:"authorization_app_api"`
	}
	Must(0, json.Unmarshal(Must(os.ReadFile("testdata/vectors.json")), &v))
	app, other := appauth.Credentials{ID: "demo_app", Version: "1.2.3", Secret: v.Secret}, appauth.Credentials{Secret: v.Secret + "x"}
	if len(v.Signed) != 13 || len(v.Authorized) != 3 {
		t.Fatal("vectors are missing")
	}
	for _, want := range v.Signed {
		r, at := httptest.NewRequest(want.Method, want.URI, nil), time.Unix(Must(strconv.ParseInt(want.Headers["AE-SIGN-TIME"], 10, 64)), 0)
		app.Sign(r, want.Headers["NC-USER-ID"], appauth.Hash([]byte(want.Body)), at)
		want.Headers["AE-SIGNATURE"] = want.Signature
		for name, value := range want.Headers {
			if got := r.Header.Get(name); got != value {
				t.Errorf("%s: %s is %q, want %q", want.Name, name, got, value)
			}
		}
		if !app.HasSigned(r, r.RequestURI) || other.HasSigned(r, r.RequestURI) {
			t.Errorf("%s is not verified as it should be", want.Name)
		}
		for offset, current := range map[time.Duration]bool{-301: false, -300: true, 300: true, 301: false} {
			if appauth.IsCurrent(r.Header, at.Add(offset*time.Second)) != current {
				t.Errorf("%s after %d s", want.Name, offset)
			}
		}
	}
	for _, want := range v.Authorized {
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		app.Authorize(r, want.User)
		user, ok := app.HasAuthorized(r.Header)
		if _, wrong := other.HasAuthorized(r.Header); r.Header.Get("AUTHORIZATION-APP-API") != want.Header || user != want.User || !ok || wrong {
			t.Errorf("%q: %v", want.User, r.Header)
		}
	}
}
