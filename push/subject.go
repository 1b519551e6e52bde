package push

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha1" //nolint:gosec // OAEP as the apps expect it
	"fmt"

	"switchboard/internal/database"
	"switchboard/internal/notice"
	"switchboard/internal/phpjson"
)

const (
	// plaintextBudget, and an ellipsis, fit one RSA block with either padding.
	plaintextBudget = 198
	shorteningStep  = 5
	maxDeleteIDs    = 10

	deleteAllText = `{"delete-all":true}`
)

// showText is what a device decrypts to show a notification, shortened as Nextcloud does it.
func showText(id int64, about notice.Object, subject string) string {
	format := func(subject string) string {
		return fmt.Sprintf(`{"nid":%d,"app":%s,"subject":%s,"type":%s,"id":%s}`,
			id, phpjson.Quote(about.App), phpjson.Quote(subject), phpjson.Quote(about.Type), phpjson.Quote(about.ID))
	}
	// An object whose name alone is too long is left for the device to look up by nid.
	if len(format("")) > plaintextBudget {
		about.Type, about.ID = "", ""
	}
	whole := []rune(subject)
	kept := min(len(whole), max(plaintextBudget-len(format("")), 0))
	for kept > 0 && len(format(string(whole[:kept]))) > plaintextBudget {
		kept = max(kept-shorteningStep, 0)
	}
	if kept < len(whole) {
		subject = string(whole[:kept]) + "…"
	}
	return format(subject)
}

func deleteText(ids []int64) string {
	if len(ids) == 1 {
		return fmt.Sprintf(`{"nid":%d,"delete":true}`, ids[0])
	}
	return `{"nids":` + database.List(ids) + `,"delete-multiple":true}`
}

func encrypt(key *rsa.PublicKey, plaintext string, oaep bool) ([]byte, error) {
	if oaep {
		return rsa.EncryptOAEP(sha1.New(), rand.Reader, key, []byte(plaintext), nil) //nolint:gosec // see the import
	}
	return rsa.EncryptPKCS1v15(rand.Reader, key, []byte(plaintext)) //nolint:staticcheck // all that older apps can read
}
