package status

import (
	"context"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"switchboard/hub"
	"switchboard/internal/database"
	"switchboard/signaling"
)

// collector measures, at each scrape, what no part needs to keep count of.
type collector struct{ *Server }

// Describe names nothing, which tells the registry that the series vary.
func (collector) Describe(chan<- *prometheus.Desc) {}

// series sends one metric's values.
type series func(value int, labelValues ...string)

func (c collector) Collect(to chan<- prometheus.Metric) {
	metric := func(name, help string, labels ...string) series {
		description, kind := prometheus.NewDesc(name, help, labels, nil), prometheus.GaugeValue
		if strings.HasSuffix(name, "_total") {
			kind = prometheus.CounterValue
		}
		return func(value int, labelValues ...string) {
			if m, err := prometheus.NewConstMetric(description, kind, float64(value), labelValues...); err == nil {
				to <- m
			}
		}
	}
	c.collectHub(metric)
	if c.Media != nil {
		for kind, counts := range c.Media.Counts() {
			metric("signaling_mcu_publishers", "Streams that are published.", "type")(counts.Publishers, kind)
			metric("signaling_mcu_subscribers", "Streams that are watched.", "type")(counts.Subscribers, kind)
			metric("signaling_mcu_publishers_total", "Publishers so far.", "type")(counts.PublishersTotal, kind)
			metric("signaling_mcu_subscribers_total", "Subscribers so far.", "type")(counts.SubscribersTotal, kind)
		}
	}
	if c.SFU != nil {
		c.collectSFU(metric)
	}
	c.collectEntrance(metric)
	if c.Cluster != nil {
		metric("switchboard_cluster_peers", "Other nodes that this one knows.")(len(c.Cluster.Link().Peers()))
	}
	problems := c.problems(context.Background())
	for name, problem := range problems {
		up := 1
		if problem != nil {
			up = 0
		}
		metric("switchboard_service_up", "Whether Janus, the cluster's services and the database answer.", "service")(up, strings.ToLower(name))
	}
	if c.DB != nil && problems["Database"] == nil {
		var toProxies, toProviders int
		if c.DB.Read(context.Background(), func(q *database.Queries) error {
			toProxies, toProviders = database.Value[int](q, `SELECT count(*) FROM push_queue`), database.Value[int](q, `SELECT count(*) FROM proxy_queue`)
			return nil
		}) == nil {
			queued := metric("switchboard_push_queue", "Pushes that wait in the database.", "role")
			queued(toProxies, "server")
			queued(toProviders, "proxy")
		}
	}
}

func (c collector) collectHub(metric func(name, help string, labels ...string) series) {
	census, backends := c.Hub.Census(), c.Hub.Backends().Backends()
	metric("signaling_backend_current", "Configured backends.")(len(backends))
	for _, b := range backends {
		// So that a plot falls to zero, and does not end.
		census.Rooms[b.ID] += 0
		census.Sessions[hub.Group{Backend: b.ID, Kind: signaling.ClientUser}] += 0
		if b.SessionLimit > 0 {
			metric("signaling_backend_session_limit", "A backend's session limit.", "backend")(b.SessionLimit, b.ID)
		}
	}
	sessions, rooms := metric("signaling_hub_sessions", "Sessions on this node.", "backend", "clienttype"), metric("signaling_hub_rooms", "Rooms with a session on this node.", "backend")
	members := metric("signaling_room_sessions", "Sessions in a room.", "backend", "room", "clienttype")
	callers := metric("signaling_call_sessions", "Sessions in a room's call.", "backend", "room", "clienttype")
	for group, count := range census.Sessions {
		sessions(count, group.Backend, group.Kind)
	}
	for backend, count := range census.Rooms {
		rooms(count, backend)
	}
	for group, count := range census.Members {
		members(count, group.Backend, group.RoomID, group.Kind)
	}
	for group, count := range census.Callers {
		callers(count, group.Backend, group.RoomID, group.Kind)
	}
	metric("switchboard_detached_sessions", "Sessions that wait for a resume.")(census.Detached)
	metric("switchboard_outbox_bytes", "Memory of all outboxes.")(int(census.OutboxBytes))
	metric("switchboard_outbox_limit_bytes", "[limits] outboxes.")(c.Hub.Limits().AllOutboxesBytes)
	metric("switchboard_comet_connections", "Long-polling connections.")(c.Comet.Connections())
}
