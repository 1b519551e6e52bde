package track

import (
	"slices"
	"time"
)

const (
	// A missing packet is asked for during this time.
	repairLimit = time.Second
	// A longer gap is not repaired. The stream goes on at the next key frame.
	maxGap = 512

	firstRoundTrip, leastRoundTrip, mostRoundTrip = 100 * time.Millisecond, 15 * time.Millisecond, 500 * time.Millisecond
)

// gaps are a layer's missing packets, in order.
type gaps struct {
	missing   []gap
	repaired  time.Time
	roundTrip time.Duration // It is the time from a request to its repair.
}

type gap struct {
	sequence     int64
	found, asked time.Time
	requests     int
}

func (g *gaps) add(from, to int64, now time.Time) {
	if to-from > maxGap {
		g.missing = g.missing[:0]
		return
	}
	if excess := len(g.missing) + int(to-from) - maxGap; excess > 0 {
		g.missing = slices.Delete(g.missing, 0, excess)
	}
	for sequence := from; sequence < to; sequence++ {
		g.missing = append(g.missing, gap{sequence: sequence, found: now})
	}
}

// fill reports whether the packet was missing.
func (g *gaps) fill(sequence int64, resent bool, now time.Time) bool {
	i, found := slices.BinarySearchFunc(g.missing, sequence, func(m gap, s int64) int { return int(m.sequence - s) })
	if !found {
		return false
	}
	// After several requests, nobody can tell which was answered. The pause may have been too short, as in Karn's rule.
	switch m := g.missing[i]; {
	case resent && m.requests == 1:
		g.roundTrip += (now.Sub(m.asked) - g.roundTrip) / 4
	case resent && m.requests > 1:
		g.roundTrip = min(g.roundTrip+g.roundTrip/8, mostRoundTrip)
	}
	g.missing, g.repaired = slices.Delete(g.missing, i, i+1), now
	return true
}

// repairTime is 0 if nothing has needed a repair lately.
func (g *gaps) repairTime(now time.Time) time.Duration {
	if now.Sub(g.repaired) > 5*time.Second {
		return 0
	}
	return g.roundTrip
}

// due appends the sequence numbers to ask for now.
func (g *gaps) due(list []uint16, now time.Time) []uint16 {
	g.missing = slices.DeleteFunc(g.missing, func(m gap) bool { return now.Sub(m.found) > repairLimit })
	pause := max(leastRoundTrip, g.roundTrip+g.roundTrip/4)
	for i := range g.missing {
		if m := &g.missing[i]; m.requests == 0 || now.Sub(m.asked) >= pause {
			m.asked = now
			m.requests++
			list = append(list, uint16(m.sequence))
		}
	}
	return list
}
