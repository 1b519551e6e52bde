package account

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"net/netip"
	"strings"
	"time"

	"switchboard/internal/database"
)

// Kind is the kind of a credential.
type Kind string

// The kinds of credentials.
const (
	Password    Kind = "password"
	AppPassword Kind = "app"
	Browser     Kind = "browser"
	ExApp       Kind = "exapp" // an external app's secret
)

const (
	// BrowserLifetime is how long a browser stays signed in.
	BrowserLifetime = 30 * 24 * time.Hour

	usePrecision     = 24 * time.Hour // of the time at which a token was last used
	tokenLength      = 72
	maxTokensPerKind = 200 // per user; the oldest make way
)

// Login is a user who has shown a credential.
type Login struct {
	*User
	Kind Kind
	// TokenHash identifies the credential, if that is a token.
	TokenHash string
}

// NewToken returns a secret of letters and digits.
func NewToken() string { return (rand.Text() + rand.Text() + rand.Text())[:tokenLength] }

// HashToken returns the stored form of a secret from NewToken.
func HashToken(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

// CheckBasic takes a user's password or one of their app passwords.
func (a *Accounts) CheckBasic(ctx context.Context, from netip.Addr, id, password string) (*Login, error) {
	if login, err := a.CheckToken(ctx, AppPassword, password); err != nil || (login != nil && Fold(login.ID) == Fold(id)) {
		return login, err
	}
	return a.CheckPassword(ctx, from, id, password)
}

// CheckPassword takes a user's own password. The account is read each time,
// so a change by another process counts at once.
func (a *Accounts) CheckPassword(ctx context.Context, from netip.Addr, id, password string) (*Login, error) {
	var user *User
	if err := a.db.Read(ctx, func(q *database.Queries) error {
		user = Find(q, id)
		return nil
	}); err != nil {
		return nil, err
	}
	var hash string
	if user != nil && user.Enabled {
		hash = user.password
	}
	target := "user "
	if len(password) == tokenLength { // an app that repeats a revoked token must not lock its owner out
		target = "app of "
	}
	if err := a.Passwords.Check(ctx, from, target+Fold(id), hash, password); err != nil {
		return nil, err
	}
	return &Login{User: user, Kind: Password}, nil
}

// CheckToken returns nil for a token that is not valid. Tokens are too long to need a throttle.
func (a *Accounts) CheckToken(ctx context.Context, kind Kind, token string) (login *Login, err error) {
	if len(token) != tokenLength {
		return nil, nil
	}
	var oldest int64
	if kind == Browser {
		oldest = a.clock.Now().Add(-BrowserLifetime).Unix()
	}
	hash, now := HashToken(token), a.clock.Now()
	var used int64
	err = a.db.Read(ctx, func(q *database.Queries) error {
		if user := database.One(q, func(u *User) []any { return append(u.fields(), &used) }, `SELECT `+userColumns+`, t.used
			FROM users u JOIN tokens t ON t.user_id = u.id AND t.epoch = u.epoch
			WHERE t.hash = $1 AND t.kind = $2 AND t.created >= $3 AND u.enabled`, hash, string(kind), oldest); user != nil {
			login = &Login{User: user, Kind: kind, TokenHash: hash}
		}
		return nil
	})
	if login != nil && used < now.Add(-usePrecision).Unix() {
		_ = a.db.Write(ctx, func(q *database.Queries) error { // a full disk must not keep anyone from reading
			q.Exec(`UPDATE tokens SET used = $2 WHERE hash = $1`, hash, now.Unix())
			return nil
		})
	}
	return login, err
}

// TokenNumber returns a lasting number for login's token, which nobody can guess, or 0 if that is gone.
func TokenNumber(q *database.Queries, login *Login) int64 {
	return database.Value[int64](q, `UPDATE tokens SET number = COALESCE(NULLIF(number, 0), $2) WHERE hash = $1 RETURNING number`, login.TokenHash, newEpoch()+1)
}

// Issue makes an app password or a browser's token. name says what it is for.
func (a *Accounts) Issue(ctx context.Context, user *User, kind Kind, name string) (token string, err error) {
	err = a.db.Write(ctx, func(q *database.Queries) error {
		token = a.issue(q, user, kind, name)
		return nil
	})
	return token, err
}

func (a *Accounts) issue(q *database.Queries, user *User, kind Kind, name string) string {
	q.Exec(`DELETE FROM tokens WHERE user_id = $1 AND kind = $2 AND hash NOT IN
		(SELECT hash FROM tokens WHERE user_id = $1 AND kind = $2 ORDER BY created DESC LIMIT $3)`, user.ID, string(kind), maxTokensPerKind-1)
	token := NewToken()
	q.Exec(`INSERT INTO tokens (hash, user_id, epoch, kind, name, created, used) VALUES ($1, $2, $3, $4, $5, $6, $6)`,
		HashToken(token), user.ID, user.Epoch, string(kind), clientName(name), a.clock.Now().Unix())
	return token
}

func clientName(userAgent string) string {
	return strings.ToValidUTF8(userAgent[:min(len(userAgent), 200)], "")
}

// Revoke ends the token that login was made with.
func (a *Accounts) Revoke(ctx context.Context, login *Login) error {
	return a.db.Write(ctx, func(q *database.Queries) error {
		q.Exec(`DELETE FROM tokens WHERE hash = $1`, login.TokenHash)
		return nil
	})
}

// Rotate replaces the token that login was made with.
func (a *Accounts) Rotate(ctx context.Context, login *Login) (token string, err error) {
	token = NewToken()
	return token, a.db.Write(ctx, func(q *database.Queries) error {
		if database.Value[string](q, `UPDATE tokens SET hash = $2 WHERE hash = $1 RETURNING hash`, login.TokenHash, HashToken(token)) == "" {
			return ErrWrong
		}
		return nil
	})
}
