package doctor

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"switchboard/hub/media/sfu"
	"switchboard/internal/finding"
	"switchboard/internal/netguard"
)

// examineMedia judges the built-in media server by what the running one reports.
func (p Target) examineMedia(state *sfu.Status) []finding.Finding {
	switch wanted := p.Settings.Media.Builtin; {
	case state != nil:
		return append([]finding.Finding{examineCandidates(state), examineReach(state)}, examineMediaDrops(state)...)
	case wanted != nil:
		return []finding.Finding{finding.Warn("media addresses", "the server runs without the built-in media server that the file asks for", "restart the server")}
	}
	return nil
}

func examineCandidates(state *sfu.Status) finding.Finding {
	const check, cure = "media addresses", "set [mcu] publicaddress to the address or name at which clients reach this machine"
	var names []string
	for _, candidate := range state.Candidates {
		names = append(names, candidate.String())
	}
	offered := "clients are offered " + strings.Join(names, ", ")
	has := func(is func(netip.Addr) bool) bool {
		return slices.ContainsFunc(state.Candidates, func(c netip.AddrPort) bool { return is(c.Addr()) })
	}
	switch {
	case state.Problem != "":
		return finding.Fail(check, offered+", because the public address cannot be found: "+state.Problem, "correct that name or server, or "+cure)
	case !has(func(a netip.Addr) bool { return !a.IsLoopback() }):
		return finding.Warn(check, offered+", which only this machine can reach", "write only the port in [mcu] listen")
	case !has(netguard.IsPublic):
		return finding.Warn(check, offered+", which nobody can reach from the internet", "for calls from there, "+cure)
	case !has(func(a netip.Addr) bool { return a.Is4() && netguard.IsPublic(a) }):
		return finding.Warn(check, offered+", which clients without IPv6 cannot reach from the internet", cure)
	}
	return finding.Pass(check, offered)
}

func examineReach(state *sfu.Status) finding.Finding {
	const check = "media port"
	cure := fmt.Sprintf("open or forward port %d for UDP and TCP, past any proxy or balancer, and check the addresses above", state.Listen.Port())
	failed, connected := state.Ended["never_reached"], state.Connected
	detail := fmt.Sprintf("%d of %d connections since the start never reached it", failed, connected+failed)
	lately := connected == 0 || state.UnreachedInARow > 3
	switch open := state.Streams + state.Subscribers; {
	case connected+failed == 0:
		return finding.Pass(check, "nobody has tried it since the start; make a call, and run this again")
	case connected == 0 && state.Dropped["blocked_address"] > 0:
		return finding.Fail(check, detail, "correct [mcu] blockedcandidates, which has refused them")
	case lately:
		return finding.Fail(check, fmt.Sprintf("clients never reach it: the last %d connections have failed", state.UnreachedInARow), cure)
	case failed > 2 && failed > connected/10:
		return finding.Warn(check, detail, cure)
	case open > 2 && state.OverTCP == open:
		return finding.Warn(check, "all connections use TCP, which stalls at each lost packet", fmt.Sprintf("open or forward port %d for UDP too", state.Listen.Port()))
	}
	return finding.Pass(check, detail)
}

func examineMediaDrops(state *sfu.Status) (findings []finding.Finding) {
	const check = "media port"
	if count := state.Dropped["stun_or_turn"]; count > 0 {
		findings = append(findings, finding.Warn(check,
			fmt.Sprintf("it has had %d requests for a STUN or TURN server; Chrome never connects if Talk names this port as one", count),
			"remove this port from the STUN and TURN servers in Talk's settings; if it is not there, the requests came from a scanner"))
	}
	if state.ReadBuffer < sfu.BufferSize {
		findings = append(findings, finding.Warn(check, fmt.Sprintf("its buffers hold only %d KiB, so a busy moment can lose packets", state.ReadBuffer>>10), sfu.BufferCure))
	}
	return findings
}
