package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/term"

	"switchboard/cmd/switchboard/internal/bench"
	"switchboard/cmd/switchboard/internal/status"
)

const benchUsage = `usage: switchboard bench [flags] [PROGRAM...]
       switchboard bench [flags] -url URL -secret SECRET [-backend ADDRESS] [-pid PID]
Puts loads on signaling servers, with a backend of its own. It starts each PROGRAM (default: this one)
on loopback, as "PROGRAM -config server.conf". A server at -url must be yours, and have the backend
http://ADDRESS/ with that secret. It exits with 1 if anything is lost, refused or unfinished.

Scenarios:
`

const (
	maxBenchClients = 25_000 // the ports of one address run out soon after
	maxBenchRounds  = 99
	maxBenchTime    = time.Hour
	spareFiles      = 100
)

func runBench(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	usage := benchUsage
	for _, s := range bench.Scenarios() {
		usage += fmt.Sprintf("  %-7s %d clients %s\n", s.Name, s.Clients, s.About)
	}
	flags, _ := newFlags("bench", usage+"\nFlags:\n", stderr)
	flags.Lookup("config").Usage = "ignored, as each program gets a `file` of its own"
	plan, running := bench.Plan{Progress: &bench.Progress{Out: stderr}}, bench.Server{}
	only := flags.String("only", "", "run only these `scenarios`, separated by commas")
	asJSON := flags.Bool("json", false, "print JSON, for scripts")
	flags.IntVar(&plan.Clients, "clients", 0, "this `number` of clients, instead of each scenario's own")
	flags.IntVar(&plan.Rounds, "rounds", 1, "take the median of this `number` of runs")
	flags.DurationVar(&plan.Duration, "duration", 3*time.Second, "how long a steady load lasts")
	flags.DurationVar(&plan.Timeout, "timeout", 3*time.Minute, "give a run up after this long")
	flags.StringVar(&running.URL, "url", "", "the `URL` of a server that runs already")
	flags.StringVar(&running.Backend, "backend", "127.0.0.1:8090", "with -url, the `address` at which the load's backend listens")
	flags.StringVar(&running.Secret, "secret", "", "with -url, the server's `secret` for that backend")
	flags.IntVar(&running.PID, "pid", 0, "with -url, the server's process `id`, for its CPU time and memory")
	programs, err := parseAmongWords(flags, args)
	if err == nil {
		plan.Scenarios, err = chooseScenarios(*only)
	}
	if err == nil {
		plan.Servers, err = chooseServers(programs, running)
	}
	if err == nil {
		err = checkBounds(plan)
	}
	if err != nil {
		return err
	}
	if file, ok := stderr.(*os.File); ok {
		plan.Progress.Live = term.IsTerminal(int(file.Fd()))
	}
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	defer stop()
	results := bench.Run(ctx, plan)
	plan.Progress.End()
	if *asJSON {
		err = writeIndented(stdout, map[string]any{"results": results})
	} else {
		err = bench.WriteTable(stdout, results, len(plan.Servers))
	}
	if err == nil && slices.ContainsFunc(results, bench.Result.Faulty) {
		return errReported
	}
	return err
}

func writeIndented(w io.Writer, value any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

func chooseScenarios(list string) (chosen []bench.Scenario, err error) {
	all := bench.Scenarios()
	for _, name := range strings.Fields(strings.ReplaceAll(list, ",", " ")) {
		i := slices.IndexFunc(all, func(s bench.Scenario) bool { return strings.EqualFold(s.Name, name) })
		if i < 0 {
			return nil, fmt.Errorf(`-only: there is no scenario %q; "switchboard help bench" lists them`, name)
		}
		chosen = append(chosen, all[i])
	}
	if chosen == nil {
		return slices.DeleteFunc(all, func(s bench.Scenario) bool { return !s.IsUsual() }), nil
	}
	return chosen, nil
}

func chooseServers(programs []string, running bench.Server) (servers []bench.Server, err error) {
	if running.URL != "" || running.Secret != "" || running.PID != 0 {
		return runningServer(programs, running)
	} else if len(programs) == 0 {
		own, err := os.Executable()
		return []bench.Server{{Name: "switchboard", Program: own}}, err
	}
	for _, program := range programs {
		path, err := exec.LookPath(program)
		if err == nil {
			path, err = filepath.Abs(path)
		}
		if err != nil {
			return nil, fmt.Errorf("%w; name a program by its path, such as ./signaling, or a running server with -url", err)
		}
		servers = append(servers, bench.Server{Name: program, Program: path})
	}
	return servers, nil
}

func runningServer(programs []string, server bench.Server) ([]bench.Server, error) {
	if len(programs) > 0 || server.URL == "" || server.Secret == "" {
		return nil, errors.New("name either programs, or a running server with both -url and -secret")
	}
	u, err := parseTypedURL(server.URL, "/spreed")
	if err != nil {
		return nil, fmt.Errorf("-url: %w", err)
	}
	if host, _, _ := net.SplitHostPort(server.Backend); host == "" || !plainAddress.MatchString(server.Backend) {
		return nil, errors.New("-backend: it must be host:port, as the server reaches this machine")
	}
	if _, err := os.Stat(fmt.Sprint("/proc/", server.PID)); server.PID != 0 && err != nil {
		return nil, fmt.Errorf("-pid: this machine has no process %d", server.PID)
	}
	server.Name, server.URL = u.Host, u.String()
	return []bench.Server{server}, nil
}

func checkBounds(plan bench.Plan) error {
	clients := plan.Clients
	if clients == 0 {
		clients = slices.MaxFunc(plan.Scenarios, func(a, b bench.Scenario) int { return a.Clients - b.Clients }).Clients
	}
	needed := 0
	for _, s := range plan.Scenarios {
		needed = max(needed, s.Files(cmp.Or(plan.Clients, s.Clients)))
	}
	switch files := status.FileLimit(); {
	case clients < 2 || clients > maxBenchClients:
		return fmt.Errorf("-clients: it must be from 2 to %d", maxBenchClients)
	case plan.Rounds < 1 || plan.Rounds > maxBenchRounds:
		return fmt.Errorf("-rounds: it must be from 1 to %d", maxBenchRounds)
	case plan.Duration <= 0 || plan.Duration >= plan.Timeout || plan.Timeout > maxBenchTime:
		return fmt.Errorf("-duration must be positive and shorter than -timeout, and that at most %v", maxBenchTime)
	case uint64(needed+spareFiles) > files:
		return fmt.Errorf("%d clients need more than the %d open files that are allowed; raise ulimit -n, or lower -clients", clients, files)
	}
	return nil
}
