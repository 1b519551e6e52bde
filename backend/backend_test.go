package backend_test

import (
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"switchboard/backend"
	. "switchboard/internal/testkit"
	"switchboard/signaling"
)

type fixture struct {
	*testing.T
	clock    *Clock
	log      *Log
	cloud    *Cloud
	registry *backend.Registry
	site     backend.Site
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	f := &fixture{T: t, clock: NewClock(), log: NewLog(t)}
	f.cloud = NewCloud(t, f.clock)
	f.registry = f.newRegistry(backend.Config{Backends: []backend.Backend{{ID: "cloud", URLs: []string{f.cloud.URL}, Secret: f.cloud.Secret}}})
	f.site = Must(f.registry.Find(f.cloud.AuthURL()))
	return f
}

func (f *fixture) newRegistry(config backend.Config) *backend.Registry {
	info := signaling.ServerInfo{Version: "1.2.3", Features: []string{"a", "b"}}
	r := Must(backend.NewRegistry(config, backend.Caller{Info: info, Log: f.log.Logger(), Clock: f.clock}))
	f.Cleanup(func() { r.Close(f.Context()) })
	return r
}

// verify returns the code of the refusal, or "".
func (f *fixture) verify(token string) string {
	if _, refusal := f.site.VerifyToken(f.Context(), token); refusal != nil {
		return refusal.Code
	}
	return ""
}

func (f *fixture) expectFetches(want int) {
	f.Helper()
	if got := f.cloud.Fetches(); got != want {
		f.Fatalf("%d fetches of the capabilities, want %d", got, want)
	}
}

// record has the cloud note each POST that it answers.
func (f *fixture) record() <-chan *http.Request {
	posts := make(chan *http.Request, 100)
	f.cloud.Change(func(b *Behaviour) {
		b.Intercept = func(_ http.ResponseWriter, r *http.Request) bool {
			if r.Method == http.MethodPost {
				posts <- r
			}
			return false
		}
	})
	return posts
}

func TestURLMatching(t *testing.T) {
	f := newFixture(t)
	registry := f.newRegistry(backend.Config{Backends: []backend.Backend{
		{ID: "root", URLs: []string{"https://Cloud.Example:443"}, Secret: "s"},
		{ID: "sub", URLs: []string{"https://cloud.example/sub", "http://[::1]:80/", "https://cloud.example/"}, Secret: "s"},
		{ID: "only", URLs: []string{"https://shared.example/one/"}, Secret: "s"},
	}})
	for url, want := range map[string]string{
		"https://cloud.example":                           "root https://cloud.example/",
		"HTTPS://CLOUD.example:443" + TalkEndpoint:        "root https://cloud.example/",
		"https://cloud.example/sub" + TalkEndpoint:        "sub https://cloud.example/sub/",
		"https://cloud.example/subway":                    "root https://cloud.example/subway/",
		"https://cloud.example/sub/../x/.//":              "root https://cloud.example/x/",
		"http://[::1]":                                    "sub http://[::1]/",
		"https://shared.example/one":                      "only https://shared.example/one/",
		"https://shared.example/one/../two":               "",
		"https://shared.example/one/%2e%2e/two":           "",
		"https://shared.example/one/..%2Ftwo":             "",
		"https://shared.example/onetwo":                   "",
		"http://cloud.example":                            "",
		"https://cloud.example:8443":                      "",
		"https://cloud.example.attacker.example":          "",
		"https://cloud.example@attacker.example":          "",
		"https://attacker.example/https://cloud.example/": "",
		"cloud.example":                                   "",
		"":                                                "",
	} {
		got := ""
		if site, err := registry.Find(url); err == nil {
			got = site.Backend().ID + " " + site.URL()
		}
		if got != want {
			t.Errorf("%q gave %q, want %q", url, got, want)
		}
	}
	f.log.Await("listed twice", "first=root", "skipped=sub")
	f.log.Await("url=https://shared.example/two/", "nearest=https://shared.example/one/")

	anyURL := f.newRegistry(backend.Config{Backends: []backend.Backend{{ID: "compat", AnyURL: true, Secret: f.cloud.Secret}}})
	if who, refusal := Must(anyURL.Find(f.cloud.AuthURL())).Authenticate(t.Context(), signaling.Raw(`{"userid":"alice"}`)); who.UserID != "alice" {
		t.Errorf("with any URL allowed: %v", refusal)
	}
}

