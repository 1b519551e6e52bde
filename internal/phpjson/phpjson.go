// Package phpjson writes strings and dates as PHP does, for formats in
// which the exact bytes are hashed, signed, counted or matched.
package phpjson

import (
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
)

// Quote returns text as a JSON string of ASCII, with its slashes escaped.
func Quote(text string) string { return strings.ReplaceAll(QuoteKeepingSlashes(text), "/", `\/`) }

// QuoteKeepingSlashes is Quote with JSON_UNESCAPED_SLASHES.
func QuoteKeepingSlashes(text string) string {
	quoted := []byte{'"'}
	for _, r := range text {
		switch short := strings.IndexRune("\"\\\b\f\n\r\t", r); {
		case short >= 0:
			quoted = append(quoted, '\\', `"\bfnrt`[short])
		case r >= ' ' && r <= unicode.MaxASCII:
			quoted = append(quoted, byte(r))
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				quoted = fmt.Appendf(quoted, `\u%04x`, unit)
			}
		}
	}
	return string(append(quoted, '"'))
}

// Date is PHP's format "c", which has +00:00 where Go writes Z.
func Date(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05-07:00") }
