package status

import (
	"net/http"

	"switchboard/hub/cluster"
	"switchboard/hub/media/janus"
	"switchboard/ocs"
)

type object = map[string]any

// serveStats and serveServerInfo answer as nextcloud-spreed-signaling does.
func (s *Server) serveStats(w http.ResponseWriter, _ *http.Request) {
	census := s.Hub.Census()
	stats := object{"rooms": sum(census.Rooms), "sessions": sum(census.Sessions)}
	if s.Media != nil {
		state, publishers, clients := janus.Status{Since: s.started}, 0, 0
		if s.Janus != nil {
			state = s.Janus.Status()
		}
		for _, counts := range s.Media.Counts() {
			publishers, clients = publishers+counts.Publishers, clients+counts.Publishers+counts.Subscribers
		}
		mcu := object{"url": s.JanusURL, "connected": state.Problem == nil, "publishers": publishers, "clients": clients}
		stats["mcu"] = mcu
		if state.Problem == nil {
			mcu["uptime"] = state.Since
		}
	}
	ocs.WriteJSON(w, http.StatusOK, stats)
}

func sum[K comparable](counts map[K]int) (total int) {
	for _, count := range counts {
		total += count
	}
	return total
}

func (s *Server) serveServerInfo(w http.ResponseWriter, _ *http.Request) {
	bus, used := s.Bus()
	if !used {
		bus = cluster.BusStatus{URLs: []string{"nats://loopback"}, Connected: true, ServerURL: "nats://loopback"} // That server reports this URL when it has no NATS.
	}
	info := object{"version": s.Hub.Info().Version, "features": s.Hub.Info().Features, "nats": bus}
	if s.Janus != nil {
		info["sfu"] = object{"mode": "janus", "janus": s.describeJanus()}
	} else if s.SFU != nil {
		info["sfu"] = object{"mode": "builtin", "builtin": object{"candidates": s.SFU.Status().Candidates}}
	}
	if bridges := s.Hub.Census().Bridges; bridges != nil {
		info["dialout"] = bridges
	}
	ocs.WriteJSON(w, http.StatusOK, info)
}

func (s *Server) describeJanus() object {
	state := s.Janus.Status()
	if state.Problem != nil {
		return object{"url": s.JanusURL, "connected": false}
	}
	info, plugin := state.Info, state.Info.Plugins["janus.plugin.videoroom"]
	return object{
		"url": s.JanusURL, "connected": true, "name": info.Name, "version": info.VersionText, "author": info.Author,
		"datachannels": info.DataChannels, "fulltrickle": info.FullTrickle, "localip": info.LocalIP, "ipv6": info.IPv6,
		"videoroom": object{"name": plugin.Name, "version": plugin.VersionText, "author": plugin.Author},
	}
}
