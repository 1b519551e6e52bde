package hub

// scope narrows whom a letter or a notice from another node is for. The zero
// value leaves out nobody.
type scope struct {
	origin string
	// except has moved here, and origin did not know yet: it will replay what they missed.
	except map[*session]*arrival
	// only is set for that replay, and at is when the original was sent.
	only map[*session]struct{}
	at   stamp
}

func (c *scope) isReplay() bool { return c.only != nil }

func (c *scope) includes(s *session) bool {
	if c.isReplay() {
		_, included := c.only[s]
		return included
	}
	return len(c.except) == 0 || c.except[s] == nil
}

// covers also keeps a replay from telling a member of the time before it joined.
func (c *scope) covers(m *member) bool {
	return c.includes(m.session) && (!c.isReplay() || c.at >= m.joined)
}
