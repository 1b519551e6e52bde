package bench

import (
	"maps"
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// The names of the figures, in the order of the table.
const (
	cpuPerDelivery      = "cpu_us_per_delivery"
	cpuPerLogin         = "cpu_us_per_login"
	cpuPerPacket        = "cpu_us_per_packet"
	cpuInAll            = "cpu_ms"
	memoryPerSession    = "memory_kib_per_session"
	memoryPerSubscriber = "memory_kib_per_subscriber"
	untilDone           = "done_after_ms"
	medianDelay         = "p50_ms"
	tailDelay           = "p99_ms"
	lost                = "lost"
	refused             = "refused"
	dropped             = "disconnected"
)

var (
	faults = []string{lost, refused, dropped}
	order  = append([]string{cpuPerDelivery, cpuPerPacket, cpuInAll, memoryPerSession, memoryPerSubscriber, cpuPerLogin, untilDone, medianDelay, tailDelay}, faults...)
)

type figures map[string]float64

func isCost(name string) bool {
	return strings.HasPrefix(name, "cpu_") || strings.HasPrefix(name, "memory_")
}

func (f figures) withoutCost() {
	maps.DeleteFunc(f, func(name string, _ float64) bool { return isCost(name) })
}

// summarise adds up the faults, since a median would hide one bad round.
func summarise(rounds []figures) figures {
	values, summary := map[string][]float64{}, figures{}
	for _, round := range rounds {
		for name, value := range round {
			values[name] = append(values[name], value)
			summary[name] += value
		}
	}
	for name, all := range values {
		slices.Sort(all)
		if !slices.Contains(faults, name) {
			summary[name] = math.Round((all[(len(all)-1)/2]+all[len(all)/2])/2*1000) / 1000
		}
	}
	return summary
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

func microsecondsEach(d time.Duration, count int64) float64 {
	return d.Seconds() * 1e6 / float64(max(count, 1))
}

const bucketsPerDoubling = 16

// histogram counts delays to within 5 %, in fixed memory.
type histogram [32 * bucketsPerDoubling]atomic.Int64

func (h *histogram) add(delay time.Duration) {
	bucket := int(math.Log2(float64(max(delay.Microseconds(), 1))) * bucketsPerDoubling)
	h[min(bucket, len(h)-1)].Add(1)
}

// quantile is in milliseconds.
func (h *histogram) quantile(share float64) float64 {
	var all, seen int64
	for i := range h {
		all += h[i].Load()
	}
	for i := range h {
		seen += h[i].Load()
		if seen > 0 && float64(seen) >= share*float64(all) {
			return math.Exp2(float64(i+1)/bucketsPerDoubling) / 1000
		}
	}
	return 0
}
