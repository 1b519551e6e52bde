package main

import (
	"cmp"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"switchboard/internal/certificates"
	"switchboard/internal/clientaddr"
)

// facing adds what a reverse proxy would: security headers, the redirect to HTTPS, and the answers to a certificate authority.
func (n *node) facing(l listener, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Upgrade") == "" {
			n.addSecurityHeaders(w.Header(), r)
		}
		switch {
		case !l.secure && n.certificates != nil && strings.HasPrefix(r.URL.Path, certificates.ChallengePath):
			n.certificates.ServeChallenge(w, r)
		case l.section.Redirect && !n.mayStayPlain(r):
			http.Redirect(w, r, n.secureURL(r), http.StatusPermanentRedirect) //nolint:gosec // The target is this server, or the host that the client has asked.
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// addSecurityHeaders leaves a route free to set stricter ones.
func (n *node) addSecurityHeaders(header http.Header, r *http.Request) {
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("X-Frame-Options", "SAMEORIGIN")
	header.Set("Referrer-Policy", "same-origin")
	// HSTS binds all ports of a name for a year. With certificate files, other programs may serve that name.
	if r.TLS != nil && n.certificates != nil && n.certificates.Serves(r.Host) {
		header.Set("Strict-Transport-Security", "max-age=31536000")
	}
}

// mayStayPlain reports the routes that watch one node, which must work without a certificate, and what a proxy has decrypted.
func (n *node) mayStayPlain(r *http.Request) bool {
	watching := []string{"/healthz", "/readyz", "/metrics", "/api/v1/status", "/api/v1/stats", "/api/v1/serverinfo", "/status"}
	return slices.Contains(watching, r.URL.Path) || strings.HasPrefix(r.URL.Path, "/status/") || strings.HasPrefix(r.URL.Path, "/debug/pprof/") ||
		(r.Header.Get("X-Forwarded-Proto") == "https" && clientaddr.IsFromProxy(r, *n.proxies.Load()))
}

// secureURL replaces a host that the certificate does not have, if the server knows a name of its own.
func (n *node) secureURL(r *http.Request) string {
	host := (&url.URL{Host: r.Host}).Hostname()
	names, ours := n.settings.HostNames(), false
	if n.certificates != nil {
		ours = n.certificates.Serves(host)
	} else {
		leaf := n.certificate.Load().Leaf
		ours, names = leaf.VerifyHostname(host) == nil, slices.Concat(names, leaf.DNSNames)
		names = slices.DeleteFunc(names, func(name string) bool { return strings.Contains(name, "*") })
	}
	if !ours && len(names) > 0 {
		host = names[0]
	}
	target := url.URL{
		Scheme: "https", Host: strings.TrimSuffix(net.JoinHostPort(host, cmp.Or(n.settings.HTTPSPort(), "443")), ":443"),
		Path: r.URL.Path, RawPath: r.URL.RawPath, RawQuery: r.URL.RawQuery,
	}
	return target.String()
}
