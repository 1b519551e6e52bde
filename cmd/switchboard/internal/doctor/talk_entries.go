package doctor

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/pion/stun/v4"

	"switchboard/backend"
	"switchboard/cmd/switchboard/internal/status"
	"switchboard/internal/finding"
)

// iceServer is an entry of Talk's settings, as its clients get it.
type iceServer struct {
	URLs                 []string
	Username, Credential string
}

// talkEntries asks as a guest. It reports false if Talk does not tell a guest, as later versions do not.
func (p Target) talkEntries(ctx context.Context, url string) (entries []iceServer, known bool) {
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true,
		TLSClientConfig: &tls.Config{RootCAs: p.Settings.RootCAs, InsecureSkipVerify: p.Settings.Backends.SkipVerify, MinVersion: tls.VersionTLS12}, //nolint:gosec // as the file says
	}
	header := http.Header{"Ocs-Apirequest": {"true"}, "Accept": {"application/json"}}
	answer, problem := fetch(ctx, transport, http.MethodGet, strings.TrimRight(url, "/")+"/ocs/v2.php/apps/spreed/api/v3/signaling/settings", header)
	var said struct {
		OCS struct {
			Data struct{ STUNServers, TURNServers []iceServer }
		}
	}
	known = problem == nil && json.Unmarshal(answer.body, &said) == nil && said.OCS.Data.TURNServers != nil
	return append(said.OCS.Data.STUNServers, said.OCS.Data.TURNServers...), known && !p.isBuiltinBackend(ctx, url)
}

// examineTalkEntries sends nothing to the STUN and TURN servers of others.
func (p Target) examineTalkEntries(ctx context.Context, b backend.Backend, report *status.Report, media []netip.AddrPort) []finding.Finding {
	if len(b.URLs) == 0 {
		return nil
	}
	entries, known := p.talkEntries(ctx, b.URLs[0])
	offered := media
	if report != nil && report.Media != nil {
		offered = report.Media.Candidates
	}
	var steps []step
	listsOurs := false
	for _, entry := range entries {
		who := login{entry.Username, entry.Credential, "give this entry in Talk's settings the secret in [turn] secret, and compare the two machines' clocks"}
		for _, url := range entry.URLs {
			server, err := stun.ParseURI(url)
			subject := fmt.Sprintf("[%s] %.100s", b.ID, url)
			switch {
			case err != nil:
			case leadsTo(ctx, server, offered):
				steps = append(steps, func() []finding.Finding { return about(subject, onMediaPort(server)) })
			case entry.Username == "" || !p.hasOwnAddress(ctx, server):
			case p.serves(server):
				listsOurs = true
				steps = append(steps, func() []finding.Finding { return p.examineTURN(ctx, subject, url, who, media) })
			default:
				steps = append(steps, func() []finding.Finding { return about(subject, p.examineUnserved(ctx, server, who)...) })
			}
		}
	}
	findings := sideBySide(steps)
	if own := p.Settings.TURNServer; known && own != nil && len(own.TURN) > 0 && !listsOurs {
		findings = append(findings, about("["+b.ID+"]", finding.Warn(turnCheck, "Talk's settings do not list this TURN server", "add it with occ talk:turn:add, as docs/turn.md shows"))...)
	}
	return findings
}

func leadsTo(ctx context.Context, server *stun.URI, addresses []netip.AddrPort) bool {
	if !slices.ContainsFunc(addresses, func(a netip.AddrPort) bool { return int(a.Port()) == server.Port }) {
		return false
	}
	found := resolveWithPort(ctx, net.JoinHostPort(server.Host, fmt.Sprint(server.Port)), 0)
	return slices.ContainsFunc(found, func(a netip.AddrPort) bool { return slices.Contains(addresses, a) })
}

func onMediaPort(server *stun.URI) finding.Finding {
	kind := strings.TrimSuffix(server.Scheme.String(), "s")
	return finding.Fail("media port", "Talk names the media port as a "+strings.ToUpper(kind)+" server. Chrome then takes every packet from that port for that server's, so it never connects",
		"remove this entry in Talk's settings, or with occ talk:"+kind+":delete; STUN and TURN need a port of their own")
}

// hasOwnAddress does not compare names, since an entry can spell the host otherwise.
func (p Target) hasOwnAddress(ctx context.Context, server *stun.URI) bool {
	own := p.Settings.TURNServer
	if own == nil || len(own.TURN) == 0 {
		return false
	}
	first, err := stun.ParseURI(own.TURN[0])
	return err == nil && leadsTo(ctx, server, resolveWithPort(ctx, first.Host, uint16(server.Port)))
}

// serves reports whether the built-in TURN server takes that transport on that port.
func (p Target) serves(server *stun.URI) bool {
	port := fmt.Sprint(server.Port)
	onHTTPS := port == p.Settings.HTTPSPort() || slices.ContainsFunc(p.Settings.HTTPS.Addresses, func(address string) bool { return strings.HasSuffix(address, ":"+port) })
	return (onHTTPS && server.Proto == stun.ProtoTypeTCP) || (server.Port == int(p.Settings.TURNServer.Listen.Port()) && server.Scheme == stun.SchemeTypeTURN)
}

// examineUnserved says nothing of an entry that works, since coturn may still run beside the server.
func (p Target) examineUnserved(ctx context.Context, server *stun.URI, who login) []finding.Finding {
	if relay, err := (turnProbe{Target: p, server: server, who: who}).allocate(ctx); err == nil {
		_ = relay.Close() // The allocation expires anyway.
		return nil
	}
	return []finding.Finding{finding.Warn(turnCheck, "this entry of Talk's gives no allocation, and the server does not offer that transport on that port",
		"remove it with occ talk:turn:delete; the server offers "+strings.Join(p.Settings.TURNServer.TURN, " "))}
}
