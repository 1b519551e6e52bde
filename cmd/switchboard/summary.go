package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"switchboard/config"
)

// summarise prints how the settings were understood. Of a secret it gives only
// the length, which shows a stray quote or a cut-off end.
func summarise(w io.Writer, settings *config.Config) {
	summariseListeners(w, settings)
	for _, b := range settings.Backends.List {
		urls := strings.Join(b.URLs, " ")
		if b.AnyURL {
			urls = "any URL"
		}
		fmt.Fprintf(w, "backend %s: %s, secret of %d characters\n", b.ID, urls, utf8.RuneCountInString(b.Secret))
	}
	if b := settings.Builtin; b.Enabled {
		fmt.Fprintf(w, "built-in backend: data in %s, PostgreSQL %t, URL %v, STUN %v, TURN %v, peers %v\n", b.Data, b.Database != "", b.URL, b.STUN, b.TURN, b.Peers)
	}
	if m := settings.Media; m.URL != "" {
		fmt.Fprintf(w, "Janus: %s, blocked candidates %v, allowed %v\n", m.URL, m.BlockedCandidates, m.AllowedCandidates)
		if m.APISecret+m.AdminKey != "" {
			fmt.Fprintf(w, "Janus: API secret of %d characters, admin key of %d\n", utf8.RuneCountInString(m.APISecret), utf8.RuneCountInString(m.AdminKey))
		}
	}
	if m := settings.Media; m.Builtin != nil {
		public := "found at the start"
		if len(m.Builtin.PublicAddresses) > 0 {
			public = strings.Join(m.Builtin.PublicAddresses, ", ")
		} else if m.Builtin.STUNServer != "" {
			public = "from the STUN server " + m.Builtin.STUNServer
		}
		fmt.Fprintf(w, "built-in media server: %s for UDP and TCP, public address %s\n", m.Builtin.Listen, public)
		if len(m.BlockedCandidates) > 0 {
			fmt.Fprintf(w, "built-in media server: blocks %v, except %v\n", m.BlockedCandidates, m.AllowedCandidates)
		}
	}
	if t := settings.TURN; t.APIKey != "" {
		fmt.Fprintf(w, "TURN: %v, key of %d characters, secret of %d\n", t.Servers, utf8.RuneCountInString(t.APIKey), utf8.RuneCountInString(t.Secret))
	}
	if t := settings.TURNServer; t != nil {
		summariseTURNServer(w, t, settings.TURN.Secret)
	}
	if p := settings.PushProxy; p.Enabled {
		fmt.Fprintln(w, "push proxy: on")
		if p.FCM != nil {
			fmt.Fprintf(w, "FCM: project %s, as %s\n", p.FCM.ProjectID, p.FCM.ClientEmail)
		}
		if a := p.APNs; a != nil {
			fmt.Fprintf(w, "APNs: key %s of team %s, for %s\n", a.KeyID, a.TeamID, strings.TrimSpace(a.Topic+" "+a.FilesTopic))
		}
	}
	if secret := settings.InternalSecret; secret != "" {
		fmt.Fprintf(w, "internal clients: secret of %d characters\n", utf8.RuneCountInString(secret))
	}
	fmt.Fprintln(w, "trusted proxies:", strings.Trim(fmt.Sprint(settings.TrustedProxies), "[]"))
}

func summariseListeners(w io.Writer, settings *config.Config) {
	for _, address := range settings.HTTP.Addresses {
		if settings.HTTP.Redirect {
			address += ", redirects to HTTPS"
		}
		fmt.Fprintln(w, "http:", address)
	}
	names := settings.ACME.Domains
	if certificate := settings.HTTPS.Certificate; certificate != nil {
		names = slices.Clone(certificate.Leaf.DNSNames)
		for _, ip := range certificate.Leaf.IPAddresses {
			names = append(names, ip.String())
		}
	}
	for _, address := range settings.HTTPS.Addresses {
		fmt.Fprintf(w, "https: %s, certificate for %s\n", address, strings.Join(names, " "))
	}
	if a := settings.ACME; len(a.Domains) > 0 {
		fmt.Fprintf(w, "certificates: from %s, kept in %s, email %q, secret of %d characters\n", cmp.Or(a.Directory, "Let's Encrypt"), a.Folder, a.Email, utf8.RuneCountInString(a.Secret))
	}
}

func summariseTURNServer(w io.Writer, t *config.TURNServer, secret string) {
	port := "only the HTTPS port"
	if t.Listen.IsValid() {
		port = t.Listen.String() + " for UDP and TCP"
	}
	fmt.Fprintf(w, "built-in TURN server: %s, secret of %d characters, URLs %v\n", port, utf8.RuneCountInString(secret), t.TURN)
	if t.HasSockets() {
		fmt.Fprintf(w, "built-in TURN server: relays to the internet %t, to %v, never to %v; public address %v, ports %d-%d\n",
			t.Public, t.AllowedPeers, t.DeniedPeers, t.PublicAddresses, t.FirstPort, t.LastPort)
	}
}