func TestRequestHeadersAndEndpoint(t *testing.T) {
	f := newFixture(t)
	posts := f.record()
	call := func(url string) *http.Request {
		t.Helper()
		if _, refusal := Must(f.registry.Find(url)).Authenticate(t.Context(), signaling.Raw(`{}`)); refusal != nil {
			t.Fatal(refusal)
		}
		return <-posts
	}
	r := call(f.cloud.URL + "/current")
	for name, want := range map[string]string{
		"Content-Type": "application/json", "Accept": "application/json", "OCS-APIRequest": "true",
		"User-Agent": "nextcloud-spreed-signaling/1.2.3", signaling.HeaderFeatures: "a, b", signaling.HeaderBackend: "",
	} {
		if got := r.Header.Get(name); got != want {
			t.Errorf("%s: %q", name, got)
		}
	}
	f.cloud.Change(func(b *Behaviour) { b.Features = nil })
	if old := call(f.cloud.URL + "/old" + TalkEndpoint); r.URL.Path != "/current"+TalkEndpoint || old.URL.Path != "/old/ocs/v2.php/apps/spreed/api/v1/signaling/backend" {
		t.Errorf("posted to %s and %s", r.URL.Path, old.URL.Path)
	}
}

func TestCallsGoOnWithoutCapabilities(t *testing.T) {
	f := newFixture(t)
	f.cloud.Intercept(http.MethodGet, http.NotFound)
	if _, refusal := f.site.Authenticate(t.Context(), signaling.Raw(`{}`)); refusal != nil {
		t.Error(refusal)
	}
	if code := f.verify(f.cloud.Token("alice", nil)); code != "invalid_token" {
		t.Errorf("without a key: %q", code)
	}
	f.log.Await("unreadable answer", "request=capabilities", "status 404")
}

