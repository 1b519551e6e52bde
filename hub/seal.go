package hub

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
)

// sealKey encrypts a session's secrets for other nodes and the store. It comes
// from the resume id, so only the client's return makes them readable.
type sealKey [sha256.Size]byte

func sealKeyOf(resumeID string) sealKey { return sha256.Sum256([]byte("seal " + resumeID)) }

func (k *sealKey) cipher() cipher.AEAD {
	block, _ := aes.NewCipher(k[:])                // the size is right
	aead, _ := cipher.NewGCMWithRandomNonce(block) // the block is AES
	return aead
}

func (k *sealKey) seal(secret []byte) []byte { return k.cipher().Seal(nil, nil, secret, nil) } //nolint:gosec // the cipher draws its nonce

func (k *sealKey) open(sealed []byte) ([]byte, error) { return k.cipher().Open(nil, nil, sealed, nil) }
