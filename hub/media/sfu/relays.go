package sfu

import (
	"switchboard/hub/media/sfu/internal/transport"
	"switchboard/internal/candidates"
	"switchboard/internal/turn"
)

// ForRelays is Switchboard's own wiring: it lets the TURN server in this process reach the media port.
func (s *Server) ForRelays() turn.Media {
	return struct {
		*transport.Port
		*candidates.Finder
	}{s.port, s.candidates}
}
