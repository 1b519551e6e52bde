package doctor

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	"switchboard/backend"
	"switchboard/cmd/switchboard/internal/status"
	"switchboard/internal/finding"
)

const (
	// Each client takes a file, or two while it polls.
	tooFewFiles, fewFiles = 4096, 16384
	recently              = 15 * time.Minute
)

// examineServer asks the running server what it has refused.
func (p Patient) examineServer(ctx context.Context) []finding.Finding {
	report, state := p.fetchReport(ctx)
	if report == nil {
		return about("", state, FileLimit(status.FileLimit()))
	}
	findings := about("", state, FileLimit(report.FileLimit))
	registry, _ := backend.NewRegistry(p.Backends, backend.Caller{}) // its faults have their own findings
	refused := false
	for _, entry := range report.Refusals {
		url := entry.Fields["url"]
		if entry.Message != "unknown backend URL" || url == "" || report.Now.Sub(entry.Time) > recently || registry == nil {
			continue
		}
		cure := `if it is yours, add it to "urls" of its backend, and send the server SIGHUP; scheme, host, port and path must all match`
		if _, err := registry.Find(url); err == nil && !entry.Time.After(report.Reloaded) {
			continue
		} else if err == nil {
			cure = "the file has it by now; send the server SIGHUP"
		}
		refused = true
		findings = append(findings, finding.Fail("refused url", fmt.Sprintf("%q was refused %v ago as an unknown backend; the nearest configured URL is %q",
			url, report.Now.Sub(entry.Time).Round(time.Second), entry.Fields["nearest"]), cure))
	}
	if !refused {
		findings = append(findings, finding.Pass("refused url", "none in the last 15 minutes"))
	}
	return findings
}

// FileLimit judges how many files a server may open.
func FileLimit(limit uint64) finding.Finding {
	const check, cure = "file limit", "raise it to 65536: LimitNOFILE in the systemd unit, ulimits in Docker, or ulimit -n"
	detail := fmt.Sprintf("%d open files are allowed, and each client takes one", limit)
	if limit < tooFewFiles {
		return finding.Fail(check, "only "+detail, cure)
	} else if limit < fewFiles {
		return finding.Warn(check, detail, cure)
	}
	return finding.Pass(check, detail)
}

func (p Patient) fetchReport(ctx context.Context) (*status.Report, finding.Finding) {
	scheme, addresses := "http", p.Settings.HTTP.Addresses
	if len(addresses) == 0 {
		scheme, addresses = "https", p.Settings.HTTPS.Addresses
	}
	network, address := "tcp", addresses[0]
	if host, port, _ := net.SplitHostPort(address); strings.HasPrefix(address, "/") {
		network = "unix"
	} else if host == "" || net.ParseIP(host).IsUnspecified() {
		address = "localhost:" + port
	}
	transport := &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, address)
		},
		// Its certificate is for its public name, and nothing secret is sent.
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true, //nolint:gosec // see above
	}
	answer, problem := fetch(ctx, transport, http.MethodGet, scheme+"://localhost/api/v1/status", http.Header{})
	const check, rest = "server", ", so what it has refused is not known"
	report := new(status.Report)
	switch {
	case problem != nil:
		return nil, finding.Warn(check, "it is not running at "+addresses[0]+rest, "start it, and run this again")
	case answer.StatusCode == http.StatusForbidden:
		return nil, finding.Warn(check, "it does not show its status to this machine"+rest, "add 127.0.0.1, ::1 and the address in listen to [stats] allowed_ips")
	case json.Unmarshal(answer.body, report) != nil || report.Started.IsZero():
		return nil, finding.Warn(check, "another program listens at "+addresses[0], "stop it before starting this one")
	}
	return report, finding.Pass(check, fmt.Sprintf("version %s is running at %s", report.Version, addresses[0]))
}
