// Package phpjson writes strings as PHP's json_encode does, for formats in
// which the exact bytes are hashed, signed or counted.
package phpjson

import (
	"fmt"
	"strings"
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
