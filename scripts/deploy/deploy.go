// Package deploy holds the files for running the server, some of which switchboard init fills in.
package deploy

import (
	_ "embed" // for the files below
	"strings"
)

// What the files assume.
const (
	Prefix   = "/standalone-signaling"
	Upstream = "127.0.0.1:8080"
)

// ServerConf is the commented sample.
//
//go:embed server.conf
var ServerConf string

var (
	//go:embed nginx.conf
	nginx string
	//go:embed Caddyfile
	caddy string
	//go:embed apache.conf
	apache string
)

// Proxies returns the lines for nginx, Caddy and Apache. prefix may be empty.
func Proxies(prefix, upstream string) []string {
	fill := strings.NewReplacer(Prefix, prefix, Upstream, upstream).Replace
	return []string{fill(nginx), fill(caddy), fill(apache)}
}
