package proxy

import (
	"crypto"
	"crypto/rsa"
	"crypto/sha512"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"net/http"
	"strings"

	"switchboard/ocs"
)

const minKeyBits, maxKeyBits = 2048, 4096

// identity is a device as its server vouches for it. Both fields are in their one stored spelling.
type identity struct{ identifier, userKey string }

// decode64 returns nil for what is no base64. A query may have turned + into a space.
func decode64(text string) []byte {
	data, err := base64.StdEncoding.DecodeString(strings.ReplaceAll(text, " ", "+"))
	if err != nil {
		return nil
	}
	return data
}

func encode64(data []byte) string { return base64.StdEncoding.EncodeToString(data) }

func parseKey(der []byte) *rsa.PublicKey {
	parsed, _ := x509.ParsePKIXPublicKey(der)
	if key, ok := parsed.(*rsa.PublicKey); ok && key.N.BitLen() >= minKeyBits && key.N.BitLen() <= maxKeyBits {
		return key
	}
	return nil
}

// storedKey returns "" for what is no usable key in PEM.
func storedKey(text string) string {
	block, _ := pem.Decode([]byte(strings.TrimSpace(text)))
	if block == nil || parseKey(block.Bytes) == nil {
		return ""
	}
	return encode64(block.Bytes)
}

func verifies(userKey string, digest, signature []byte) bool {
	key := parseKey(decode64(userKey))
	return key != nil && rsa.VerifyPKCS1v15(key, crypto.SHA512, digest, signature) == nil
}

// readIdentity checks that key and identifier belong together. mismatch is the status if they do not.
func readIdentity(r *ocs.Request, mismatch int) (identity, error) {
	digest, signature := decode64(r.String("deviceIdentifier")), decode64(r.String("deviceIdentifierSignature"))
	switch who := (identity{encode64(digest), storedKey(r.String("userPublicKey"))}); {
	case who.userKey == "":
		return who, ocs.Errorf(http.StatusBadRequest, `"userPublicKey" must be an RSA key of %d to %d bits, as PEM that begins with BEGIN PUBLIC KEY.`, minKeyBits, maxKeyBits)
	case len(digest) != sha512.Size:
		return who, ocs.Errorf(http.StatusBadRequest, `"deviceIdentifier" must be %d bytes in base64.`, sha512.Size)
	case len(signature) == 0:
		return who, ocs.Errorf(http.StatusBadRequest, `"deviceIdentifierSignature" must be base64.`)
	case !verifies(who.userKey, digest, signature): // the identifier is the finished digest of what was signed
		return who, ocs.Errorf(mismatch, "The signature does not fit the identifier and the key.")
	default:
		return who, nil
	}
}
