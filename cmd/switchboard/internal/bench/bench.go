// Package bench puts loads on a signaling server, and counts what they cost and what gets lost.
package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

var errInterrupted = errors.New("it was interrupted")

// Plan is what to run.
type Plan struct {
	Servers   []Server
	Scenarios []Scenario
	Clients   int // 0 for each scenario's own number
	Rounds    int
	Duration  time.Duration // of a steady load
	Timeout   time.Duration // of one run
	Progress  *Progress
}

// Result is one scenario on one server.
type Result struct {
	Scenario string `json:"scenario"`
	Server   string `json:"server"`
	Clients  int    `json:"clients"`
	// Figures are medians over the rounds, but for the faults, which are sums. Lower is better.
	Figures map[string]float64 `json:"figures"`
	Problem string             `json:"problem,omitempty"` // why a round did not finish
}

// Faulty reports whether anything was lost, refused or left unfinished.
func (r Result) Faulty() bool {
	return r.Problem != "" || slices.ContainsFunc(faults, func(name string) bool { return r.Figures[name] > 0 })
}

// Run takes the servers in turn within each round, so that other load on the machine affects them alike.
// If ctx ends, it returns what it has.
func Run(ctx context.Context, plan Plan) (results []Result) {
	for _, scenario := range plan.Scenarios {
		clients := scenario.fit(cmp.Or(plan.Clients, scenario.Clients))
		rounds, problems := make([][]figures, len(plan.Servers)), make([]error, len(plan.Servers))
		for round := range plan.Rounds {
			for i, server := range plan.Servers {
				if problems[i] != nil {
					continue
				}
				plan.Progress.begin(fmt.Sprintf("%s on %s, round %d of %d", scenario.Name, server.Name, round+1, plan.Rounds))
				var measured figures
				measured, problems[i] = plan.runOnce(ctx, server, scenario, clients)
				if problems[i] == nil {
					rounds[i] = append(rounds[i], measured)
				}
			}
		}
		for i, server := range plan.Servers {
			result := Result{Scenario: scenario.Name, Server: server.Name, Clients: clients, Figures: summarise(rounds[i])}
			if problems[i] != nil {
				result.Problem = problems[i].Error()
			}
			results = append(results, result)
		}
		if ctx.Err() != nil {
			break
		}
	}
	return results
}

func (p Plan) runOnce(ctx context.Context, server Server, scenario Scenario, clients int) (figures, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, p.Timeout, fmt.Errorf("it was not done within %v; see -timeout", p.Timeout))
	defer cancel()
	l, err := newLoad(ctx, p, server, scenario, clients)
	if errors.Is(err, context.Canceled) {
		return nil, errInterrupted
	} else if err != nil {
		return nil, err
	}
	defer l.close()
	measured := scenario.run(l)
	if err := context.Cause(l.ctx); errors.Is(err, context.Canceled) {
		return nil, errInterrupted
	} else if err != nil {
		return nil, err
	}
	measured[refused], measured[dropped] = float64(l.refusals.Load()), float64(l.drops.Load())
	if l.server.pid == 0 {
		measured.withoutCost()
	}
	return measured, nil
}
