package talk

import (
	"fmt"
	"regexp"
	"strings"

	"switchboard/internal/account"
)

const (
	guestPrefix = "guest/"
	everyone    = "all"
	maxMentions = 100 // different names looked up per message; the rest stays text
)

// Code comes first in the pattern, so that an @ inside it is passed over. So is one within a word, as in an address.
var mentionPattern = regexp.MustCompile("(?s)```.*?```|`[^`\n]*`|" + `[\pL\pN_]@|@"[^"\n]{1,80}"|@[\pL\pN\pM_@'.-]{1,80}`)

// mentions is a comment with its mentions replaced by placeholders.
type mentions struct {
	text       string
	parameters parameters
}

func (c *scene) findMentions(text string) mentions {
	found, counts, placeholders := mentions{parameters: parameters{}}, map[string]int{}, map[string]string{}
	placeholder := func(id string) string {
		if known, seen := placeholders[id]; seen || len(placeholders) >= maxMentions {
			return known
		}
		placeholders[id] = ""
		if value, ok := c.resolveMention(id); ok {
			counts[value.Type]++
			key := fmt.Sprint("mention-", value.Type, counts[value.Type])
			found.parameters[key], placeholders[id] = value, "{"+key+"}"
		}
		return placeholders[id]
	}
	found.text = mentionPattern.ReplaceAllStringFunc(text, func(match string) string {
		id, isMention := strings.CutPrefix(match, "@")
		if !isMention {
			return match
		}
		if whole := placeholder(strings.Trim(id, `"`)); whole != "" {
			return whole
		}
		// The name may end a sentence or be followed by 's.
		if bare := strings.TrimSuffix(strings.TrimRight(id, ".'-"), "'s"); placeholder(bare) != "" {
			return placeholder(bare) + id[len(bare):]
		}
		return match
	})
	return found
}

func (c *scene) resolveMention(id string) (value parameter, ok bool) {
	if id == everyone {
		callType := map[int]string{oneToOne: "one2one", group: "group", public: "public"}[c.room.kind]
		name := c.room.name
		if name == "" {
			name = "everyone" // a one-to-one's title differs by who reads it
		}
		return parameter{Type: "call", ID: c.room.token, Name: name, CallType: callType}, true
	}
	if actorID, isGuest := strings.CutPrefix(id, guestPrefix); isGuest {
		if a := c.findAttendee(actorGuests, actorID); a != nil {
			return a.parameter(), true
		}
		return value, false
	}
	// A guest must not learn who has an account by trying names.
	if user := account.Find(c.q, id); user != nil && (!c.self.isGuest() || c.findAttendee(actorUsers, user.ID) != nil) {
		return parameter{Type: "user", ID: user.ID, Name: user.DisplayName}, true
	}
	return value, false
}

// flagMentioned counts a reply as a mention of the one replied to.
func (c *scene) flagMentioned(m *message, found mentions) {
	direct := func(actorType, actorID string) {
		c.q.Exec(`UPDATE attendees SET last_mention = $4, last_direct_mention = $4 WHERE room_id = $1 AND actor_type = $2 AND actor_id = $3`,
			c.room.id, actorType, actorID, m.ID)
	}
	for _, value := range found.parameters {
		switch value.Type {
		case "call":
			c.q.Exec(`UPDATE attendees SET last_mention = $2 WHERE room_id = $1`, c.room.id, m.ID)
		case "user":
			direct(actorUsers, value.ID)
		default:
			direct(actorGuests, strings.TrimPrefix(value.ID, guestPrefix))
		}
	}
	if m.Parent != nil {
		direct(m.Parent.ActorType, m.Parent.ActorID)
	}
}
