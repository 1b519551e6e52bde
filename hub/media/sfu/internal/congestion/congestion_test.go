package congestion_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pion/interceptor/pkg/twcc"

	"switchboard/hub/media/sfu/internal/congestion"
	. "switchboard/internal/testkit"
)

// network is what lies between the server and a viewer.
type network struct {
	rate          int // bits per second
	queue, bucket time.Duration
	delay, jitter time.Duration
	loss          float64
}

// call sends audio and one video of three layers over a network, under a controller.
type call struct {
	network
	random     *rand.Rand
	link       *congestion.Link
	controller congestion.Controller
	recorder   *twcc.Recorder
	claims     []congestion.Claim
	demand     congestion.Demand
	muted      bool

	now, busyUntil, lastArrival    time.Duration
	events                         map[time.Duration][]func()
	lowered, lostSounds, keyFrames int
}

const audioRate = 60_000

func newCall(seed uint64, n network) *call {
	return &call{
		network: n, random: rand.New(rand.NewPCG(seed, 0)), link: congestion.NewLink(time.Unix(0, 0)), recorder: twcc.NewRecorder(1),
		claims: []congestion.Claim{{Steps: []int{0, 60_000, 150_000, 500_000, 1_500_000}, Step: 4}}, events: map[time.Duration][]func(){},
	}
}

func (c *call) time() time.Time { return time.Unix(0, 0).Add(c.now) }

func (c *call) after(d time.Duration, event func()) {
	at := (c.now + d).Truncate(time.Millisecond) + time.Millisecond
	c.events[at] = append(c.events[at], event)
}

// send reports whether the queue had room.
func (c *call) send(size int) bool {
	number := c.link.Send(c.time(), size)
	c.demand.SentBytes += size
	done := max(c.busyUntil, c.now-c.bucket) + time.Duration(8*size)*time.Second/time.Duration(c.rate)
	if done-c.now > c.queue {
		return false
	}
	c.busyUntil = done
	arrival := max(c.lastArrival, max(done, c.now)+c.delay+time.Duration(c.random.Float64()*float64(c.jitter)))
	if c.lastArrival = arrival; c.random.Float64() >= c.loss {
		c.after(arrival-c.now, func() { c.recorder.Record(1, number, (arrival + time.Hour).Microseconds()) })
	}
	return true
}

func (c *call) takeFeedback(packet []byte) {
	report, _ := c.link.Feedback(c.time(), packet)
	if c.controller.Observe(c.time(), report) {
		c.controller.Lower(c.time(), report, c.link.Rate(c.time()))
		c.lowered++
		c.share()
	}
}

// layer is the spatial one, of which each change needs a key frame.
func (c *call) layer() int { return []int{-1, 0, 0, 1, 2}[c.claims[0].Step] }

func (c *call) share() {
	budget, _ := c.controller.Budget()
	before := c.layer()
	defer func() {
		if layer := c.layer(); layer != before && layer >= 0 {
			c.keyFrames++
			c.after(2*c.delay, func() {
				for range 8 << layer {
					c.send(1200)
				}
			})
		}
	}()
	c.demand.Bitrate = audioRate + congestion.Share(budget-audioRate, c.claims)
	c.demand.Unmet = c.claims[0].Step < len(c.claims[0].Steps)-1
}

func (c *call) run(d time.Duration) {
	for end := c.now + d; c.now < end; c.now += time.Millisecond {
		for _, event := range c.events[c.now] {
			event()
		}
		delete(c.events, c.now)
		ms := c.now.Milliseconds()
		if ms%20 == 0 && !c.muted && !c.send(audioRate/8/50) {
			c.lostSounds++
		}
		for bytes := c.claims[0].Steps[c.claims[0].Step] / 8 / 25; ms%40 == 7 && bytes > 0; bytes -= 1200 {
			c.send(min(bytes, 1200))
		}
		if _, limited := c.controller.Budget(); limited && ms%20 == 3 {
			padding := c.controller.Tick(c.time(), c.demand, true)
			for c.demand.SentBytes = 0; padding >= 320; padding -= 320 {
				c.send(320)
			}
			c.share()
		}
		if ms%100 == 0 {
			for _, feedback := range c.recorder.BuildFeedbackPacket() {
				if packet := Must(feedback.Marshal()); c.random.Float64() >= c.loss {
					c.after(c.delay, func() { c.takeFeedback(packet) })
				}
			}
		}
	}
}

const ms = time.Millisecond

func TestLinkThatIsOnlyFarOrLossyIsNotLimited(t *testing.T) {
	for seed := range uint64(20) {
		c := newCall(seed, network{rate: 20e6, queue: 200 * ms, delay: 5 * ms})
		c.run(5 * time.Second)
		c.delay, c.jitter, c.loss = 150*ms, 30*ms, 0.05 // The route changes too.
		c.run(time.Minute)
		if c.lowered > 0 {
			t.Errorf("case %d: the budget was lowered %d times", seed, c.lowered)
		}
	}
}

func TestShortOutageLowersNothing(t *testing.T) {
	c := newCall(1, network{rate: 20e6, queue: 200 * ms, delay: 20 * ms})
	for _, outage := range []time.Duration{50 * ms, 130 * ms, 400 * ms, 3 * time.Second} {
		c.run(3 * time.Second)
		c.loss = 1
		c.run(outage)
		c.loss = 0
	}
	if c.run(time.Second); c.lowered > 0 {
		t.Errorf("the budget was lowered %d times", c.lowered)
	}
}

