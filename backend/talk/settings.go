package talk

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha1" //nolint:gosec // TURN's REST scheme prescribes it
	"encoding/base64"
	"fmt"
	"strings"
	"time"

	"switchboard/ocs"
)

const turnLifetime = 24 * time.Hour

func (s *Service) signalingSettings(r *ocs.Request) (ocs.Reply, error) {
	var who claims
	var userID *string
	who.Issuer = r.BaseURL().String() + "/"
	mayRelay := r.Login != nil // a relay costs bandwidth, so strangers get none
	if r.String("token") != "" {
		if _, err := s.perform(r, visitors, func(c *scene) (ocs.Reply, error) {
			if mayRelay = true; c.self != nil && c.self.name != "" {
				who.UserData = &userData{c.self.name}
			}
			return ocs.Reply{}, nil
		}); err != nil {
			return ocs.Reply{}, err
		}
	}
	if user := r.Login; user != nil {
		if user.Evicting {
			s.evict() // now, or it would end the session that these settings start
		}
		userID, who.Subject, who.Epoch, who.UserData = &user.ID, user.ID, user.Epoch, &userData{user.DisplayName}
	}
	ticket, token, err := s.sign(who)
	stun, turn := []any{}, []any{}
	if len(s.config.STUN) > 0 {
		stun = append(stun, map[string]any{"urls": s.config.STUN})
	}
	if len(s.config.TURN) > 0 && mayRelay {
		turn = append(turn, s.turnServer())
	}
	return ocs.Reply{Data: map[string]any{
		"signalingMode": "external", "userId": userID, "hideWarning": true, "sipDialinInfo": "",
		"server":  cmp.Or(s.config.Signaling.URL, r.BaseURL().String()),
		"backend": strings.TrimSuffix(s.config.Signaling.BackendURL, "/") + "/ocs/v2.php/apps/spreed/api/v3/signaling/backend",
		"ticket":  ticket, "stunservers": stun, "turnservers": turn,
		"helloAuthParams": map[string]any{"1.0": map[string]any{"userid": userID, "ticket": ticket}, "2.0": map[string]any{"token": token}},
	}}, err
}

func (s *Service) turnServer() map[string]any {
	username := fmt.Sprint(s.clock.Now().Add(turnLifetime).Unix(), ":", rand.Text())
	mac := hmac.New(sha1.New, []byte(s.config.TURNSecret))
	mac.Write([]byte(username))
	return map[string]any{"urls": s.config.TURN, "username": username, "credential": base64.StdEncoding.EncodeToString(mac.Sum(nil))}
}
