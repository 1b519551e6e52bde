// Package congestion finds out what a viewer's downlink carries, and shares that among the streams that they watch.
package congestion

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"
)

const (
	// So many of the latest packets are remembered for their feedback.
	history = 1024
	// The delay without a queue is the least of this period and the one before, so a new route or a drifting clock heals.
	basePeriod = 5 * time.Second
	// The delay's rise is measured over such periods.
	trendPeriod, smallRise, largeRise = 150 * time.Millisecond, 5 * time.Millisecond, 20 * time.Millisecond
	// The received rate is measured over so many buckets.
	rateBucket, rateBuckets = 50 * time.Millisecond, 5
	// The received rate counts for this long after its feedback.
	rateLifetime = 500 * time.Millisecond
	// A few bytes of feedback can name thousands of packets, so each packet that is sent pays for some.
	statusesPerPacket, maxStatuses = 8, 16 * history
	// One run of lost packets before others that have not queued is an outage, as of Wi-Fi, unless it recurs within this time.
	outagePause, leastOutage = 2 * time.Second, 4
)

// Report is what one feedback packet says of a link.
type Report struct {
	Received, Lost int
	// Queued is the least time that the received packets have spent in queues.
	Queued time.Duration
	// Rising is set if that keeps growing, and Grown if it has grown lately.
	Rising, Grown bool
	// Outage is set if the loss says nothing of what the link can carry.
	Outage bool
	// Sent is when the latest of the packets was sent.
	Sent time.Time
}

type sentPacket struct {
	at     uint32 // It counts microseconds from the epoch, and wraps.
	size   uint16 // It is 0 once the packet has been reported as received.
	number uint16
	lost   bool // It has been reported as lost.
}

type sample struct{ at, delay time.Duration }

// Link follows the packets of one connection by transport-wide feedback. It is not safe for concurrent use.
type Link struct {
	epoch    time.Time
	sent     [history]sentPacket
	next     uint16
	credit   int // Feedback may still have so many statuses.
	forgiven time.Duration

	reference   int64 // It is the client's clock, in units of 64 ms, without wrapping.
	base        [2]time.Duration
	baseSince   time.Duration
	samples     []sample
	buckets     [rateBuckets + 1]int
	newest      int64 // It is the number of the bucket that is filling.
	lastArrival time.Time
}

// NewLink returns one on which nothing has been sent.
func NewLink(now time.Time) *Link { return &Link{epoch: now, credit: history, forgiven: -outagePause} }

// Send returns the number for a packet.
func (l *Link) Send(now time.Time, size int) uint16 {
	l.next++
	l.sent[l.next%history] = sentPacket{uint32(now.Sub(l.epoch) / time.Microsecond), uint16(size), l.next, false}
	l.credit = min(l.credit+statusesPerPacket, maxStatuses)
	return l.next
}

// Rate returns the bits per second that have arrived lately.
func (l *Link) Rate(now time.Time) int {
	if now.Sub(l.lastArrival) > rateLifetime {
		return 0
	}
	bytes := 0
	for age := range int64(rateBuckets) {
		bytes += *l.bucket(l.newest - 1 - age)
	}
	return bytes * 8 * int(time.Second/rateBucket) / rateBuckets
}

func (l *Link) bucket(number int64) *int { return &l.buckets[uint64(number)%uint64(len(l.buckets))] }

func (l *Link) countArrival(at time.Duration, size int) {
	number := int64(at/rateBucket) + 1<<32 // The client's clock may be negative.
	for stale := max(l.newest+1, number-rateBuckets); stale <= number; stale++ {
		*l.bucket(stale) = 0
	}
	l.newest = max(l.newest, number)
	if number >= l.newest-rateBuckets {
		*l.bucket(number) += size
	}
}

// The errors of Feedback.
var (
	ErrMalformed = errors.New("the feedback is malformed")
	ErrExcessive = errors.New("the feedback names far more packets than were sent")
)

