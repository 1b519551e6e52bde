package config

import (
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// sampleSecrets are the published values that the patterns below would miss, as fold spells them.
const sampleSecrets = "" +
	// nextcloud-spreed-signaling
	"6d1c17a7c7364e22b02ce2955b7ecc64 staticsecretsameinserverconf " +
	// Talk, its recording server and its live transcription
	"0005b57434a23bf05a50dab2cddd555b532e76ffa1fb1d9904bfe513b23855bf d21e7fba706c5757e25bf0419a18dfaf3bb2c89b9554b5bec138a07d20ad5bb5 oompaloompa " +
	// Janus
	"janusrocks janusoverlord anyapikeyyoumayhaveset " +
	// coturn and eturnal
	"north logen library bloody9 youhavetoberealistic longandcryptic crypt1c " +
	// NATS and Redis
	"s3cr3t t0ps3cr3t t0ps3cr3tt00 s3crett0ken foobared ffa9203c493aa99 " +
	// This project
	"trialpassword sharedbytheserverandthebackend " +
	// What a template writes for a variable that is not set
	"none null nil undefined novalue true false " +
	// A comic that guides quote
	"correcthorsebatterystaple"

// sampleWords are what the authors of samples make their secrets of.
const sampleWords = `a an the my your our own some any this that it me here is in of for and or to with from same as do not please
	secret secrets password passwd pass pwd passphrase phrase key token value string hash block hex char chars characters byte bytes
	change changed replace insert enter put set fill generate generated chosen choose use keep
	very more super top long strong secure insecure random unique good new default example sample dummy demo test testing dev todo foo bar
	shared static auth api rest service internal client clients session checksums encryption allowall admin user guest root
	nextcloud nc cloud talk spreed signaling signalling hpb backend server recording turn coturn janus nats redis postgres db database switchboard
	openssl rand base geheim geheimnis passwort dein mein hier`

var (
	// A template's gap that nobody has filled, such as <secret>, ${SECRET}, {{ secret }} or $(openssl rand -hex 16).
	templateGap = regexp.MustCompile(`^(<[\pL\d _./:-]+>|\[[\pL\d _.-]+]|\$?\{+[\w .|:?-]+}+|\$\([\w -]+\)|\$[A-Z][A-Z\d_]+|%[A-Z_]+%|@[A-Z_]+@|__[A-Z_]+__|[*.…]{3,})$`)
	onlyWords   = regexp.MustCompile(`^\d{0,2}((` + strings.Join(strings.Fields(sampleWords), "|") + `)\d{0,2})+\d{0,6}$`)
	asksForEdit = regexp.MustCompile(`^\D*(change(me|this|it)|replace(me|this|with)|placeholder|yoursecret|secrethere)\D*\d{0,4}\D*$`)
)

// fold drops what a copy may differ in without being harder to guess: case, quotes and punctuation.
func fold(secret string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, secret)
}

// isSample reports whether a secret is from a public sample or guide, or is a placeholder like theirs.
func isSample(secret string) bool {
	folded := fold(secret)
	unquoted := strings.TrimFunc(secret, func(r rune) bool { return unicode.Is(unicode.Quotation_Mark, r) || r == '`' || isBlank(r) })
	return slices.Contains(strings.Fields(sampleSecrets), folded) || templateGap.MatchString(unquoted) ||
		onlyWords.MatchString(folded) || asksForEdit.MatchString(folded) || isKeyboardRun(folded)
}

// isKeyboardRun finds 1234, qwerty, xxxxxxxx and their repetitions.
func isKeyboardRun(folded string) bool {
	if len(folded) < 3 {
		return false
	}
	period := strings.Index(folded[1:]+folded, folded) + 1
	return slices.ContainsFunc([]string{"0123456789abcdefghijklmnopqrstuvwxyz", "01234567890abcdef", "abcdef0123456789", "abcdef1234567890", "abc123456", "qwertyuiop", "qwertzuiop"},
		func(run string) bool { return strings.Contains(run, folded[:period]) })
}

func (v value) warnOfSample(subject string) {
	cure := "make a new one with openssl rand -hex 32, and set it here and "
	switch v.name {
	case name{"admin", "password"}:
		cure = "choose another; if the account exists already, also run switchboard user reset admin"
	case name{"clients", "internalsecret"}:
		cure += "in the recording server and other internal clients, or without those remove the key, as it opens every room"
	case name{"turn", "secret"}:
		cure += "as the TURN server's static-auth-secret, also in Talk's settings"
	case name{"turn", "apikey"}:
		cure += "as Janus's turn_rest_api_key"
	case name{"mcu", "apisecret"}:
		cure += "as Janus's api_secret"
	case name{"mcu", "adminkey"}:
		cure += "as the admin_key of Janus's videoroom"
	case name{"acme", "secret"}:
		cure += "on the other nodes"
	case name{"builtin", "secret"}:
		cure += "in the signaling server"
	case name{v.section, "secret"}:
		cure += "as the shared secret in Talk's settings"
	default:
		cure += "in that service"
	}
	if v.section != "admin" {
		cure += "; then restart the server"
	}
	v.settings.samples = append(v.settings.samples, v.name)
	v.warn(subject+" from a public sample or guide, or a placeholder, so anyone can guess it", cure)
}

// warnOfSamplePassword looks at every place where a service's URL can hold a password.
func (v value) warnOfSamplePassword(u *url.URL) {
	password, hasPassword := u.User.Password()
	if !hasPassword && v.section == "nats" {
		password = u.User.Username() // NATS takes a lone name for a token.
	}
	if slices.ContainsFunc([]string{password, u.Query().Get("password"), u.Query().Get("sslpassword")}, isSample) {
		v.warnOfSample("has a password")
	}
}
