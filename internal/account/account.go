// Package account keeps the built-in backend's users, groups and credentials.
package account

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"switchboard/internal/clock"
	"switchboard/internal/database"
)

// Admin is the first user's name, and that of the administrators' group.
const Admin = "admin"

const maxDisplayName = 64

var (
	// ErrExists is returned for a user name that is taken, in any letter case.
	ErrExists = errors.New("a user of that name exists already")
	// ErrUnknown is returned for a user who does not exist.
	ErrUnknown = errors.New("there is no user of that name")

	validID = regexp.MustCompile(`^[A-Za-z0-9_@'-]([A-Za-z0-9_@'. -]{0,62}[A-Za-z0-9_@'.-])?$`)
)

// User is an account.
type User struct {
	ID, DisplayName string
	Enabled         bool
	// Epoch changes when all of the user's logins are revoked.
	Epoch int64
	// Evicting is set until live sessions of an older epoch have been ended.
	Evicting bool

	password string
}

const selectUser = `SELECT u.id, u.display_name, u.enabled, u.epoch, u.evicting, u.password FROM users u `

func (u *User) fields() []any {
	return []any{&u.ID, &u.DisplayName, &u.Enabled, &u.Epoch, &u.Evicting, &u.password}
}

// Accounts changes accounts and checks credentials.
type Accounts struct {
	db        *database.DB
	clock     clock.Clock
	Passwords *Passwords
}

// New returns the accounts in db. A nil clock is the system's.
func New(db *database.DB, c clock.Clock) *Accounts {
	c = clock.OrSystem(c)
	return &Accounts{db: db, clock: c, Passwords: newPasswords(c)}
}

// Fold is the spelling in which names are compared.
func Fold(name string) string { return strings.ToLower(norm.NFC.String(strings.TrimSpace(name))) }

// Find returns a user by their name in any letter case, or nil.
func Find(q *database.Queries, id string) *User {
	if !utf8.ValidString(id) || strings.ContainsRune(id, 0) {
		return nil
	}
	return database.One(q, (*User).fields, selectUser+`WHERE u.folded_id = $1`, Fold(id))
}

// Search returns enabled users with text in their id or display name.
func Search(q *database.Queries, text string, limit int) []*User {
	return database.All(q, (*User).fields, selectUser+`WHERE u.enabled AND (u.folded_id LIKE $1 ESCAPE '!' OR u.folded_name LIKE $1 ESCAPE '!')
		ORDER BY u.folded_id <> $2, u.folded_name, u.folded_id LIMIT $3`, containing(text), Fold(text), limit)
}

// List returns all users.
func List(q *database.Queries) []*User {
	return database.All(q, (*User).fields, selectUser+`ORDER BY u.folded_id`)
}

func containing(text string) string {
	return "%" + strings.NewReplacer("!", "!!", "%", "!%", "_", "!_").Replace(Fold(text)) + "%"
}

func checkID(kind, id string) error {
	if !validID.MatchString(id) {
		return fmt.Errorf("%.80q cannot be a %s name: use up to 64 of a-z, A-Z, 0-9, inner spaces and _ @ ' . -", id, kind)
	}
	return nil
}

// NewUser is an account to be made. Groups that are missing are made too.
type NewUser struct {
	ID, DisplayName, Password string
	Groups                    []string
}

// Add makes an account.
func (a *Accounts) Add(ctx context.Context, user NewUser) error {
	return a.add(ctx, user, func(*database.Queries) bool { return true })
}

// AddFirstAdmin makes the account "admin", unless that was ever done in this database.
func (a *Accounts) AddFirstAdmin(ctx context.Context, password string) (added bool, err error) {
	var done bool
	if err := a.db.Read(ctx, func(q *database.Queries) error {
		done = database.Value[string](q, `SELECT name FROM secrets WHERE name = 'first start'`) != ""
		return nil
	}); done || err != nil {
		return false, err
	}
	err = a.add(ctx, NewUser{ID: Admin, Password: password, Groups: []string{Admin}}, func(q *database.Queries) bool {
		first := database.Value[string](q, `INSERT INTO secrets (name, value) VALUES ('first start', '') ON CONFLICT DO NOTHING RETURNING name`)
		added = first != "" && Find(q, Admin) == nil
		return added
	})
	return added && err == nil, err
}

func (a *Accounts) add(ctx context.Context, user NewUser, wanted func(*database.Queries) bool) error {
	id := strings.TrimSpace(user.ID)
	name := cmp.Or(strings.TrimSpace(user.DisplayName), id)
	if err := checkID("user", id); err != nil {
		return err
	}
	if !utf8.ValidString(name) || utf8.RuneCountInString(name) > maxDisplayName || strings.ContainsFunc(name, unicode.IsControl) {
		return fmt.Errorf("a display name is one line of at most %d characters", maxDisplayName)
	}
	hash, err := a.hashNew(ctx, user.Password)
	if err != nil {
		return err
	}
	return a.db.Write(ctx, func(q *database.Queries) error {
		if !wanted(q) {
			return nil
		}
		if database.Value[string](q, `INSERT INTO users (id, folded_id, display_name, folded_name, password, epoch)
			VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING RETURNING id`, id, Fold(id), name, Fold(name), hash, newEpoch()) == "" {
			return ErrExists
		}
		return addToGroups(q, id, user.Groups)
	})
}

// newEpoch is random, so that a deleted user's tickets do not fit a new one of that name.
func newEpoch() int64 { return rand.Int64N(1 << 53) } //nolint:gosec // no secret