// Feedback takes a packet of draft-holmer-rmcat-transport-wide-cc-extensions-01.
// It is read here because pion's parser allocates for each status, of which a few bytes can name 65,535.
func (l *Link) Feedback(now time.Time, packet []byte) (report Report, _ error) {
	const fixedSize = 20
	if len(packet) < fixedSize {
		return report, ErrMalformed
	}
	number, count := binary.BigEndian.Uint16(packet[12:]), int(binary.BigEndian.Uint16(packet[14:]))
	statuses, deltas, ok := splitChunks(packet[fixedSize:], count)
	if !ok {
		return report, ErrMalformed
	} else if count > l.credit {
		return report, ErrExcessive
	}
	l.credit -= count
	l.reference += int64(int32((binary.BigEndian.Uint32(packet[16:])>>8-uint32(l.reference))<<8) >> 8)
	arrival, elapsed, least := time.Duration(l.reference)*64*time.Millisecond, now.Sub(l.epoch), time.Duration(1<<62)
	lostRuns, inRun := 0, false
	for ; count > 0; count, number = count-1, number+1 {
		size := statuses.next()
		if size > 2 || size > len(deltas) {
			return Report{}, ErrMalformed
		}
		arrival, deltas = arrival+readDelta(deltas[:size]), deltas[size:]
		p := &l.sent[number%history]
		if p.number != number || p.size == 0 || (size == 0 && p.lost) {
			continue
		}
		age := time.Duration(uint32(elapsed/time.Microsecond)-p.at) * time.Microsecond
		if size == 0 && !inRun {
			lostRuns++
		}
		report.Sent, inRun, p.lost = now.Add(-age), size == 0, size == 0
		if p.lost {
			report.Lost++
			continue
		}
		report.Received++
		least = min(least, arrival-(elapsed-age))
		l.countArrival(arrival, int(p.size))
		p.size = 0
	}
	if report.Received > 0 {
		l.lastArrival = now
		report.Rising, report.Grown = l.trend(sample{elapsed, least})
		report.Queued = l.queued(elapsed, least)
		report.Outage = lostRuns == 1 && l.forgives(report, elapsed)
	}
	return report, nil
}

func (l *Link) forgives(report Report, now time.Duration) bool {
	if report.Lost < leastOutage || report.Queued > probeQueueLimit || now-l.forgiven < outagePause {
		return false
	}
	l.forgiven = now
	return true
}

func readDelta(field []byte) time.Duration {
	const unit = 250 * time.Microsecond
	switch len(field) {
	case 1:
		return time.Duration(field[0]) * unit
	case 2:
		return time.Duration(int16(binary.BigEndian.Uint16(field))) * unit
	}
	return 0
}

// queued takes a delay that includes the unknown difference between the two clocks.
func (l *Link) queued(now, delay time.Duration) time.Duration {
	switch {
	case len(l.samples) == 0:
		l.base, l.baseSince = [2]time.Duration{delay, delay}, now
	case now-l.baseSince > basePeriod:
		l.base, l.baseSince = [2]time.Duration{delay, l.base[0]}, now
	default:
		l.base[0] = min(l.base[0], delay)
	}
	if n := len(l.samples); n == 0 || now-l.samples[n-1].at >= trendPeriod/4 {
		l.samples = append(slices.Delete(l.samples, 0, max(0, n-15)), sample{now, delay})
	}
	return delay - min(l.base[0], l.base[1])
}

// trend needs two like rises in a row, since a new route raises the delay only once. Small ones may be jitter, so they need a third.
func (l *Link) trend(latest sample) (rising, grown bool) {
	var rises [3]time.Duration
	for i := range rises {
		before, found := l.sampleBefore(latest.at - trendPeriod)
		if !found {
			break
		}
		rises[i], latest = latest.delay-before.delay, before
	}
	least, most := min(rises[0], rises[1]), max(rises[0], rises[1])
	return least > max(smallRise, most/4) && (least > largeRise || (rises[2] > smallRise && rises[2] < 4*most)), rises[0] > 2*smallRise
}

func (l *Link) sampleBefore(at time.Duration) (sample, bool) {
	for _, s := range slices.Backward(l.samples) {
		if s.at <= at {
			return s, true
		}
	}
	return sample{}, false
}

// chunks yields packet statuses. Each is the size of the packet's delta, and 0 for one that is lost.
type chunks struct {
	rest    []byte
	current uint16
	left    int
}

func statusesIn(chunk uint16) int {
	switch chunk >> 14 {
	case 2:
		return 14
	case 3:
		return 7
	}
	return int(chunk & 0x1fff)
}

func splitChunks(body []byte, count int) (_ chunks, deltas []byte, ok bool) {
	for deltas = body; count > 0; deltas = deltas[2:] {
		if len(deltas) < 2 {
			return chunks{}, nil, false
		}
		count -= statusesIn(binary.BigEndian.Uint16(deltas))
	}
	return chunks{rest: body}, deltas, true
}

func (c *chunks) next() int {
	for c.left == 0 {
		c.current, c.rest = binary.BigEndian.Uint16(c.rest), c.rest[2:]
		c.left = statusesIn(c.current)
	}
	c.left--
	switch c.current >> 14 {
	case 2:
		return int(c.current >> c.left & 1)
	case 3:
		return int(c.current >> (2 * c.left) & 3)
	}
	return int(c.current >> 13 & 3)
}
