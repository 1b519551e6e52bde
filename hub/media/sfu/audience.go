package sfu

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/hub/media/sfu/internal/track"
	"switchboard/hub/media/sfu/internal/transport"
	"switchboard/internal/panics"
)

const (
	// Up to this many subscribers are served by one goroutine. Waking another costs as much as a few of them.
	groupSize      = 128
	maxWaitingJobs = 512 // of a worker
)

// audience is a stream's subscribers, in groups. The goroutine that reads a packet serves the first group, and
// a worker each of the others. A subscriber stays in its group, so its packets keep their order.
// Changes need publisher.mu, and reading needs no lock.
type audience struct {
	groups      []atomic.Pointer[[]*subscriber]
	firstWorker int
}

func (a *audience) init(workers int) {
	a.groups, a.firstWorker = make([]atomic.Pointer[[]*subscriber], workers), rand.IntN(workers) //nolint:gosec // It only spreads the load.
}

func (a *audience) group(i int) []*subscriber {
	if members := a.groups[i].Load(); members != nil {
		return *members
	}
	return nil
}

func (a *audience) all(yield func(*subscriber) bool) {
	for i := range a.groups {
		for _, s := range a.group(i) {
			if !yield(s) {
				return
			}
		}
	}
}

// add takes the first group that has room, or else the smallest.
func (a *audience) add(s *subscriber) {
	chosen := 0
	for i := range a.groups {
		if len(a.group(chosen)) >= groupSize && len(a.group(i)) < len(a.group(chosen)) {
			chosen = i
		}
	}
	a.groups[chosen].Store(with(a.group(chosen), s))
}

func (a *audience) remove(s *subscriber) {
	for i := range a.groups {
		if slices.Contains(a.group(i), s) {
			a.groups[i].Store(without(a.group(i), s))
		}
	}
}

func (a *audience) clear() []*subscriber {
	all := slices.Collect(a.all)
	for i := range a.groups {
		a.groups[i].Store(nil)
	}
	return all
}

func (p *publisher) forward(b *transport.Batch, k kind, in *incoming, packet *track.Packet) {
	a, workers := &p.audience, p.server.workers
	for i := 1; i < len(a.groups); i++ {
		if members := a.group(i); len(members) > 0 {
			workers[(a.firstWorker+i)%len(workers)].post(members, k, in, packet)
		}
	}
	for _, s := range a.group(0) {
		s.forward(b, k, in, packet)
	}
}

// job is a copy of a packet, for one group.
type job struct {
	members []*subscriber
	kind    kind
	in      *incoming
	packet  track.Packet
	payload [transport.MaxPacket]byte
}

// worker serves groups of large audiences.
type worker struct {
	server  *Server
	waiting chan *job
	spare   sync.Pool
}

func newWorker(s *Server) *worker {
	return &worker{server: s, waiting: make(chan *job, maxWaitingJobs), spare: sync.Pool{New: func() any { return new(job) }}}
}

func (w *worker) post(members []*subscriber, k kind, in *incoming, packet *track.Packet) {
	j := w.spare.Get().(*job)
	j.members, j.kind, j.in = members, k, in
	j.packet.CopyFrom(packet, j.payload[:0])
	select {
	case w.waiting <- j:
	default: // The viewers see a gap, and ask for the packet.
		w.server.stats.Drop(stats.Overload)
	}
}

func (w *worker) run(ctx context.Context) {
	for {
		select {
		case j := <-w.waiting:
			w.serve(j)
		case <-ctx.Done():
			return
		}
	}
}

func (w *worker) serve(j *job) {
	defer panics.Recover(w.server.log, "forwarding a packet", nil)
	b := w.server.port.Batch()
	for _, s := range j.members {
		s.forward(b, j.kind, j.in, &j.packet)
	}
	w.server.port.Flush(b)
	j.members, j.in = nil, nil
	w.spare.Put(j)
}
