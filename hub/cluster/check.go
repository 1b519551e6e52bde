package cluster

import (
	"context"
	"strings"

	"github.com/nats-io/nats.go"
)

// CheckNATS connects once, unseen by the cluster's nodes.
func CheckNATS(config NATS) error {
	bus, err := nats.Connect(strings.Join(config.URLs, ","), config.credentials()...)
	if err == nil {
		bus.Close()
	}
	return err
}

// CheckRedis runs a script, as a node must be able to.
func CheckRedis(ctx context.Context, config Redis) error {
	client, err := newRedisClient(config)
	if err != nil {
		return err
	}
	defer client.Close() //nolint:errcheck // it has answered
	return client.Eval(ctx, "return 1", nil).Err()
}

// BusStatus is the state of the connection to NATS. Its URLs have no credentials.
type BusStatus struct {
	URLs      []string `json:"urls"`
	Connected bool     `json:"connected"`
	ServerURL string   `json:"serverurl,omitempty"`
	ServerID  string   `json:"serverid,omitempty"`
	Version   string   `json:"version,omitempty"`
}

func busStatus(bus *nats.Conn) BusStatus {
	server := bus.ConnectedUrl()
	if at := strings.LastIndex(server, "@"); at >= 0 {
		server = server[:strings.Index(server, "//")+len("//")] + server[at+1:]
	}
	return BusStatus{URLs: bus.Servers(), Connected: bus.IsConnected(), ServerURL: server, ServerID: bus.ConnectedServerId(), Version: bus.ConnectedServerVersion()}
}

// Bus returns false for a node without NATS.
func (c *Cluster) Bus() (BusStatus, bool) {
	if c.node.bus == nil {
		return BusStatus{}, false
	}
	return busStatus(c.node.bus), true
}
