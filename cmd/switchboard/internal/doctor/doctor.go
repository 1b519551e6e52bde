// Package doctor checks an installation from the outside, and says what is wrong with it.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"switchboard/backend"
	"switchboard/config"
	"switchboard/internal/finding"
	"switchboard/signaling"
)

const timeout = 8 * time.Second

// Target is what is examined.
type Target struct {
	Settings *config.Config
	// Mistakes are those that keep Settings from being used.
	Mistakes  error
	Backends  backend.Config
	Info      signaling.ServerInfo // as the backends are told it
	PublicURL string               // empty to leave out the reverse proxy
	// Outside says that the server is on another machine, so only the ways to it are tried.
	Outside bool
}

// Examine runs the checks side by side, and returns their findings in a fixed order.
func Examine(ctx context.Context, p Target) []finding.Finding {
	checks := []func(context.Context) []finding.Finding{p.examineFile}
	if p.Outside {
		checks = append(checks, p.examineFromOutside)
	} else if p.Mistakes == nil {
		checks = append(checks, p.examineOwnCertificate, p.examineServer)
		for _, b := range p.Backends.Backends {
			checks = append(checks, func(ctx context.Context) []finding.Finding { return p.examineBackend(ctx, b) })
		}
		services := ClusterServices(p.Settings.Cluster)
		if storage, needed := p.Settings.Storage(); needed {
			services = append(services, p.databaseBesideServer(storage))
		}
		for _, service := range services {
			checks = append(checks, func(ctx context.Context) []finding.Finding {
				findings, _ := service.Examine(ctx)
				return findings
			})
		}
		checks = append(checks, p.examineFiles, p.examineJanus)
	}
	checks = append(checks, p.examineProxy)
	var steps []step
	for _, check := range checks {
		steps = append(steps, func() []finding.Finding { return check(ctx) })
	}
	findings := sideBySide(steps)
	return append(findings, p.examineChangedUsers(ctx, findings)...)
}

func about(subject string, findings ...finding.Finding) []finding.Finding {
	for i := range findings {
		findings[i].Subject = subject
	}
	return findings
}

// examineFile counts a warning as a failure too, since each is a line that does not do what it says.
func (p Target) examineFile(context.Context) (findings []finding.Finding) {
	problems := slices.Clone(p.Settings.Warnings)
	if joined, ok := p.Mistakes.(interface{ Unwrap() []error }); ok {
		for _, err := range joined.Unwrap() {
			if problem, ok := errors.AsType[*config.Problem](err); ok {
				problems = append(problems, problem)
			}
		}
	}
	for _, problem := range problems {
		found := finding.Fail("configuration", problem.What, problem.Cure)
		if p.Outside { // Keys and other files that the settings name stay on the server.
			found = finding.Warn("configuration", problem.What, "nothing, if the doctor on the server has no such finding; otherwise "+problem.Cure)
		}
		findings = append(findings, about(problem.Where, found)...)
	}
	if findings == nil {
		findings = append(findings, finding.Pass("configuration", "it has no slip"))
	}
	if p.Settings.Backends.SkipVerify {
		findings = append(findings, finding.Warn("configuration", "[backend] skipverify lets anyone on the way pose as the backend", "name your CA's file in [app] cafile instead"))
	}
	return findings
}

func (p Target) examineOwnCertificate(context.Context) []finding.Finding {
	if p.Settings.HTTPS.Certificate == nil {
		return nil
	}
	const check, cure = "own certificate", "renew it, and send the server SIGHUP"
	end := p.Settings.HTTPS.Certificate.Leaf.NotAfter
	detail := "it is good until " + end.Format(time.DateOnly)
	if left := time.Until(end); left < 0 {
		return about("", finding.Fail(check, "it has expired on "+end.Format(time.DateOnly), cure))
	} else if left < 7*24*time.Hour {
		return about("", finding.Warn(check, detail, cure))
	}
	return about("", finding.Pass(check, detail))
}

// examineBackend tries the secret once, at the first URL that leads to Talk.
func (p Target) examineBackend(ctx context.Context, b backend.Backend) (findings []finding.Finding) {
	registry, err := backend.NewRegistry(p.Backends, backend.Caller{Info: p.Info})
	if err != nil {
		return about("", finding.Fail("configuration", err.Error(), "correct that backend's section"))
	}
	defer registry.Close(ctx)
	untried := true
	examine := func(url string) []finding.Finding {
		site, err := registry.Find(url)
		if err != nil {
			return nil
		}
		subject := fmt.Sprintf("[%s] %s", b.ID, url)
		if first := site.Backend().ID; first != b.ID {
			return about(subject, finding.Fail("configuration", "["+first+"] has this URL too, and only that one counts", "remove it from one of them"))
		}
		found, tried := site.Examine(ctx, untried)
		untried = untried && !tried
		return about(subject, found...)
	}
	spellings := 1
	if p.Settings.Backends.EitherScheme {
		spellings = 2
	}
	for urls := range slices.Chunk(b.URLs, spellings) {
		findings = append(findings, firstWithTalk(urls, examine)...)
	}
	return findings
}

// firstWithTalk returns the findings of the first URL that leads to Talk, or else those of all.
func firstWithTalk(urls []string, examine func(url string) []finding.Finding) (all []finding.Finding) {
	for _, url := range urls {
		found := examine(url)
		if slices.ContainsFunc(found, func(f finding.Finding) bool { return f.Check == "token key" }) {
			return found
		}
		all = append(all, found...)
	}
	return all
}
