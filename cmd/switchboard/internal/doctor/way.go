package doctor

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"switchboard/cmd/switchboard/internal/status"
	"switchboard/internal/certificates"
	"switchboard/internal/finding"
	"switchboard/internal/netguard"
)

// A packet that gets no answer for this long has been dropped on the way.
const probeTimeout = 4 * time.Second

const recordCure = "remove that DNS record if the address is not this server's"

type step func() []finding.Finding

// sideBySide returns the findings in the order of the checks.
func sideBySide(checks []step) []finding.Finding {
	results := make([][]finding.Finding, len(checks))
	var running sync.WaitGroup
	for i, run := range checks {
		running.Go(func() { results[i] = run() })
	}
	running.Wait()
	return slices.Concat(results...)
}

func (p Target) examineFromOutside(ctx context.Context) []finding.Finding {
	if findings := p.examineWay(ctx, nil); findings != nil || p.PublicURL != "" {
		return findings
	}
	return about("", finding.Fail("configuration", "the settings name no address to try", "use a copy of the server's file, with [acme] domains or [mcu] publicaddress in it"))
}

// examineWay goes where a caller goes: to the name, the HTTPS port, the media port and the TURN server.
// report is nil when the doctor runs on another machine.
func (p Target) examineWay(ctx context.Context, report *status.Report) []finding.Finding {
	var checks []step
	for _, name := range p.Settings.ACME.Domains {
		checks = append(checks, func() []finding.Finding { return p.examineName(ctx, name) })
	}
	media := p.mediaAddresses(ctx, report)
	for _, address := range media {
		for _, network := range []string{"udp", "tcp"} {
			checks = append(checks, func() []finding.Finding { return p.probeMediaPort(ctx, network, address) })
		}
	}
	if own := p.Settings.TURNServer; own != nil && (report == nil || report.TURN != nil) {
		for _, url := range own.TURN {
			checks = append(checks, func() []finding.Finding { return p.examineOwnTURN(ctx, url, media) })
		}
	}
	if p.Settings.Media.Builtin != nil || p.Settings.TURNServer != nil {
		for _, b := range p.Backends.Backends {
			checks = append(checks, func() []finding.Finding { return p.examineTalkEntries(ctx, b, report, media) })
		}
	}
	findings := sideBySide(checks)
	if report != nil && len(p.Settings.ACME.Domains) > 0 {
		findings = append(findings, finding.Pass("firewall",
			"a firewall may let this machine's own packets pass; to try it, run switchboard doctor -outside on another machine, with a copy of the file"))
	}
	return findings
}

func resolve(ctx context.Context, host string) ([]netip.Addr, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	addresses, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	for i := range addresses {
		addresses[i] = addresses[i].Unmap()
	}
	slices.SortFunc(addresses, netip.Addr.Compare)
	return slices.Compact(addresses), err
}

func lookUpName(ctx context.Context, name string) ([]netip.Addr, finding.Finding) {
	const check = "name"
	addresses, err := resolve(ctx, name)
	if err != nil {
		return nil, finding.Fail(check, finding.OfRequest(err).Detail, "add an A record with this server's public address, and wait until DNS has it")
	}
	listed := "it leads to " + strings.Trim(fmt.Sprint(addresses), "[]")
	if !slices.ContainsFunc(addresses, netguard.IsPublic) {
		return addresses, finding.Warn(check, listed+", which nobody can reach from the internet", "give its A record the public address, and look for the name in /etc/hosts")
	}
	return addresses, finding.Pass(check, listed)
}

func (p Target) examineName(ctx context.Context, name string) []finding.Finding {
	addresses, found := lookUpName(ctx, name)
	checks := []step{func() []finding.Finding { return about(name, found) }}
	for _, address := range addresses {
		checks = append(checks, func() []finding.Finding {
			return about(fmt.Sprint(name, " at ", address), p.examineWebPorts(ctx, name, address)...)
		})
	}
	return sideBySide(checks)
}

