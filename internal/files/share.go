package files

import (
	"switchboard/internal/apps"
	"switchboard/internal/database"
)

// Permissions is a sum of rights.
type Permissions int

// The rights.
const (
	Read Permissions = 1 << iota
	Update
	Create
	Delete
	Reshare
	All = Read | Update | Create | Delete | Reshare
)

// The types of shares.
const (
	ToUser  = 0
	ToGroup = 1
	ByLink  = 3
	ToPeer  = 6
)

const daySeconds = 24 * 60 * 60

// Share lets others at a node.
type Share struct {
	ID, NodeID        int64
	Sharer, Recipient string
	Type              int
	Permissions       Permissions
	Token, Password   string
	Expires, Created  int64
	Note, Label       string
}

func (s *Share) fields() []any {
	return []any{&s.ID, &s.NodeID, &s.Sharer, &s.Recipient, &s.Type, &s.Permissions, &s.Token, &s.Password, &s.Expires, &s.Created, &s.Note, &s.Label}
}

// Shares returns those that fit a condition on s, oldest first.
func (t *Tx) Shares(condition string, args ...any) []*Share {
	return database.All(t.Q, (*Share).fields, `SELECT s.id, s.node_id, s.sharer, s.recipient, s.type, s.permissions, s.token, s.password,
		s.expires, s.created, s.note, s.label FROM shares s WHERE `+condition+` ORDER BY s.id`, args...)
}

// Received returns the shares to a user and their groups, but for those that they have hidden.
func (t *Tx) Received(userID string) []*Share {
	return t.Shares(`((s.type = 0 AND s.recipient = $1) OR (s.type = 1 AND s.recipient IN (SELECT group_id FROM group_members WHERE user_id = $1)))
		AND s.sharer <> $1 AND NOT EXISTS (SELECT 1 FROM mounts m WHERE m.share_id = s.id AND m.user_id = $1 AND m.name = '')`, userID)
}

// SaveShare adds a share, or stores its changes.
func (t *Tx) SaveShare(s *Share) {
	if s.ID == 0 {
		s.Created = t.Now
		s.ID = database.Value[int64](t.Q, `INSERT INTO shares (node_id, sharer, type, recipient, token, created, permissions, password, expires, note, label)
			VALUES ($1, $2, $3, $4, $5, $6, 0, '', 0, '', '') RETURNING id`, s.NodeID, s.Sharer, s.Type, s.Recipient, s.Token, s.Created)
	}
	t.Q.Exec(`UPDATE shares SET permissions = $2, password = $3, expires = $4, note = $5, label = $6 WHERE id = $1`,
		s.ID, int(s.Permissions), s.Password, s.Expires, s.Note, s.Label)
	clear(t.granted)
}

// DeleteShare ends a share for everyone.
func (t *Tx) DeleteShare(s *Share) { t.Q.Exec(`DELETE FROM shares WHERE id = $1`, s.ID) }

// Decline is a recipient's DeleteShare: a group's share is only hidden from them.
func (t *Tx) Decline(s *Share, userID string) {
	if s.Type == ToUser {
		t.DeleteShare(s)
	} else {
		t.nameMount(s, userID, "")
	}
}

func (t *Tx) nameMount(s *Share, userID, name string) {
	t.Q.Exec(`INSERT INTO mounts (share_id, user_id, name) VALUES ($1, $2, $3) ON CONFLICT (share_id, user_id) DO UPDATE SET name = $3`, s.ID, userID, name)
}

// Off reports whether an app is disabled.
func (t *Tx) Off(app string) bool {
	if t.disabled == nil {
		t.disabled = apps.Disabled(t.Q)
	}
	return t.disabled[app]
}

// Granted returns what a share allows now. That is worked out at each use, so a
// reshare shrinks and ends with its source.
func (t *Tx) Granted(s *Share) Permissions {
	granted, known := t.granted[s.ID]
	if known {
		return granted
	}
	expired := s.Expires != 0 && t.Now >= s.Expires+daySeconds
	off := t.Off(apps.Sharing) || (s.Type == ToPeer && t.Off(apps.Federation))
	if n := t.Node(s.NodeID); n != nil && !expired && !off && database.Value[bool](t.Q, `SELECT enabled FROM users WHERE id = $1`, s.Sharer) {
		granted = s.Permissions & t.Passable(s.Sharer, n, s.ID)
	}
	t.granted[s.ID] = granted
	return granted
}

// Passable returns what a user may pass on of a node. Only shares older than
// before count, which keeps a circle of reshares from upholding itself.
func (t *Tx) Passable(userID string, n *Node, before int64) (passable Permissions) {
	line := t.line(n)
	if line[0].owner == userID {
		return All
	}
	within := map[int64]bool{}
	for _, ancestor := range line {
		within[ancestor.ID] = true
	}
	for _, source := range t.Received(userID) {
		if source.ID < before && within[source.NodeID] && t.Granted(source)&Reshare != 0 {
			passable |= t.Granted(source)
		}
	}
	return passable
}

// Remote is a share from another server.
type Remote struct {
	ID                                 int64
	User                               string
	Peer, RemoteID, Token, Name, Owner string
	Accepted, Folder                   bool
}

// Remotes returns those that fit a condition, oldest first.
func (t *Tx) Remotes(condition string, args ...any) []*Remote {
	return database.All(t.Q, func(r *Remote) []any {
		return []any{&r.ID, &r.User, &r.Peer, &r.RemoteID, &r.Token, &r.Name, &r.Owner, &r.Accepted, &r.Folder}
	}, `SELECT id, COALESCE(user_id, ''), peer, remote_id, token, name, owner, accepted, folder FROM remote_shares WHERE `+condition+` ORDER BY id`, args...)
}

// DeclineRemote takes a share from its user, and leaves it for the peer to be told.
func (t *Tx) DeclineRemote(r *Remote) {
	t.Q.Exec(`UPDATE remote_shares SET user_id = NULL WHERE id = $1`, r.ID)
}
