package backend

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"switchboard/signaling"
)

const tokenLeeway = time.Minute

var errNoKey = errors.New("the backend has no token key")

type claims struct {
	jwt.RegisteredClaims
	UserID   signaling.ID  `json:"sub"`
	UserData signaling.Raw `json:"userdata"`
}

// VerifyToken checks the token of a hello 2.0 against the key in the
// backend's capabilities.
func (i *installation) VerifyToken(ctx context.Context, token string) (Identity, *signaling.Error) {
	started := i.registry.clock.Now()
	keyWasTried := false
	parsed, err := parseToken(token, func() *capabilities {
		keyWasTried = true
		return i.freshCapabilities(ctx)
	})
	if err != nil && keyWasTried {
		parsed, err = parseToken(token, func() *capabilities { return i.capabilitiesSince(ctx, started) })
	}
	switch {
	case errors.Is(err, errNoKey):
		i.reportMissingKey()
		return Identity{}, signaling.Errorf(signaling.CodeInvalidToken, "The backend's key for tokens is not available.")
	case err != nil || (parsed.UserData != nil && signaling.DecodeShallow(parsed.UserData, new(signaling.Raw), maxAnswerDepth) != nil):
		return Identity{}, signaling.Errorf(signaling.CodeInvalidToken, "The token is malformed, or not signed by the backend.")
	}
	if refusal := i.checkTimes(parsed); refusal != nil {
		return Identity{}, refusal
	}
	return Identity{string(parsed.UserID), objectOrNil(parsed.UserData)}, nil
}

func parseToken(token string, source func() *capabilities) (*claims, error) {
	parsed := new(claims)
	_, err := jwt.ParseWithClaims(token, parsed, func(*jwt.Token) (any, error) {
		known := source()
		if known == nil || known.key == nil {
			return nil, errNoKey
		}
		return known.key, nil
	}, jwt.WithoutClaimsValidation(), jwt.WithValidMethods([]string{"RS256", "RS384", "RS512", "ES256", "ES384", "ES512", "EdDSA"}))
	return parsed, err
}

func (i *installation) checkTimes(c *claims) *signaling.Error {
	if c.IssuedAt == nil {
		return signaling.Errorf(signaling.CodeTokenNotValidYet, "The token does not say when it was issued.")
	}
	now, validFrom := i.registry.clock.Now(), c.IssuedAt.Time
	if c.NotBefore != nil && c.NotBefore.After(validFrom) {
		validFrom = c.NotBefore.Time
	}
	if ahead := validFrom.Sub(now); ahead > tokenLeeway {
		i.warn("clock skew", "backend_ahead_by", ahead.Round(time.Second), "cure", skewCure)
		return signaling.Errorf(signaling.CodeTokenNotValidYet, "The token is not valid yet.")
	}
	if c.ExpiresAt == nil || c.ExpiresAt.Before(c.IssuedAt.Time) {
		return signaling.Errorf(signaling.CodeTokenExpired, "The token has no usable expiry time.")
	}
	if late := now.Sub(c.ExpiresAt.Time); late > tokenLeeway {
		// Old tokens are routine after a client has slept, so the backend's Date header decides.
		if skew := time.Duration(i.skew.Load()) * time.Second; skew < -maxSkew {
			i.warn("clock skew", "backend_ahead_by", skew, "cure", skewCure)
		} else {
			i.registry.log.Info("token expired", "backend", i.Backend().ID, "ago", late.Round(time.Second),
				"hint", "if this happens to every login, look for clock skew")
		}
		return signaling.Errorf(signaling.CodeTokenExpired, "The token has expired.")
	}
	return nil
}

func (i *installation) reportMissingKey() {
	i.mu.Lock()
	problem := i.capabilities.problem
	i.mu.Unlock()
	if problem != nil {
		i.report(problem, "capabilities")
		return
	}
	i.warn("backend has no token key", "cure", "check that "+capabilitiesPath+" lists hello-v2-token-key without a login")
}

// parseKey reads PEM, or the bare base64 that Talk uses for Ed25519.
func parseKey(text string) (crypto.PublicKey, error) {
	block, _ := pem.Decode([]byte(strings.TrimSpace(text)))
	if block == nil {
		raw, err := base64.StdEncoding.DecodeString(strings.TrimSpace(text))
		if err != nil || len(raw) != ed25519.PublicKeySize {
			return nil, errors.New("it is neither PEM nor an Ed25519 key in base64")
		}
		return ed25519.PublicKey(raw), nil
	}
	if key, err := x509.ParsePKCS1PublicKey(block.Bytes); err == nil {
		return key, nil
	}
	key, err := x509.ParsePKIXPublicKey(block.Bytes)
	if err != nil {
		return nil, err
	}
	return key, nil
}