// examineWebPorts tries one address of a name, since a single wrong record breaks some callers and the authority's check.
func (p Target) examineWebPorts(ctx context.Context, name string, address netip.Addr) []finding.Finding {
	const check = "https"
	transport := &http.Transport{
		DialContext: func(ctx context.Context, network, target string) (net.Conn, error) {
			_, port, _ := net.SplitHostPort(target)
			return (&net.Dialer{Timeout: probeTimeout}).DialContext(ctx, network, net.JoinHostPort(address.String(), port))
		},
		TLSClientConfig: &tls.Config{RootCAs: p.Settings.RootCAs, MinVersion: tls.VersionTLS12}, DisableKeepAlives: true,
	}
	port, path := p.Settings.HTTPSPort(), "/api/v1/welcome"
	if public := p.Settings.Builtin.URL; public != nil {
		path = public.EscapedPath() + path
	}
	switch answer, problem := fetch(ctx, transport, http.MethodGet, "https://"+net.JoinHostPort(name, port)+path, http.Header{}); {
	case problem != nil && problem.Check == "tcp":
		return []finding.Finding{p.unreached(check, "TCP port "+port, address, recordCure)}
	case problem != nil && problem.Check == "tls":
		return []finding.Finding{finding.Fail(check, problem.Detail, "see the server's log, or the finding on the certificate, for why it has none; "+recordCure)}
	case problem != nil:
		return []finding.Finding{*problem}
	case examinePath(answer).Status != finding.OK:
		return []finding.Finding{finding.Fail(check, "another program answers there", recordCure)}
	}
	findings := []finding.Finding{finding.Pass(check, "it answers with a valid certificate")}
	if p.Settings.HTTP.Redirect {
		answer, problem := fetch(ctx, transport, http.MethodGet, "http://"+name+"/", http.Header{})
		if problem != nil || !strings.HasPrefix(answer.Header.Get("Location"), "https://") {
			findings = append(findings, finding.Warn(check, "port 80 does not redirect, so an address that is typed without https:// may fail", "open or forward TCP port 80"))
		}
	}
	return findings
}

// unreached describes a port that does not answer. Many routers do not lead their own network's packets back in.
func (p Target) unreached(check, port string, address netip.Addr, more ...string) finding.Finding {
	cure := append([]string{"open or forward " + port + ", in this machine's firewall and in the one in front of it"}, more...)
	if conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(address, 9))); err != nil { // This sends nothing.
		if p.Outside {
			return finding.Warn(check, port+" cannot be tried, as this machine has no route there", "run this on a machine that has one")
		}
	} else if _ = conn.Close(); !p.Outside && conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap() != address {
		cure = append(cure, "if a NAT does not lead this machine back to itself, run switchboard doctor -outside elsewhere")
	}
	return finding.Fail(check, port+" does not answer", strings.Join(cure, "; "))
}

func examineCertificate(state certificates.Status) []finding.Finding {
	const check = "own certificate"
	const day = "2006-01-02 15:04 MST"
	const retry = "; then send the server SIGHUP, or restart it if you have changed the file"
	until := "it is good until " + state.NotAfter.Format(day)
	found := finding.Pass(check, until+", and will be renewed at about "+state.RenewAt.Format(day))
	switch {
	case state.NotAfter.IsZero() && state.Problem == "":
		found = finding.Warn(check, "it is being fetched", "run this again in a minute")
	case state.NotAfter.IsZero():
		found = finding.Fail(check, "there is none, because "+state.Problem, state.Cure+retry)
	case state.Problem != "":
		found = finding.Fail(check, until+", and its renewal has failed, because "+state.Problem, state.Cure+retry)
	case time.Since(state.RenewAt) > 3*time.Hour:
		found = finding.Fail(check, until+", and its renewal is overdue", "restart the server, and read its log")
	}
	return about(state.Domain, found)
}
