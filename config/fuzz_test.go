package config_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf8"

	"switchboard/config"
	. "switchboard/internal/testkit"
	"switchboard/scripts/deploy"
)

// FuzzLoad demands a place and a cure for each problem, and the same result however an editor has saved the text.
func FuzzLoad(f *testing.F) {
	for _, seed := range []string{
		clean, deploy.ServerConf, "a = %(b)s\nb = %(a)s%(a)s\n[http]\nlisten: %(a)s $(HOME)", "[backend]\nallowed = a,\n b:80\nallowall = y # x\n[limits]\noutbox = 9e9 GiB",
		"[builtin]\nenabled=1\nurl=x\npeers=http://a,b\nstun=a\n[turn]\nservers=t\n[mcu]\nurl=ws://a\nblockedcandidates=::/0\n[redis]\nurl=r\n[nats]\nurl=:loopback:\n[pushproxy]\nenabled=on",
	} {
		f.Add(seed)
	}
	path := filepath.Join(f.TempDir(), "server.conf")
	f.Fuzz(func(t *testing.T, text string) {
		load := func(text string) string {
			Must(0, os.WriteFile(path, []byte(text), 0o600))
			settings, err := config.Load(path, nil)
			problems := settings.Warnings
			if err != nil {
				for _, one := range err.(interface{ Unwrap() []error }).Unwrap() {
					problem, _ := errors.AsType[*config.Problem](one)
					problems = append(problems, problem)
				}
			}
			for _, problem := range problems {
				if problem == nil || problem.Where == "" || problem.What == "" || problem.Cure == "" {
					t.Fatalf("%v among %v", problem, err)
				}
			}
			return fmt.Sprint(problems, settings.HTTP, settings.Backends, settings.Limits, settings.Media, settings.TURN)
		}
		plain := load(text)
		if !utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00\uFEFF") || len(text) > 10_000 {
			return
		}
		if windows := load("\uFEFF" + strings.ReplaceAll(text, "\n", " \r\n")); windows != plain {
			t.Fatalf("plain:   %s\nWindows: %s", plain, windows)
		}
	})
}
