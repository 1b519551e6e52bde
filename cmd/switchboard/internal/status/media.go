package status

func (c collector) collectSFU(metric func(name, help string, labels ...string) series) {
	s := c.SFU.Status()
	metric("switchboard_media_streams", "Streams at the built-in media server.")(s.Streams)
	metric("switchboard_media_subscribers", "Their subscribers.")(s.Subscribers)
	metric("switchboard_media_tcp_connections", "Streams and subscribers that use TCP.")(s.OverTCP)
	metric("switchboard_media_limited_viewers", "Viewers whose link has been congested lately.")(s.LimitedViewers)
	metric("switchboard_media_paused_viewers", "Viewers whose link has no room for some video.")(s.PausedViewers)
	packets, bytes := metric("switchboard_media_packets_total", "Packets at the media port.", "direction"), metric("switchboard_media_bytes_total", "Their bytes.", "direction")
	lost, repaired := metric("switchboard_media_lost_total", "Packets that were lost on the way.", "direction"), metric("switchboard_media_repairs_total", "Lost packets that were sent again.", "direction")
	packets(int(s.PacketsIn), "incoming")
	packets(int(s.PacketsOut), "outgoing")
	bytes(int(s.BytesIn), "incoming")
	bytes(int(s.BytesOut), "outgoing")
	lost(int(s.Missed), "incoming")
	lost(int(s.LostToViewers), "outgoing")
	repaired(int(s.Repaired), "incoming")
	repaired(int(s.Resent), "outgoing")
	metric("switchboard_media_key_frame_requests_total", "Requests to publishers for a key frame.")(int(s.KeyFrameRequests))
	metric("switchboard_media_connections_total", "Media connections that have finished their handshake.")(int(s.Connected))
	dropped, ended := metric("switchboard_media_dropped_total", "Packets and messages that were not served.", "reason"), metric("switchboard_media_ended_total", "Media connections that have ended.", "reason")
	for reason, count := range s.Dropped {
		dropped(int(count), reason)
	}
	for reason, count := range s.Ended {
		ended(int(count), reason)
	}
}

// MediaSample is the built-in media server's part of a Sample.
type MediaSample struct {
	Streams     int `json:"streams"`
	Subscribers int `json:"subscribers"`
	Limited     int `json:"limited"`
	Paused      int `json:"paused"`
	// These are per second: megabits, and packets on both legs.
	MegabitsIn  float64 `json:"megabits_in"`
	MegabitsOut float64 `json:"megabits_out"`
	Lost        float64 `json:"lost"`
	Repaired    float64 `json:"repaired"`
}

func (s *Server) sampleSFU(now *totals, last totals) *MediaSample {
	state, seconds := s.SFU.Status(), now.at.Sub(last.at).Seconds()
	now.lost, now.repaired = state.Missed+state.LostToViewers, state.Repaired+state.Resent
	return &MediaSample{
		Streams: state.Streams, Subscribers: state.Subscribers, Limited: state.LimitedViewers, Paused: state.PausedViewers,
		MegabitsIn: float64(state.BitrateIn) / 1e6, MegabitsOut: float64(state.BitrateOut) / 1e6,
		Lost: float64(now.lost-last.lost) / seconds, Repaired: float64(now.repaired-last.repaired) / seconds,
	}
}
