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

const doctorUsage = `usage: switchboard doctor [-config FILE] [-url PUBLIC_URL] [-json]
Checks the settings, the backends, the services and the running server, and with -url the reverse
proxy. Run it on the server's machine, as its user. It exits with 1 if a check fails.
`

// errReported ends the program with status 1, and no further word.
var errReported = errors.New("the output says what has failed")

func runDoctor(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	flags, path := newFlags("doctor", doctorUsage, stderr)
	public := flags.String("url", "", "the server's public `URL`, as it stands in Talk's settings")
	asJSON := flags.Bool("json", false, "print JSON, for scripts")
	if err := parseOnlyFlags(flags, args); err != nil {
		return err
	}
	patient := doctor.Patient{Info: signaling.ServerInfo{Version: version}}
	if *public != "" {
		u, err := parseTypedURL(*public, "/api/v1/")
		if err != nil {
			return fmt.Errorf("-url: %w", err)
		}
		patient.PublicURL = u.String()
	}
	logging.Disable() // go-redis would repeat the finding
	file := findConfig(*path)
	patient.Settings, patient.Mistakes = config.Load(file, os.Environ())
	patient.Backends = backendConfig(patient.Settings)
	findings := doctor.Examine(ctx, patient)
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
		// Other servers' words may be in it.
		fmt.Fprintf(w, "%-5s %-16s %s\n", status, f.Check, strings.Join(strings.FieldsFunc(line, unicode.IsControl), " "))
	}
}
