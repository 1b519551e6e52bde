package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"strconv"
	"strings"

	"switchboard/scripts/deploy"
)

// proxySetUp is a signaling server for Talk behind a reverse proxy.
type proxySetUp struct {
	cloud                  *url.URL
	secret, public, listen string

	own      *url.URL
	upstream string
}

func (p *proxySetUp) check() (err error) {
	if p.own, err = parseTypedURL(cmp.Or(p.public, p.cloud.Scheme+"://"+p.cloud.Host+deploy.Prefix), "/spreed"); err != nil {
		return fmt.Errorf("-url: %w", err)
	}
	host, port, _ := net.SplitHostPort(p.listen)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil || !plainAddress.MatchString(p.listen) {
		return errors.New("-listen: it must be host:port, such as " + deploy.Upstream)
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	p.upstream = net.JoinHostPort(host, port)
	return nil
}

func (p *proxySetUp) changes() []string {
	return []string{"listen = " + deploy.Upstream, "listen = " + p.listen}
}

func (p *proxySetUp) print(w io.Writer, file string) {
	fmt.Fprintf(w, "1. Start the server:\n\n    switchboard -config %s\n\n", file)
	fmt.Fprintf(w, "2. Add one of these to the reverse proxy's site for %s, and reload that.\n", p.own.Host)
	for _, proxy := range deploy.Proxies(p.own.Path, p.upstream) {
		fmt.Fprintf(w, "\n    %s\n", strings.ReplaceAll(strings.TrimSpace(proxy), "\n", "\n    "))
	}
	fmt.Fprintf(w, "\n3. Tell Talk, in Nextcloud's folder and as its user:\n\n    php occ talk:signaling:add %s/ %s --verify\n\n", p.own, p.secret)
	fmt.Fprintf(w, "4. Check it all:\n\n    switchboard doctor -config %s -url %s/\n", file, p.own)
}
