package certificates

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"log/slog"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/time/rate"
)

const (
	redisTimeout = 2 * time.Second
	// The others wait no longer for a node that has died while it ordered.
	lockLifetime = time.Minute
)

// Shared is what the nodes of a cluster keep in Redis. It is encrypted, so reading Redis yields no private key.
// A nil Shared holds nothing.
type Shared struct {
	client         redis.UniversalClient
	prefix, secret string
	sealer         cipher.AEAD
	node           string
	log            *slog.Logger
	warnings       *rate.Limiter
}

// NewShared puts its keys below prefix. Nodes share only if they have the same secret.
func NewShared(client redis.UniversalClient, prefix, secret string, log *slog.Logger) *Shared {
	s := &Shared{client: client, prefix: prefix, secret: secret, node: rand.Text(), log: log, warnings: rate.NewLimiter(rate.Every(10*time.Minute), 1)}
	block, _ := aes.NewCipher(s.derive("encryption")) // The key has a valid length.
	s.sealer, _ = cipher.NewGCMWithRandomNonce(block)
	return s
}

func (s *Shared) derive(purpose string) []byte {
	mac := hmac.New(sha256.New, []byte(s.secret))
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

// do runs one command on the key for a name, and reports whether Redis has answered.
func (s *Shared) do(ctx context.Context, name string, command func(ctx context.Context, key string) error) bool {
	if s == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	err := command(ctx, s.prefix+hex.EncodeToString(s.derive("name " + name)[:16]))
	failed := err != nil && !errors.Is(err, redis.Nil)
	if failed && s.warnings.Allow() {
		s.log.Warn("certificates cannot be shared with the other nodes for now", "problem", err, "cure", "run switchboard doctor, which checks Redis")
	}
	return !failed
}

func (s *Shared) get(ctx context.Context, name string) (data []byte) {
	s.do(ctx, name, func(ctx context.Context, key string) error {
		sealed, err := s.client.Get(ctx, key).Bytes()
		data, _ = s.sealer.Open(nil, nil, sealed, []byte(name)) // What has been tampered with is not there.
		return err
	})
	return data
}

func (s *Shared) put(ctx context.Context, name string, data []byte, lifetime time.Duration) {
	s.do(ctx, name, func(ctx context.Context, key string) error {
		return s.client.Set(ctx, key, s.sealer.Seal(nil, nil, data, []byte(name)), max(lifetime, time.Second)).Err() //nolint:gosec // The sealer makes the nonce.
	})
}

func (s *Shared) delete(ctx context.Context, name string) {
	s.do(ctx, name, func(ctx context.Context, key string) error { return s.client.Del(ctx, key).Err() })
}

// lock reports false only if another node has it. The lock saves orders, and nothing breaks without it.
func (s *Shared) lock(ctx context.Context, name string) (taken bool) {
	answered := s.do(ctx, "lock "+name, func(ctx context.Context, key string) error {
		err := s.client.SetNX(ctx, key, s.node, lockLifetime).Err()
		taken = s.client.Get(ctx, key).Val() == s.node
		return err
	})
	return taken || !answered
}

func (s *Shared) unlock(ctx context.Context, name string) {
	s.do(ctx, "lock "+name, func(ctx context.Context, key string) error {
		holder, err := s.client.Get(ctx, key).Result()
		if holder == s.node {
			return s.client.Del(ctx, key).Err()
		}
		return err
	})
}
