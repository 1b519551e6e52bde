package account

import (
	"context"
	"slices"

	"switchboard/internal/database"
)

// AddToGroups puts a user into groups, and makes those that are missing.
func (a *Accounts) AddToGroups(ctx context.Context, id string, groups []string) error {
	return a.change(ctx, id, func(q *database.Queries, user *User) error { return addToGroups(q, user.ID, groups) })
}

func addToGroups(q *database.Queries, userID string, groups []string) error {
	for _, group := range groups {
		if err := AddGroup(q, group); err != nil {
			return err
		}
		q.Exec(`INSERT INTO group_members (group_id, user_id) VALUES ($1, $2) ON CONFLICT DO NOTHING`, FindGroup(q, group), userID)
	}
	return nil
}

// AddGroup makes a group, unless it exists.
func AddGroup(q *database.Queries, id string) error {
	if err := checkID("group", clean(id)); err != nil {
		return err
	}
	q.Exec(`INSERT INTO user_groups (id, folded_id) VALUES ($1, $2) ON CONFLICT DO NOTHING`, clean(id), Fold(id))
	return nil
}

// FindGroup returns a group's id as it is spelled, or "".
func FindGroup(q *database.Queries, id string) string {
	return database.Value[string](q, `SELECT id FROM user_groups WHERE folded_id = $1`, Fold(id))
}

// SearchGroups returns the groups with text in their id.
func SearchGroups(q *database.Queries, text string, limit int) []string {
	return database.Values[string](q, `SELECT id FROM user_groups WHERE folded_id LIKE $1 ESCAPE '!' ORDER BY folded_id LIMIT $2`, Containing(text), limit)
}

// Members returns a group's enabled users.
func Members(q *database.Queries, group string) []*User {
	return database.All(q, (*User).fields, selectUser+`JOIN group_members m ON m.user_id = u.id
		WHERE m.group_id = $1 AND u.enabled ORDER BY u.folded_id`, group)
}

// IsAdmin reports whether a user is in the administrators' group.
func IsAdmin(q *database.Queries, userID string) bool {
	return slices.Contains(GroupsOf(q, userID), Admin)
}

// GroupsOf returns a user's groups.
func GroupsOf(q *database.Queries, userID string) []string {
	return database.Values[string](q, `SELECT group_id FROM group_members WHERE user_id = $1 ORDER BY group_id`, userID)
}
