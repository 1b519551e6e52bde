package doctor

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"

	"switchboard/cmd/switchboard/internal/status"
	"switchboard/internal/finding"
)

// Each client uses one file descriptor, or two while it polls.
const tooFewFiles, fewFiles = 4096, 16384

// examineServer asks the running server for its state.
func (p Target) examineServer(ctx context.Context) []finding.Finding {
	report, state := p.fetchReport(ctx)
	if report == nil {
		findings := about("", state, FileLimit(status.FileLimit()))
		for _, name := range p.Settings.ACME.Domains { // DNS can be checked before the first start.
			_, found := lookUpName(ctx, name)
			findings = append(findings, about(name, found)...)
		}
		return findings
	}
	var certificates []finding.Finding
	for _, one := range report.Certificates {
		certificates = append(certificates, examineCertificate(one)...)
	}
	return slices.Concat(
		about("", state, FileLimit(report.FileLimit)), p.examineSettingsInForce(report),
		p.examineRefusedURLs(report), examineRefusedSecrets(report), certificates, p.examineMedia(report.Media), p.examineTURNState(report.TURN), p.examineWay(ctx, report),
	)
}

// examineSettingsInForce finds settings that the running server still uses, although the file has changed.
func (p Target) examineSettingsInForce(report *status.Report) (findings []finding.Finding) {
	const check = "server"
	inFile := p.Settings.SampleSecrets(func(string, string) bool { return true })
	for _, key := range report.SampleSecrets {
		if !slices.Contains(inFile, key) { // Otherwise the file has its own finding.
			findings = append(findings, finding.Fail(check, "it still runs with a sample secret in "+key+", which the file no longer has", "restart the server"))
		}
	}
	if len(report.AwaitRestart) > 0 {
		findings = append(findings, finding.Warn(check, "a reload could not apply the change of "+strings.Join(report.AwaitRestart, ", "), "restart the server"))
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

func (p Target) fetchReport(ctx context.Context) (*status.Report, finding.Finding) {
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
		// The server's certificate is for its public name, and the doctor sends nothing secret.
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true, //nolint:gosec // see above
	}
	answer, problem := fetch(ctx, transport, http.MethodGet, scheme+"://localhost/api/v1/status", http.Header{})
	const check, rest = "server", ", so what it has refused is not known"
	report := new(status.Report)
	switch {
	case problem != nil:
		return nil, finding.Warn(check, "it is not running at "+addresses[0]+rest, "unless it is draining, start it, and run this again")
	case answer.StatusCode == http.StatusForbidden:
		return nil, finding.Warn(check, "it does not show its status to this machine"+rest, "add 127.0.0.1, ::1 and the address in listen to [stats] allowed_ips")
	case json.Unmarshal(answer.body, report) != nil || report.Started.IsZero():
		return nil, finding.Warn(check, "another program listens at "+addresses[0], "stop it before starting this one")
	}
	return report, finding.Pass(check, fmt.Sprintf("version %s is running at %s", report.Version, addresses[0]))
}
