// Package web serves the page of the built-in backend: chat and calls in a
// browser, from plain ES modules embedded in the binary.
package web

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"html"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"
)

//go:embed index.html assets
var files embed.FS

// The system's MIME table is not asked: on some, it has no type for modules.
var contentTypes = map[string]string{
	".css": "text/css; charset=utf-8",
	".js":  "text/javascript; charset=utf-8",
	".svg": "image/svg+xml",
}

// Options say where the page and its signaling server are.
type Options struct {
	// BasePath is the prefix of public URLs, such as "/chat", or empty. It has
	// already been stripped from requests.
	BasePath string
	// SignalingURL is the http(s) URL of a signaling server on another origin,
	// which the page is then allowed to reach.
	SignalingURL string
}

// Handler serves the page at /, /settings and /call/{token}, and what it loads below /assets/.
func Handler(options Options) http.Handler {
	mux := http.NewServeMux()
	base := html.EscapeString(strings.TrimRight(options.BasePath, "/"))
	page := serve("text/html; charset=utf-8", bytes.ReplaceAll(must(files.ReadFile("index.html")), []byte("{base}"), []byte(base)))
	mux.Handle("GET /{$}", page)
	mux.Handle("GET /settings", page)
	mux.Handle("GET /call/{token}", page)
	for _, name := range must(fs.Glob(files, "assets/*")) {
		mux.Handle("GET /"+name, serve(contentTypes[path.Ext(name)], must(files.ReadFile(name))))
	}

	policy := contentPolicy(options.SignalingURL)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", policy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "no-referrer") // a conversation's link is its key
		mux.ServeHTTP(w, r)
	})
}

func contentPolicy(signalingURL string) string {
	connect := "'self'"
	if u, err := url.Parse(signalingURL); err == nil && u.Host != "" {
		if u.Scheme == "https" || u.Scheme == "wss" {
			connect += " https://" + u.Host + " wss://" + u.Host
		} else {
			connect += " http://" + u.Host + " ws://" + u.Host
		}
	}
	return "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src " + connect +
		"; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
}

func serve(contentType string, content []byte) http.Handler {
	etag := fmt.Sprintf(`"%.12x"`, sha256.Sum256(content))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Type", contentType)
		header.Set("Cache-Control", "no-cache")
		header.Set("ETag", etag)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
	})
}

// must is for reads of embedded files, which cannot fail at run time.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
