package cluster

import (
	"context"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	soloMessage = "ANOTHER NODE IS ON THIS NATS SERVER, BUT THE TWO ARE NO CLUSTER: their clients cannot reach each other"
	soloCure    = "give all nodes the same [redis] url, or unrelated servers different [cluster] names"
)

// Watcher is what WatchAlone has started.
type Watcher struct {
	bus        *nats.Conn
	cancel     context.CancelFunc
	announcing sync.WaitGroup
}

// Close disconnects.
func (w *Watcher) Close() {
	w.cancel()
	w.announcing.Wait()
	w.bus.Close()
}

// Bus is as for a Cluster.
func (w *Watcher) Bus() (BusStatus, bool) { return busStatus(w.bus), true }

// WatchAlone is for a node that has NATS but no Redis, and so runs alone. It
// logs an error if it hears another node, and lets that node hear it.
func WatchAlone(config Config) (*Watcher, error) {
	config = config.withDefaults()
	id, log := newID(), config.Log
	config.Log = nil // NATS is of no other use to this node, so its absence is no problem
	bus, err := connect(config.withDefaults(), id, func(bool) {})
	if err != nil {
		return nil, err
	}
	announcement := envelope{kind: packetAlone, from: id}.append(nil)
	reported := map[string]bool{}
	_, _ = bus.Subscribe(everyone(config.Name), func(message *nats.Msg) { // it fails only on a closed connection
		if e, _, ok := openEnvelope(message.Data); ok && e.from != id && !reported[e.from] {
			reported[e.from] = true
			log.Error(soloMessage, "node", e.from, "cure", soloCure)
			_ = bus.Publish(everyone(config.Name), announcement)
		}
	})
	ctx, cancel := context.WithCancel(context.Background())
	w := &Watcher{bus: bus, cancel: cancel}
	w.announcing.Go(func() {
		for ok := true; ok; ok = sleep(ctx, 5*time.Second) {
			_ = bus.Publish(everyone(config.Name), announcement)
		}
	})
	return w, nil
}
