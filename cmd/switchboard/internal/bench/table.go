package bench

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"text/tabwriter"
)

func label(figure string) string {
	switch figure {
	case cpuPerDelivery:
		return "CPU per delivery, µs"
	case cpuPerPacket:
		return "CPU per packet, µs"
	case memoryPerSubscriber:
		return "memory per subscriber, KiB"
	case cpuInAll:
		return "CPU, ms"
	case memoryPerSession:
		return "memory per session, KiB"
	case cpuPerLogin:
		return "CPU per login, µs"
	case untilDone:
		return "done after, ms"
	case medianDelay:
		return "median delay, ms"
	case tailDelay:
		return "p99 delay, ms"
	default:
		return figure
	}
}

// WriteTable sets the servers side by side, each with its ratio to the first.
func WriteTable(w io.Writer, results []Result, servers int) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "scenario\tclients\tfigure")
	for _, result := range results[:servers] {
		fmt.Fprint(table, "\t", result.Server)
	}
	for row := range slices.Chunk(results, servers) {
		for _, figure := range order {
			if !slices.ContainsFunc(row, func(r Result) bool { return r.shows(figure) }) {
				continue
			}
			fmt.Fprintf(table, "\n%s\t%d\t%s", row[0].Scenario, row[0].Clients, label(figure))
			for i, result := range row {
				fmt.Fprint(table, "\t", result.cell(figure))
				if first, own := row[0].Figures[figure], result.Figures[figure]; i > 0 && first > 0 && own > 0 {
					fmt.Fprintf(table, " (%.1fx)", own/first)
				}
			}
		}
	}
	fmt.Fprintln(table)
	for _, result := range results {
		if result.Problem != "" {
			fmt.Fprintf(table, "%s on %s has failed: %s\n", result.Scenario, result.Server, result.Problem)
		}
	}
	return table.Flush()
}

// shows leaves out the rarer faults unless they have happened.
func (r Result) shows(figure string) bool {
	value, measured := r.Figures[figure]
	return measured && (value > 0 || (figure != refused && figure != dropped))
}

func (r Result) cell(figure string) string {
	switch value, measured := r.Figures[figure]; {
	case !measured:
		return "-"
	case value >= 100:
		return strconv.FormatFloat(value, 'f', 0, 64)
	default:
		return strconv.FormatFloat(value, 'g', 3, 64)
	}
}
