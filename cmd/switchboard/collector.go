package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const leastHeadroom = 16 << 20

// tuneCollector sets, after each garbage collection, how much may be allocated before the next.
// Go's rule, as much again as is alive, collects a small busy server a hundred times a second, and
// doubles the memory of full outboxes, which cost nothing to scan. GOGC switches this off.
func tuneCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}, {Name: "/gc/scan/total:bytes"}}
	metrics.Read(samples)
	debug.SetGCPercent(headroomPercent(samples[0].Value.Uint64()+samples[1].Value.Uint64(), samples[2].Value.Uint64()))
	runtime.AddCleanup(new(*int), func(struct{}) { tuneCollector() }, struct{}{})
}

func headroomPercent(alive, scanned uint64) int {
	const smallestHeap = 4 << 20 // Go collects no heap below this times the percentage
	return int(100 * max(leastHeadroom, scanned/2, alive/5) / max(alive, smallestHeap))
}
