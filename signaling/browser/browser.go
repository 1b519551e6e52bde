// Package browser holds the signaling client for web pages: one ES module
// with no dependencies.
package browser

import (
	"bytes"
	"crypto/sha256"
	_ "embed"
	"fmt"
	"net/http"
	"time"
)

//go:embed client.js
var module []byte

// Handler serves the module to pages of any origin.
func Handler() http.Handler {
	etag := fmt.Sprintf(`"%.12x"`, sha256.Sum256(module))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Type", "text/javascript; charset=utf-8")
		header.Set("Access-Control-Allow-Origin", "*")
		header.Set("Cache-Control", "no-cache")
		header.Set("ETag", etag)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(module))
	})
}
