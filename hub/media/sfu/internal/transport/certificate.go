package transport

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"slices"
	"strings"
	"time"

	"github.com/pion/dtls/v3/pkg/crypto/fingerprint"
)

// newCertificate makes the one for all connections. Clients know it by its fingerprint alone.
func newCertificate() (_ tls.Certificate, sha256Fingerprint string, _ error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return tls.Certificate{}, "", err
	}
	now := time.Now()
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "WebRTC"}, NotBefore: now.AddDate(0, 0, -2), NotAfter: now.AddDate(10, 0, 0)}
	raw, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return tls.Certificate{}, "", err
	}
	leaf, err := x509.ParseCertificate(raw)
	if err != nil {
		return tls.Certificate{}, "", err
	}
	digest, err := fingerprint.Fingerprint(leaf, crypto.SHA256)
	return tls.Certificate{Certificate: [][]byte{raw}, PrivateKey: key, Leaf: leaf}, "sha-256 " + strings.ToUpper(digest), err
}

func hasFingerprint(raw []byte, announced []string) bool {
	return slices.ContainsFunc(announced, func(line string) bool {
		name, want, _ := strings.Cut(line, " ")
		hash, err := fingerprint.HashFromString(name)
		if err != nil {
			return false
		}
		digest, err := fingerprint.Fingerprint(&x509.Certificate{Raw: raw}, hash)
		return err == nil && strings.EqualFold(digest, want)
	})
}
