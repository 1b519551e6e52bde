package main

import (
	"cmp"

	"switchboard/cmd/switchboard/internal/status"
	"switchboard/config"
	"switchboard/internal/gate"
)

// fileShares divide the limit on open files, so that no kind of client can use up what the others need.
type fileShares struct {
	connections int
	// An allocation can take a connection, and a socket beside it.
	allocations int
}

func shareFiles(settings *config.Config) fileShares {
	const waitingAtMediaPort = 1024
	files := int(min(status.FileLimit(), 1<<30))
	rest := files - files/20 // Databases and backends need some.
	if settings.Media.Builtin != nil {
		rest -= min(waitingAtMediaPort, files/4)
	}
	allocations := files / 4
	if relays := settings.TURNServer; relays != nil && relays.HasSockets() {
		rest -= min(allocations, int(relays.LastPort-relays.FirstPort)+1)
	}
	return fileShares{cmp.Or(settings.Connections.Total, min(gate.DefaultConnections, rest)), allocations}
}
