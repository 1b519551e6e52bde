package talk_test

import (
	"net/http"
	"strconv"
	"strings"
	"testing"

	. "switchboard/internal/testkit"
)

func (s *site) EveryRouteForEveryRole(t *testing.T) {
	const roles = `                                            owner mod member link guest guestmod outsider stranger`
	const table = `
		GET    /v4/room                                         200 200 200 200 401 401 200 401
		POST   /v4/room?roomType=2                              201 201 201 201 401 401 201 401
		GET    /ocs/v2.php/core/autocomplete/get                200 200 200 200 401 401 200 401
		GET    /v3/signaling/settings?token=ROOM                200 200 200 200 200 200 200 200
		POST   /v3/signaling/backend                            403 403 403 403 403 403 403 403
		GET    /v4/room/ROOM                                    200 200 200 200 200 200 200 200
		PUT    /v4/room/ROOM?roomName=New                       200 200 403 403 403 200 404 404
		POST   /v4/room/ROOM/public                             400 400 403 403 403 400 404 404
		PUT    /v4/room/ROOM/password                           200 200 403 403 403 200 404 404
		GET    /v4/room/ROOM/participants                       200 200 200 200 403 200 404 404
		POST   /v4/room/ROOM/participants?newParticipant=other  200 200 403 403 403 200 404 404
		POST   /v1/guest/ROOM/name?displayName=G                403 403 403 403 200 200 404 404
		GET    /v4/call/ROOM                                    200 200 200 200 200 200 404 404
		POST   /v4/call/ROOM                                    200 200 200 200 200 200 404 404
		PUT    /v4/call/ROOM?flags=3                            200 200 200 200 200 200 404 404
		DELETE /v4/call/ROOM                                    200 200 200 200 200 200 404 404
		POST   /v1/chat/ROOM?message=hi                         201 201 201 201 201 201 404 404
		GET    /v1/chat/ROOM?lookIntoFuture=0                   200 200 200 200 200 200 404 404
		GET    /v1/chat/ROOM?lookIntoFuture=1                   200 200 200 200 200 200 404 404
		POST   /v1/chat/ROOM/read                               200 200 200 200 404 404 404 404
		GET    /v1/chat/ROOM/mentions                           200 200 200 200 200 200 404 404
		POST   /v4/room/ROOM/moderators?attendeeId=OTHER        200 400 403 403 403 400 404 404
		DELETE /v4/room/ROOM/moderators?attendeeId=OTHER        200 400 403 403 403 400 404 404
		DELETE /v4/room/ROOM/attendees?attendeeId=OTHER         200 404 403 403 403 404 404 404
		!DELETE /v4/room/ROOM/participants/active               200 200 200 200 200 200 404 404
		!POST   /v4/room/ROOM/participants/active               200 200 200 200 200 200 200 200
		!DELETE /v4/room/ROOM/participants/self                 200 200 200 200 200 200 404 404
		!DELETE /v4/room/ROOM/public                            200 200 403 403 403 200 404 404
		!DELETE /v4/room/ROOM                                   200 200 403 403 403 200 404 404`
	callers := []*Caller{s.user("owner"), s.user("mod"), s.user("member"), s.user("link"), s.stranger(), s.stranger(), s.user("outsider"), s.stranger()}
	owner, other := callers[0], s.user("other")
	furnish := func() conversation {
		c := create(owner, 3, callers[1], callers[2], other)
		for _, who := range callers[:6] {
			who.Expect(200, "POST"+c.active, "")
		}
		owner.Expect(200, "POST"+c.room+"/moderators", c.naming(callers[1]))
		owner.Expect(200, "POST"+c.room+"/moderators", c.naming(callers[5]))
		return c
	}
	shared, private := furnish(), create(owner, 2)
	fill := strings.NewReplacer("OTHER", JSON(Get(shared.seenBy(other), "attendeeId")))
	for line := range strings.Lines(strings.TrimSpace(table)) {
		cells := strings.Fields(fill.Replace(line))
		route, needsOwnRoom := strings.CutPrefix(cells[0]+" "+cells[1], "!")
		for i, who := range callers {
			c := shared
			if needsOwnRoom {
				c = furnish()
			}
			role := strings.Fields(roles)[i]
			if got := who.Do(strings.Replace(route, "ROOM", c.token, 1), ""); got.Status != Must(strconv.Atoi(cells[2+i])) {
				t.Errorf("%s by %s: %d, want %s: %.200s", route, role, got.Status, cells[2+i], got.Body)
			}
			if who == owner || !strings.Contains(route, "ROOM") {
				continue
			}
			hidden, missing := who.Do(strings.Replace(route, "ROOM", private.token, 1), ""), who.Do(strings.Replace(route, "ROOM", "nowhere", 1), "")
			if hidden.Status != http.StatusNotFound || hidden.Body != missing.Body {
				t.Errorf("%s by %s on another's room: %d %.200s", route, role, hidden.Status, hidden.Body)
			}
		}
	}
}