func TestBareJSONBackendIsCalledAtItsOwnURL(t *testing.T) {
	f := newFixture(t)
	mux := http.NewServeMux()
	mux.HandleFunc("POST /auth.php", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"type":"auth","auth":{"userid":%s,"user":[]}}`, r.URL.Query().Get("tenant"))
	})
	plain := httptest.NewServer(mux)
	defer plain.Close()
	registry := f.newRegistry(backend.Config{Backends: []backend.Backend{{ID: "plain", URLs: []string{plain.URL}, Secret: "s"}}})
	if who, refusal := Must(registry.Find(plain.URL+"/auth.php?tenant=7")).Authenticate(t.Context(), signaling.Raw(`{}`)); who.UserID != "7" || who.User != nil {
		t.Errorf("%v, %v", who, refusal)
	}
}

func TestCertificateIsVerifiedUnlessTurnedOff(t *testing.T) {
	f := newFixture(t)
	secure := httptest.NewTLSServer(f.cloud.Config.Handler)
	defer secure.Close()
	for _, skip := range []bool{false, true} {
		registry := f.newRegistry(backend.Config{SkipVerify: skip, Backends: []backend.Backend{{URLs: []string{secure.URL}, Secret: f.cloud.Secret}}})
		if _, refusal := Must(registry.Find(secure.URL)).Authenticate(t.Context(), signaling.Raw(`{}`)); (refusal == nil) != skip {
			t.Errorf("skipverify %t: %v", skip, refusal)
		}
	}
	f.log.Await("backend unreachable", "certificate")
}

func TestEveryTokenAlgorithm(t *testing.T) {
	f := newFixture(t)
	for _, algorithm := range []string{"RS256", "RS384", "RS512", "ES256", "ES384", "ES512", "EdDSA"} {
		f.cloud.RotateKey(algorithm)
		f.clock.Advance(5 * time.Second)
		who, refusal := f.site.VerifyToken(t.Context(), f.cloud.Token("alice", nil))
		if refusal != nil || who.UserID != "alice" || string(who.User) != `{"displayname":"Name of alice"}` {
			t.Errorf("%s: %v, %v", algorithm, who, refusal)
		}
	}
}

func TestTokenChecks(t *testing.T) {
	f := newFixture(t)
	in := func(seconds int64) int64 { return f.clock.Now().Unix() + seconds }
	for name, c := range map[string]struct {
		claims Object
		code   string
	}{
		"guest":                 {Object{"sub": nil, "userdata": []any{}}, ""},
		"deep user data":        {Object{"userdata": Parse(strings.Repeat(`{"a":`, 70) + "1" + strings.Repeat("}", 70))}, "invalid_token"},
		"other issuer":          {Object{"iss": "https://other.example/"}, ""},
		"early, within leeway":  {Object{"iat": in(50), "exp": in(110)}, ""},
		"late, within leeway":   {Object{"iat": in(-100), "exp": in(-40)}, ""},
		"early":                 {Object{"iat": in(90), "exp": in(150)}, "token_not_valid_yet"},
		"not before":            {Object{"nbf": in(90)}, "token_not_valid_yet"},
		"no issue time":         {Object{"iat": nil}, "token_not_valid_yet"},
		"late":                  {Object{"iat": in(-130), "exp": in(-70)}, "token_expired"},
		"no expiry":             {Object{"exp": nil}, "token_expired"},
		"expiry before issuing": {Object{"iat": in(10), "exp": in(5)}, "token_expired"},
	} {
		if got := f.verify(f.cloud.Token("alice", c.claims)); got != c.code {
			t.Errorf("%s: %q, want %q", name, got, c.code)
		}
	}
	claims := jwt.MapClaims{"sub": "admin", "iat": in(0), "exp": in(60)}
	parts := strings.Split(f.cloud.Token("alice", nil), ".")
	for name, token := range map[string]string{
		"no token": "a.b.c",
		"unsigned": Must(jwt.NewWithClaims(jwt.SigningMethodNone, claims).SignedString(jwt.UnsafeAllowNoneSignatureType)),
		"HMAC":     Must(jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(f.cloud.Secret))),
		"altered":  parts[0] + "." + base64.RawURLEncoding.EncodeToString([]byte(JSON(claims))) + "." + parts[2],
	} {
		if got := f.verify(token); got != "invalid_token" {
			t.Errorf("%s: %q", name, got)
		}
	}
}

func TestRotatedKeyCostsOneFetch(t *testing.T) {
	f := newFixture(t)
	crowd := func(token, want string) {
		var hellos sync.WaitGroup
		for range 50 {
			hellos.Go(func() {
				if got := f.verify(token); got != want {
					t.Errorf("%q, want %q", got, want)
				}
			})
		}
		hellos.Wait()
	}
	old := f.cloud.Token("alice", nil)
	crowd(old, "")
	f.expectFetches(1)

	f.clock.Freeze()
	f.clock.Advance(time.Millisecond)
	f.cloud.RotateKey("ES256")
	crowd(f.cloud.Token("alice", nil), "")
	f.expectFetches(2)
	f.clock.Advance(time.Second)
	crowd(old, "invalid_token") // bad tokens cannot make the server hammer the backend
	f.expectFetches(2)

	f.cloud.RotateKey("EdDSA")
	f.clock.Advance(4 * time.Second)
	crowd(f.cloud.Token("alice", nil), "")
	f.expectFetches(3)
}

func TestCapabilitiesAreCachedAndRevalidated(t *testing.T) {
	f := newFixture(t)
	var status, asked atomic.Int64
	var cacheControl atomic.Value
	cacheControl.Store("private, max-age=600")
	f.cloud.Change(func(b *Behaviour) {
		b.Intercept = func(w http.ResponseWriter, r *http.Request) bool {
			asked.Add(1)
			w.Header().Set("ETag", `"1"`)
			w.Header().Set("Cache-Control", cacheControl.Load().(string))
			if r.Header.Get("If-None-Match") == `"1"` {
				w.WriteHeader(int(status.Load()))
			}
			return r.Header.Get("If-None-Match") != ""
		}
	})
	step := func(d time.Duration, answer int64, wantAsked int64, wantCode string) {
		t.Helper()
		status.Store(answer)
		f.clock.Advance(d)
		if code := f.verify(f.cloud.Token("alice", nil)); code != wantCode || asked.Load() != wantAsked {
			t.Fatalf("code %q after %d requests, want %q after %d", code, asked.Load(), wantCode, wantAsked)
		}
	}
	step(0, 0, 1, "")
	step(9*time.Minute, 0, 1, "")
	step(2*time.Minute, http.StatusServiceUnavailable, 2, "") // the old copy stays
	cacheControl.Store("no-cache, must-revalidate")
	step(5*time.Second, http.StatusNotModified, 3, "")
	step(30*time.Second, 0, 3, "")
	step(time.Minute, http.StatusServiceUnavailable, 4, "invalid_token")
	step(5*time.Second, 0, 5, "")
}

func TestUploadedFileCannotPoseAsCapabilities(t *testing.T) {
	f := newFixture(t)
	f.site = Must(f.registry.Find(f.cloud.URL + "/public.php/dav/files/share" + TalkEndpoint))
	if code := f.verify(f.cloud.Token("admin", nil)); code != "invalid_token" {
		t.Errorf("code %q", code)
	}
	f.expectFetches(0)
}

func TestClientCannotChooseWhichPageOfANextcloudVouchesForIt(t *testing.T) {
	f := newFixture(t)
	f.cloud.Change(func(b *Behaviour) {
		b.Intercept = func(w http.ResponseWriter, r *http.Request) bool {
			if strings.Contains(r.URL.Path, "/uploads/") {
				fmt.Fprint(w, `{"type":"auth","auth":{"userid":"admin"}}`)
			}
			return strings.Contains(r.URL.Path, "/uploads/")
		}
	})
	for _, path := range []string{"/uploads/x.json", "/public.php/uploads" + TalkEndpoint} {
		if who, _ := Must(f.registry.Find(f.cloud.URL+path)).Authenticate(t.Context(), signaling.Raw(`{"userid":"alice"}`)); who.UserID != "alice" {
			t.Errorf("%s vouched for %q", path, who.UserID)
		}
	}
}

func TestBackendClockBehindIsLoggedAsSkew(t *testing.T) {
	f := newFixture(t)
	f.cloud.Change(func(b *Behaviour) {
		b.Intercept = func(w http.ResponseWriter, _ *http.Request) bool {
			w.Header().Set("Date", time.Now().Add(-time.Hour).UTC().Format(http.TimeFormat))
			return false
		}
	})
	then := time.Now().Add(-time.Hour).Unix()
	if code := f.verify(f.cloud.Token("alice", Object{"iat": then, "exp": then + 60})); code != "token_expired" {
		t.Errorf("code %q", code)
	}
	f.log.Await("clock skew", "backend_ahead_by=-1h0m")
}

func TestPingsAreMergedOnlyUpToTheBackendsLimit(t *testing.T) {
	for limit, want := range map[int][]string{2: {":1", ":2", ":2"}, 0: {"a:3", "b:2"}} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			f := newFixture(t)
			f.cloud.Change(func(b *Behaviour) { b.PingLimit = limit })
			f.site.Ping(t.Context(), map[string][]signaling.PingEntry{"a": make([]signaling.PingEntry, 3), "b": make([]signaling.PingEntry, 2)})
			var got []string
			for _, ping := range f.cloud.Requests(`{"type":"ping"}`) {
				got = append(got, fmt.Sprint(Text(ping, "ping.roomid"), ":", len(List(ping, "ping.entries"))))
			}
			if slices.Sort(got); !slices.Equal(got, want) {
				t.Errorf("pings %q, want %q", got, want)
			}
		})
	}
}

func TestBacklogOfLeavesDoesNotDelayLogins(t *testing.T) {
	f := newFixture(t)
	var waiting atomic.Int64
	release := make(chan struct{})
	f.cloud.Amend(func(request, _ Object) {
		if request["type"] == "room" {
			waiting.Add(1)
			<-release
		}
	})
	for range 100 {
		f.site.Notify(&signaling.BackendRequest{Type: "room", Room: &signaling.JoinRequest{Action: "leave"}})
	}
	Eventually(t, "half of the connections in use", func() bool { return waiting.Load() == 4 })
	_, refusal := f.site.Authenticate(t.Context(), signaling.Raw(`{}`))
	if refusal != nil || waiting.Load() != 4 {
		t.Errorf("%v, with %d leaves under way", refusal, waiting.Load())
	}
	close(release)
	Eventually(t, "all leaves", func() bool { return waiting.Load() == 100 })
}

func TestRedirectsStayOnTheHost(t *testing.T) {
	f := newFixture(t)
	elsewhere := NewCloud(t, nil)
	elsewhere.Secret = f.cloud.Secret
	for target, follows := range map[string]bool{f.cloud.URL: true, elsewhere.URL: false} {
		f.cloud.Change(func(b *Behaviour) {
			b.Intercept = func(w http.ResponseWriter, r *http.Request) bool {
				if r.URL.Path == TalkEndpoint {
					_, _ = io.Copy(io.Discard, r.Body)
					http.Redirect(w, r, target+"/moved"+TalkEndpoint, http.StatusPermanentRedirect)
				}
				return r.URL.Path == TalkEndpoint
			}
		})
		if _, refusal := f.site.Authenticate(t.Context(), signaling.Raw(`{}`)); (refusal == nil) != follows {
			t.Errorf("redirect to %s: %v", target, refusal)
		}
	}
}
