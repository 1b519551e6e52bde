package media

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/pion/sdp/v3"
)

// A publisher's m= lines go to each of its viewers, and every line to the media server. Talk's have 3 and about 200.
const maxMediaSections, maxSDPLines = 16, 1000

// description is an SDP that has been checked.
type description struct {
	lines        []string
	audio, video bool
	fingerprint  string
}

// parseDescription keeps the lines that it has judged, so that the media server cannot split them otherwise.
func parseDescription(text string) (d description, err error) {
	d.lines = strings.FieldsFunc(text, func(r rune) bool { return r == '\r' || r == '\n' })
	if len(d.lines) > maxSDPLines {
		return d, fmt.Errorf("it has more than %d lines", maxSDPLines)
	}
	var parsed sdp.SessionDescription
	if err := parsed.UnmarshalString(strings.Join(d.lines, "\r\n") + "\r\n"); err != nil {
		return d, err
	} else if len(parsed.MediaDescriptions) == 0 || strings.ContainsRune(text, 0) {
		return d, errors.New("it has no m= line, or has a NUL")
	} else if len(parsed.MediaDescriptions) > maxMediaSections {
		return d, fmt.Errorf("it has more than %d m= lines", maxMediaSections)
	}
	for _, line := range d.lines {
		switch lower := strings.ToLower(line); {
		case strings.HasPrefix(lower, "m="):
			kind := strings.TrimSpace(lower[len("m="):])
			d.audio, d.video = d.audio || strings.HasPrefix(kind, "audio"), d.video || strings.HasPrefix(kind, "video")
		case strings.HasPrefix(lower, "a=fingerprint:"):
			d.fingerprint = lower
		case isCandidateLine(line):
			if _, err := candidateAddress(line); err != nil {
				return d, err
			}
		}
	}
	return d, nil
}

func isCandidateLine(line string) bool {
	return strings.HasPrefix(strings.ToLower(line), "a=candidate")
}

// candidateAddress returns the zero address for a host name.
func candidateAddress(candidate string) (netip.Addr, error) {
	fields := strings.Split(strings.TrimSpace(candidate), " ") // foundation component transport priority address port "typ" type
	isNumber := func(at, bits int) bool {
		_, err := strconv.ParseUint(fields[at], 10, bits)
		return err == nil
	}
	if len(fields) < 8 || !isNumber(1, 16) || !isNumber(3, 32) || !isNumber(5, 16) || fields[6] != "typ" || strings.ContainsFunc(candidate, unicode.IsControl) {
		return netip.Addr{}, errors.New("a candidate is not of the form in RFC 8839")
	}
	address, _ := netip.ParseAddr(fields[4])
	return address.Unmap().WithZone(""), nil
}

// admits passes over host names, which the media server would have to look up.
func (s *Settings) admits(candidate string) bool {
	address, _ := candidateAddress(candidate)
	return s.admitsAddress(address)
}

func (s *Settings) admitsAddress(address netip.Addr) bool {
	contains := func(network netip.Prefix) bool { return network.Contains(address) }
	return address.IsValid() && !address.IsUnspecified() &&
		(!slices.ContainsFunc(s.BlockedCandidates, contains) || slices.ContainsFunc(s.AllowedCandidates, contains))
}

// filter returns the SDP without the candidates that are not admitted.
func (s *Settings) filter(d description) string {
	kept := slices.DeleteFunc(slices.Clone(d.lines), func(line string) bool { return isCandidateLine(line) && !s.admits(line) })
	return strings.Join(kept, "\r\n") + "\r\n"
}
