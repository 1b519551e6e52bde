package hub

import (
	"context"
	"maps"
	"slices"
	"time"

	"switchboard/backend"
	"switchboard/signaling"
)

// A token outlives its revocation by its minute of life and the leeway for clocks.
const doubtTokensFor = 5 * time.Minute

// logOut ends the sessions of users whose logins the backend has revoked.
func (n *notice) logOut() {
	t := n.tenant
	t.mu.Lock()
	defer t.mu.Unlock()
	now := t.hub.clock.Now()
	maps.DeleteFunc(t.loggedOut, func(_ string, at time.Time) bool { return now.Sub(at) > doubtTokensFor })
	for _, id := range n.Request.Logout.UserIDs {
		t.loggedOut[string(id)] = now
		for _, s := range slices.Clone(t.users[string(id)]) {
			if n.scope.includes(s) && !s.away.Load() {
				s.endLocked(Ended, byeFrame("", signaling.ByeLoggedOut))
			}
		}
	}
}

// verifyToken also asks the backend about the token of a user who was just logged out.
func (h *Hub) verifyToken(ctx context.Context, site backend.Site, token string, params signaling.Raw) (backend.Identity, *signaling.Error) {
	who, refusal := site.VerifyToken(ctx, token)
	if refusal != nil {
		return who, refusal
	}
	t := h.tenantOf(site)
	t.mu.Lock()
	at, loggedOut := t.loggedOut[who.UserID]
	t.mu.Unlock()
	if loggedOut && h.clock.Now().Sub(at) <= doubtTokensFor {
		return site.Authenticate(ctx, params)
	}
	return who, nil
}
