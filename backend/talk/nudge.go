package talk

import (
	"sync"
	"time"

	"switchboard/internal/database"
	"switchboard/signaling"
)

const nudgeDelay = time.Second

// nudges are the rooms whose absent members are about to hear that there is something new.
type nudges struct{ pending sync.Map }

// nudge keeps unread counts and call badges current, with one event a second at most.
func (s *Service) nudge(token string) {
	if _, pending := s.nudges.pending.LoadOrStore(token, true); pending {
		return
	}
	s.clock.AfterFunc(nudgeDelay, func() {
		if s.nudges.pending.Delete(token); s.ctx.Err() != nil {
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
