package config

import (
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// A secret with other punctuation may well end in a semicolon by chance.
var endsLikeStatement = regexp.MustCompile(`^"?[\w+/=-]+"?;$`)

// value is one setting. Its methods convert it, and record what is wrong with it.
type value struct {
	settings *settings
	name
	raw          string // empty if unset
	where        string
	continued    int
	commentedOut bool
}

func (v value) fail(what, cure string) { v.settings.fail(v.where, v.String()+" "+what, cure) }

func (v value) warn(what, cure string) { v.settings.warn(v.where, v.String()+" "+what, cure) }

// unreadable refuses a limit. Other keys fall back to their default, since
// nextcloud-spreed-signaling starts with such a file.
func (v value) unreadable(kind, cure string) {
	if v.continued != 0 {
		cure = fmt.Sprintf("line %d counts as part of it: %s", v.continued, commentCure)
	}
	if what := fmt.Sprintf("is %s, which is not %s", v.quote(firstLine(v.raw)), kind); v.section == "limits" {
		v.fail(what, cure)
	} else {
		v.warn(what+", so the default applies", cure)
	}
}

// text returns a value of one line.
func (v value) text() string {
	if v.continued != 0 {
		v.settings.fail(v.settings.at(v.continued), "the line has no =, so it would become part of "+v.String(), commentCure)
	}
	return firstLine(v.raw)
}

func (v value) secret() string {
	text := v.text()
	if isQuoted(text) {
		v.warn("is in quotes, which count as part of the secret", "remove them, unless the other side's secret has them too")
	}
	isBackends := v.key == "secret" && !slices.Contains([]string{"turn", "builtin", "acme"}, v.section) // The warning that it is skipped says this.
	if v.commentedOut && !isBackends {
		v.warn("begins with # or ;, which starts a comment, so it is not set", "remove the space after the =, or choose another secret")
	}
	if endsLikeStatement.MatchString(text) {
		v.warn("ends in a semicolon, which counts as part of the secret", "remove it, unless the other side's secret has it too")
	}
	if isSample(text) {
		v.warnOfSample("is")
	}
	return text
}

func isQuoted(text string) bool {
	isQuote := func(r rune) bool { return unicode.Is(unicode.Quotation_Mark, r) }
	first, size := utf8.DecodeRuneInString(text)
	last, _ := utf8.DecodeLastRuneInString(text[size:])
	return isQuote(first) && isQuote(last)
}

// cureFor returns the cure for an item that is wrong, unless quotes or a stray line explain it.
func (v value) cureFor(item, cure string) string {
	switch {
	case isQuoted(item) || isQuoted(v.raw):
		return "remove the quotes"
	case v.continued != 0:
		return fmt.Sprintf("%s; if line %d is not meant to be part of it, %s", cure, v.continued, commentCure)
	}
	return cure
}

// quote shows an item, unless it comes from a stray line, which may be a secret that lacks its =.
func (v value) quote(item string) string {
	if !strings.Contains(firstLine(v.raw), item) {
		return "a word from a later line"
	}
	return fmt.Sprintf("%.60q", item)
}

// file returns the text of the file that the value names.
func (v value) file() (text string, ok bool) {
	path := v.text()
	text, err := ReadText(path)
	if err != nil {
		v.fail(fmt.Sprintf("names %q, which cannot be read: %v", path, err), v.cureFor(path, "name a file that the server's user may read"))
	}
	return text, err == nil
}

// list splits at commas and spaces.
func (v value) list() []string {
	return strings.FieldsFunc(v.raw, func(r rune) bool { return r == ',' || isBlank(r) })
}

func (v value) boolean() bool {
	text := strings.ToLower(v.raw)
	if slices.Contains([]string{"true", "t", "yes", "y", "on", "1"}, text) {
		return true
	}
	if !slices.Contains([]string{"", "false", "f", "no", "n", "off", "0"}, text) {
		v.unreadable("true or false", v.cureFor(text, "write true or false"))
	}
	return false
}

// number returns 0, for the default, unless the value is positive.
func (v value) number() int {
	n, err := strconv.ParseInt(v.raw, 10, 32)
	if v.raw != "" && (err != nil || n < 0) {
		v.unreadable("a positive whole number", v.cureFor(v.raw, "write digits only"))
		return 0
	}
	return int(n)
}

// duration reads seconds, or a number with a unit such as 500ms.
func (v value) duration() time.Duration {
	text := strings.ToLower(strings.Join(strings.Fields(v.raw), ""))
	if _, err := strconv.ParseInt(text, 10, 32); err == nil {
		text += "s"
	}
	d, err := time.ParseDuration(text)
	if v.raw != "" && (err != nil || d < 0) {
		v.unreadable("a time", v.cureFor(v.raw, "write whole seconds, or a number with ms, s or m"))
		return 0
	}
	return d
}

// size reads bytes, or a number with K, M or G, which all count in steps of 1024.
func (v value) size() int {
	if v.raw == "" {
		return 0
	}
	digits := strings.TrimRightFunc(v.raw, unicode.IsLetter)
	shift, known := unitShift(v.raw[len(digits):])
	n, err := strconv.Atoi(trim(digits))
	if !known || err != nil || n < 0 || n > (math.MaxInt>>4)>>shift {
		v.unreadable("a size", v.cureFor(v.raw, "write a whole number of bytes, KiB, MiB or GiB, such as 256KiB"))
		return 0
	}
	return n << shift
}

func unitShift(unit string) (shift int, known bool) {
	switch strings.ToLower(unit) {
	case "", "b":
		return 0, true
	case "k", "kb", "kib":
		return 10, true
	case "m", "mb", "mib":
		return 20, true
	case "g", "gb", "gib":
		return 30, true
	default:
		return 0, false
	}
}

func (v value) networks() (networks []netip.Prefix) {
	for _, item := range v.list() {
		network, err := netip.ParsePrefix(item)
		if addr, addrErr := netip.ParseAddr(item); addrErr == nil {
			addr = addr.Unmap()
			network, err = addr.Prefix(addr.BitLen())
		}
		if err != nil {
			v.fail("lists "+v.quote(item)+", which is no IP address or range", v.cureFor(item, "write them as in 192.0.2.7, 10.0.0.0/8"))
			break
		}
		networks = append(networks, network.Masked())
	}
	return networks
}
