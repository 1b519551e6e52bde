package main

import (
	"time"

	"github.com/redis/go-redis/v9/logging"

	"switchboard/config"
	"switchboard/hub/cluster"
	"switchboard/internal/mesh"
)

// bus is a cluster, or a single node's watch for others.
type bus interface {
	Bus() (cluster.BusStatus, bool)
	Close()
}

func (n *node) joinCluster() (link mesh.Cluster, err error) {
	wanted := n.settings.Cluster
	options := cluster.Config{
		Name: wanted.Name, NATS: cluster.NATS(wanted.NATS), Redis: cluster.Redis(wanted.Redis), Lease: wanted.Lease,
		Retention: max(2*time.Minute, n.settings.Limits.ResumeWindow+time.Minute), Log: n.log.Logger,
	}
	switch {
	case wanted.Redis.URL != "":
		logging.Disable() // go-redis would repeat, unstructured, what the cluster logs
		n.cluster, err = cluster.New(options)
		if err == nil {
			link, n.bus = n.cluster.Link(), n.cluster
		}
	case len(wanted.NATS.URLs) > 0:
		n.log.Info("running as one node: a cluster needs [redis] url besides NATS")
		n.bus, err = cluster.WatchAlone(options)
	}
	if err != nil {
		return nil, clusterProblem(wanted, err)
	}
	return link, nil
}

func clusterProblem(settings config.Cluster, err error) error {
	return &config.Problem{Where: settings.Where, What: err.Error(), Cure: "see docs/cluster.md for the forms that it can take"}
}

func (n *node) busStatus() (cluster.BusStatus, bool) {
	if n.bus == nil {
		return cluster.BusStatus{}, false
	}
	return n.bus.Bus()
}

func (n *node) hasOtherNodes() bool {
	return n.settings.Cluster.Redis.URL != "" && len(n.settings.Cluster.NATS.URLs) > 0
}