func TestPausedVideoReturnsWithoutAudio(t *testing.T) {
	c := newCall(1, network{rate: 20e6, queue: 200 * ms, delay: 20 * ms})
	c.muted, c.claims = true, []congestion.Claim{{Steps: []int{0, 1_500_000}, Step: 1}}
	c.run(3 * time.Second)
	for _, rate := range []int{300_000, 20e6} {
		c.rate = rate
		if c.run(18 * time.Second); (c.claims[0].Step == 0) != (rate < 1e6) {
			t.Errorf("at %d bit/s the step is %d", rate, c.claims[0].Step)
		}
	}
}

func TestFeedbackCostsNoMoreThanWhatWasSent(t *testing.T) {
	now := time.Unix(0, 0)
	link := congestion.NewLink(now)
	for range 1000 {
		link.Send(now, 1000)
	}
	allLost := []byte("\x8f\xcd\x00\x05sendrssrc"[:12] + "\x00\x01\x10\x00\x00\x00\x00\x00\x10\x00\x00\x00")
	var got string
	for range 3 {
		report, err := link.Feedback(now, allLost)
		got += fmt.Sprint(report.Lost, " ", errors.Is(err, congestion.ErrExcessive), ", ")
	}
	HasText(t, got, "1000 false, 0 false, 0 true")
}

func TestVideoFollowsALinkDownAndUp(t *testing.T) {
	for name, n := range map[string]network{
		"a usual queue": {queue: 200 * ms, delay: 20 * ms}, "a bloated queue": {queue: 3 * time.Second, delay: 20 * ms},
		"a short queue": {queue: 60 * ms, delay: 20 * ms}, "a token bucket": {queue: 200 * ms, bucket: 400 * ms, delay: 20 * ms},
		"a far and lossy link": {queue: 300 * ms, delay: 100 * ms, jitter: 10 * ms, loss: 0.05},
	} {
		for seed := range uint64(6) {
			t.Run(fmt.Sprint(name, " ", seed), func(t *testing.T) {
				n.rate = 20e6
				c := newCall(seed, n)
				c.run(5*time.Second + time.Duration(seed)*13*ms)
				c.rate = 300_000
				c.run(2 * time.Second)
				if c.claims[0].Step > 2 {
					t.Error("it has not stepped down within 2 s")
				}
				c.run(8 * time.Second)
				c.lostSounds = 0
				shown := 0
				for range 50 + seed {
					if c.run(time.Second); c.claims[0].Step == 1 || c.claims[0].Step == 2 {
						shown++
					}
				}
				if allowed := int(20 * (200*ms - min(n.queue, 200*ms)) / (100 * ms)); c.lostSounds > allowed || shown < 45 || c.keyFrames > 3 {
					t.Errorf("%d sounds were lost, and the small video was shown for %d s, with %d key frames", c.lostSounds, shown, c.keyFrames)
				}
				c.rate = 20e6
				c.run(18 * time.Second)
				if c.claims[0].Step != 4 {
					t.Error("it has not returned within 18 s")
				}
			})
		}
	}
}

func TestBudgetIsSharedEvenlyAndScreensComeFirst(t *testing.T) {
	camera, screen := []int{0, 100, 300, 1000}, []int{0, 500}
	for budget, want := range map[int]string{50: "0 0 0", 300: "1 1 0", 600: "0 0 1", 900: "1 1 1", 1300: "2 2 1", 2200: "3 2 1", 9000: "3 3 1"} {
		claims := []congestion.Claim{{Steps: camera}, {Steps: camera}, {Steps: screen, Urgent: true}}
		congestion.Share(budget, claims)
		if got := fmt.Sprint(claims[0].Step, claims[1].Step, claims[2].Step); got != want {
			t.Errorf("a budget of %d gives %s, want %s", budget, got, want)
		}
	}
	for step, want := range []int{0, 1} { // Just enough keeps a step, but does not earn it.
		claims := []congestion.Claim{{Steps: screen, Step: step}}
		if congestion.Share(500, claims); claims[0].Step != want {
			t.Errorf("step %d becomes %d", step, claims[0].Step)
		}
	}
}

func FuzzFeedback(f *testing.F) {
	recorder := twcc.NewRecorder(1)
	for _, number := range []uint16{1, 2, 5, 6, 40, 41} {
		recorder.Record(1, number, int64(number)*int64(number)*300)
	}
	f.Add(Must(recorder.BuildFeedbackPacket()[0].Marshal()))
	f.Fuzz(func(t *testing.T, packet []byte) {
		now := time.Unix(0, 0)
		link := congestion.NewLink(now)
		for range 50 {
			link.Send(now, 1000)
		}
		first, _ := link.Feedback(now.Add(time.Second), packet)
		second, _ := link.Feedback(now.Add(time.Second), packet)
		if rate := link.Rate(now.Add(time.Second)); first.Received+first.Lost > 50 || second.Received > 0 || first.Queued < 0 || rate < 0 || rate > 50*8000*4 {
			t.Errorf("%+v, then %+v, and a rate of %d", first, second, rate)
		}
	})
}
