package config

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// warnOfUnknown points out every key and variable that nothing has asked for.
func warnOfUnknown(s *settings) {
	known := slices.SortedFunc(maps.Keys(s.known), func(a, b name) int { return cmp.Compare(a.String(), b.String()) })
	sections := map[string]bool{}
	var variables []string
	for _, n := range known {
		sections[n.section] = true
		variables = append(variables, n.envName())
	}
	unlisted := map[string]bool{}
	for _, e := range slices.SortedFunc(maps.Values(s.entries), func(a, b *entry) int { return a.line - b.line }) {
		looksLikeBackend := s.entries[name{e.section, "urls"}] != nil ||
			(s.entries[name{e.section, "url"}] != nil && s.entries[name{e.section, "secret"}] != nil)
		switch {
		case s.known[e.name], unlisted[e.section], strings.HasSuffix(e.section, "-overrides"):
		case looksLikeBackend && !sections[e.section] && e.section != defaultSection:
			unlisted[e.section] = true
			s.warn(s.at(e.line), fmt.Sprintf("[%s] is not listed as a backend, so it is ignored", e.section), "add it to [backend] backends")
		default:
			s.warn(s.at(e.line), fmt.Sprintf("[%s] %s is not a known key", e.section, printableKey(e)),
				fmt.Sprintf("the nearest is %s", nearestKey(e.name, known)))
		}
	}
	for _, variable := range slices.Sorted(maps.Keys(s.env)) {
		if strings.HasPrefix(variable, envPrefix) && !slices.Contains(variables, variable) && !s.refersTo(variable) {
			nearest := slices.MinFunc(variables, func(a, b string) int { return distance(variable, a) - distance(variable, b) })
			s.warn(variable, "is not a known setting", "the nearest is "+nearest)
		}
	}
}

func (s *settings) refersTo(variable string) bool {
	for _, e := range s.entries {
		if strings.Contains(e.text, "$("+variable+")") {
			return true
		}
	}
	return false
}

var keyLike = regexp.MustCompile(`^[a-z_.-]{1,32}[0-9]?$`)

// printableKey hides what may be a secret on a line of its own, or after a key that lacks its =.
func printableKey(e *entry) string {
	if !keyLike.MatchString(e.key) || strings.Trim(e.text, "=") == "" {
		return "the start of this line"
	}
	return e.key
}

var coturnKeys = map[string]string{
	"static-auth-secret": "secret", "listening-port": "listen", "listening-ip": "listen", "external-ip": "publicaddress",
	"min-port": "relayports", "max-port": "relayports", "allowed-peer-ip": "allowedpeers", "denied-peer-ip": "deniedpeers",
	"total-quota": "allocations", "user-quota": "allocationsperaddress",
}

// nearestKey weighs the key above the section, so that it also finds a key
// that is right but misplaced.
func nearestKey(unknown name, known []name) name {
	if unknown.section == "mcu" { // These are other media servers' words for our keys.
		switch key := unknown.key; {
		case strings.Contains(key, "port"):
			return name{"mcu", "listen"}
		case strings.HasPrefix(key, "public"), strings.HasPrefix(key, "external"), strings.HasPrefix(key, "nat"):
			return name{"mcu", "publicaddress"}
		}
	}
	if ours, found := coturnKeys[strings.ReplaceAll(unknown.key, "_", "-")]; found && unknown.section == "turn" {
		return name{"turn", ours}
	}
	cost := func(n name) int { return 2*distance(unknown.key, n.key) + min(distance(unknown.section, n.section), 4) }
	return slices.MinFunc(known, func(a, b name) int { return cost(a) - cost(b) })
}

func distance(a, b string) int { return levenshtein.ComputeDistance(a[:min(len(a), 100)], b) }
