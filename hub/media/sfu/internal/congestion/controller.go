package congestion

import (
	"math"
	"time"
)

const (
	// A rising queue is congestion once it is this long. A probe ends sooner, since it is our own doing.
	queueLimit, probeQueueLimit = 100 * time.Millisecond, 40 * time.Millisecond
	// Loss up to this share is put down to the link, and repaired.
	usualLoss = 0.1
	// The budget is this share of what a congested link has carried, so that its queue drains.
	headroom = 0.8
	// A queue of this length delays the audio badly, so it gets more room to drain.
	longQueue, drainingHeadroom = 500 * time.Millisecond, 0.5

	// A burst of our own, such as a key frame, excuses a queue of up to this length for this long.
	longestBurst, burstMemory = 500 * time.Millisecond, time.Second
	// Congestion goes on while there is no longer pause than this between its signs. If it lasts, the budget is too high.
	episodePause, longEpisode = 1500 * time.Millisecond, 1500 * time.Millisecond

	// The quiet time before a probe doubles with each that fails.
	firstQuiet, longestQuiet = 2 * time.Second, 8 * time.Second
	// A probe's rate grows by this factor each second, and the budget follows at a safe distance.
	probeGrowth, provenShare, failedShare = 1.7, 0.55, 0.65
	leastProbe                            = 100_000
	// A probe stands still without feedback.
	feedbackTimeout              = 500 * time.Millisecond
	solicitInterval, solicitSize = 200 * time.Millisecond, 400
	// The budget is forgotten when it has held nothing back for this long.
	forgetAfter = 20 * time.Second
)

// Controller keeps one viewer's budget. It lowers it at congestion. To raise it, it has padding sent at
// a growing rate: a failed try then costs no key frame, which all viewers would get, and hardly any delay.
// It is not safe for concurrent use.
type Controller struct {
	limited bool
	budget  float64
	lowered time.Time
	episode time.Time // The latest congestion began then.
	ceiling float64   // The budget stays below this while that lasts.
	quiet   time.Duration
	needed  time.Time // The budget last held something back then.

	probe     float64 // It is the rate that is being tried, or 0.
	owed      float64 // So many bytes are still to be sent to reach it.
	ticked    time.Time
	heard     time.Time
	solicited time.Time

	backlog float64       // So many bytes would be queued if the link carried what it did.
	burst   time.Duration // It is the longest such queue lately.
	burstAt time.Time

	recent, lasting, background lossRate
}

// lossRate counts packets, of which the older fade.
type lossRate struct{ lost, all float64 }

func (r *lossRate) add(report Report, elapsed, memory time.Duration) {
	kept := math.Exp(-float64(elapsed) / float64(memory))
	r.lost, r.all = r.lost*kept+float64(report.Lost), r.all*kept+float64(report.Lost+report.Received)
}

// exceeds allows for chance, which is large among few packets.
func (r lossRate) exceeds(share float64) bool {
	return r.lost > share*r.all+2*math.Sqrt(share*r.all)+2
}

// Budget returns the bits per second that the viewer may get, if there is a limit.
func (c *Controller) Budget() (bitrate int, limited bool) { return int(c.budget), c.limited }

// Observe reports whether a link is congested. The caller must then call Lower.
func (c *Controller) Observe(now time.Time, report Report) bool {
	elapsed := now.Sub(c.heard)
	c.heard = now
	if report.Outage {
		return false
	}
	c.recent.add(report, elapsed, 300*time.Millisecond)
	c.lasting.add(report, elapsed, 2*time.Second)
	tolerated, queue, rising := usualLoss, queueLimit, report.Rising
	if c.probe > 0 {
		tolerated, queue = min(usualLoss, 0.01+1.5*c.background.lost/max(1, c.background.all)), probeQueueLimit
		rising = rising || report.Grown
	} else if report.Sent.After(c.lowered) {
		c.background.add(report, elapsed, 5*time.Second)
	}
	return (rising && report.Queued > queue+c.burst) || (report.Lost > 0 && (c.recent.exceeds(tolerated) || c.lasting.exceeds(tolerated)))
}

// Lower takes the bits per second that arrive over all of the viewer's links.
func (c *Controller) Lower(now time.Time, report Report, arriving int) {
	carried := headroom * float64(arriving)
	if report.Queued > longQueue {
		carried = drainingHeadroom * float64(arriving)
	}
	switch {
	case !c.limited:
		c.episode, c.ceiling, c.quiet = now, math.Inf(1), firstQuiet
	case c.probe > 0:
		c.episode, c.ceiling, c.quiet = now, failedShare*c.probe, min(2*c.quiet, longestQuiet)
	case now.Sub(c.lowered) > episodePause:
		c.episode, c.ceiling = now, c.budget
	case now.Sub(c.episode) > longEpisode:
		c.episode, c.ceiling = now, 0.85*c.budget
	}
	c.budget = min(carried, c.ceiling) // The latest measure is the best, since the link has been full for longest.
	c.limited, c.lowered, c.needed, c.probe = true, now, now, 0
	c.recent, c.lasting, c.background = lossRate{}, lossRate{}, lossRate{}
}

// Demand is what the viewer gets and wants.
type Demand struct {
	// SentBytes have gone to the viewer since the last tick, and Bitrate is what its share of the streams takes.
	SentBytes, Bitrate int
	// Unmet is set if the budget holds something back.
	Unmet bool
}

// Tick is called often while there is a budget. It returns the bytes of padding to send now.
func (c *Controller) Tick(now time.Time, demand Demand, hasFeedback bool) (padding int) {
	elapsed := min(now.Sub(c.ticked), 100*time.Millisecond).Seconds()
	c.ticked = now
	c.followBursts(now, elapsed, demand.SentBytes)
	switch {
	case !demand.Unmet:
		c.probe, c.limited = 0, now.Sub(c.needed) < forgetAfter
		if !c.limited {
			*c = Controller{}
		}
		return 0
	case c.probe == 0 && now.Sub(c.lowered) >= c.quiet:
		c.probe, c.owed = max(c.budget, float64(demand.Bitrate), leastProbe), 0
	}
	c.needed = now
	if c.probe == 0 {
		return 0
	} else if hasFeedback && now.Sub(c.heard) > feedbackTimeout {
		return c.solicitFeedback(now)
	}
	c.probe *= math.Pow(probeGrowth, elapsed)
	c.budget = max(c.budget, provenShare*c.probe)
	bytesPerSecond := c.probe / 8
	c.owed = min(max(c.owed+bytesPerSecond*elapsed-float64(demand.SentBytes), -bytesPerSecond/5), bytesPerSecond/20)
	return max(0, int(c.owed))
}

// solicitFeedback sends a packet now and then, since a viewer that gets nothing sends no feedback either.
func (c *Controller) solicitFeedback(now time.Time) (padding int) {
	if now.Sub(c.solicited) < solicitInterval {
		return 0
	}
	c.solicited = now
	return solicitSize
}

func (c *Controller) followBursts(now time.Time, elapsed float64, sentBytes int) {
	capacity := max(c.budget/headroom, c.probe, leastProbe) / 8
	c.backlog = min(max(c.backlog+float64(sentBytes)-capacity*elapsed, 0), capacity*longestBurst.Seconds())
	if queue := time.Duration(c.backlog / capacity * float64(time.Second)); queue > c.burst || now.Sub(c.burstAt) > burstMemory {
		c.burst, c.burstAt = queue, now
	}
}
