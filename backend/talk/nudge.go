package talk

import (
	"time"

	"switchboard/internal/database"
	"switchboard/signaling"
)

const nudgeDelay = time.Second

// nudge keeps unread counts and call badges current, with one event a second at most.
func (s *Service) nudge(token string) {
	if _, pending := s.nudging.LoadOrStore(token, true); pending {
		return
	}
	s.clock.AfterFunc(nudgeDelay, func() {
		if s.nudging.Delete(token); s.ctx.Err() != nil {
			return
		}
		s.report("telling absent members", s.stage(s.ctx, s.config.DB.Read, func(c *scene) error {
			if !c.open(token) {
				return nil
			}
			// Without properties, which could overtake newer ones.
			if absent := database.Values[signaling.ID](c.q, `SELECT actor_id FROM attendees a WHERE room_id = $1 AND actor_type = 'users'
				AND NOT EXISTS (SELECT 1 FROM room_sessions s WHERE s.attendee_id = a.id)`, c.room.id); len(absent) > 0 {
				c.emit(signaling.RoomRequest{Type: "update", Update: &signaling.Invitation{UserIDs: absent}})
			}
			return nil
		}))
	})
}
