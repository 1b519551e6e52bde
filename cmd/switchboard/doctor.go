package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"unicode"

	"github.com/redis/go-redis/v9/logging"

	"switchboard/cmd/switchboard/internal/doctor"
	"switchboard/config"
	"switchboard/internal/finding"
	"switchboard/signaling"
)

const doctorUsage = `usage: switchboard doctor [-config FILE] [-url PUBLIC_URL] [-outside] [-json]
Checks the settings, the backends, the services and the running server, and with -url the reverse
proxy. Run it on the server's machine, as its user. It exits with 1 if a check fails.
With -outside, run it on another machine, with a copy of the file, to try the firewall as a caller does.
`

// errReported ends the program with status 1, and prints nothing more.
var errReported = errors.New("the output says what has failed")

func runDoctor(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	flags, path := newFlags("doctor", doctorUsage, stderr)
	public := flags.String("url", "", "the server's public `URL`, as it stands in Talk's settings")
	outside := flags.Bool("outside", false, "try only the ways to a server that runs on another machine")
	asJSON := flags.Bool("json", false, "print JSON, for scripts")
	if err := parseOnlyFlags(flags, args); err != nil {
		return err
	}
	target := doctor.Target{Info: signaling.ServerInfo{Version: version}, Outside: *outside}
	if *public != "" {
		u, err := parseTypedURL(*public, "/api/v1/")
		if err != nil {
			return fmt.Errorf("-url: %w", err)
		}
		target.PublicURL = u.String()
	}
	logging.Disable() // go-redis would repeat the finding
	file := findConfig(*path)
	target.Settings, target.Mistakes = config.Load(file, os.Environ())
	target.Backends = backendConfig(target.Settings)
	findings := doctor.Examine(ctx, target)
	if file == "" {
		findings = slices.Insert(findings, 0, finding.Warn("configuration", "there is no "+defaultConfig+" here, so the defaults are checked", "if the server has a file, name it with -config"))
	}
	healthy := !slices.ContainsFunc(findings, func(f finding.Finding) bool { return f.Status == finding.Failure })
	if *asJSON {
		_ = writeIndented(stdout, map[string]any{"ok": healthy, "checks": findings})
	} else {
		printFindings(stdout, findings)
	}
	if !healthy {
		return errReported
	}
	return nil
}

func printFindings(w io.Writer, findings []finding.Finding) {
	for _, f := range findings {
		line := f.Detail
		if f.Subject != "" {
			line = f.Subject + ": " + line
		}
		status := string(f.Status)
		if f.Status != finding.OK {
			status, line = strings.ToUpper(status), line+". Cure: "+f.Cure
		}
		// The text may quote other servers.
		fmt.Fprintf(w, "%-5s %-16s %s\n", status, f.Check, strings.Join(strings.FieldsFunc(line, unicode.IsControl), " "))
	}
}
