package web

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
)

func get(handler http.Handler, path, etag string) *httptest.ResponseRecorder {
	request, response := httptest.NewRequest(http.MethodGet, path, nil), httptest.NewRecorder()
	request.Header.Set("If-None-Match", etag)
	handler.ServeHTTP(response, request)
	return response
}

func TestRoutes(t *testing.T) {
	handler := Handler(Options{})
	for path, want := range map[string]int{
		"/": 200, "/call/abc": 200, "/assets/main.js": 200,
		"/call/": 404, "/call/abc/more": 404, "/assets/": 404, "/assets/none.js": 404, "/index.html": 404,
	} {
		response := get(handler, path, "")
		if response.Code != want {
			t.Errorf("%s: status %d, want %d", path, response.Code, want)
		}
		policy := response.Header().Get("Content-Security-Policy")
		if !strings.Contains(policy, "frame-ancestors 'none'") || strings.Contains(policy, "unsafe") || response.Header().Get("X-Content-Type-Options") != "nosniff" {
			t.Errorf("%s: lax headers: %v", path, response.Header())
		}
	}
}

func TestAssetsHaveATypeAndAreRevalidated(t *testing.T) {
	handler := Handler(Options{})
	for _, name := range must(fs.Glob(files, "assets/*")) {
		header := get(handler, "/"+name, "").Header()
		if header.Get("Content-Type") == "" {
			t.Errorf("%s has no type", name)
		}
		if status := get(handler, "/"+name, header.Get("ETag")).Code; status != http.StatusNotModified {
			t.Errorf("%s: status %d for a matching ETag", name, status)
		}
	}
}

func TestPageLinksBelowItsBasePath(t *testing.T) {
	page := get(Handler(Options{BasePath: "/chat"}), "/call/abc", "").Body.String()
	links := regexp.MustCompile(`(?:src|href)="([^"]*)"`).FindAllStringSubmatch(page, -1)
	if len(links) == 0 {
		t.Fatalf("no links in %s", page)
	}
	for _, link := range links {
		if !strings.HasPrefix(link[1], "/chat/assets/") {
			t.Errorf("%s is outside the base path", link[1])
		}
	}
}

func TestPolicyAdmitsTheSignalingServer(t *testing.T) {
	for url, want := range map[string]string{
		"":                            "connect-src 'self';",
		"http://signal.example:8080":  "connect-src 'self' http://signal.example:8080 ws://signal.example:8080;",
		"https://signal.example/path": "connect-src 'self' https://signal.example wss://signal.example;",
	} {
		if policy := get(Handler(Options{SignalingURL: url}), "/", "").Header().Get("Content-Security-Policy"); !strings.Contains(policy, want) {
			t.Errorf("%q: %s lacks %s", url, policy, want)
		}
	}
}
