package doctor

import (
	"fmt"
	"net/netip"
	"testing"

	"switchboard/config"
	"switchboard/hub/media/sfu"
	. "switchboard/internal/testkit"
)

// A real server takes 30 s to count a client that never comes, and has no public address in a test.
func TestMediaIsJudgedByTheServersReport(t *testing.T) {
	at := func(addresses ...string) (list []netip.AddrPort) {
		for _, address := range addresses {
			list = append(list, netip.AddrPortFrom(netip.MustParseAddr(address), 3480))
		}
		return list
	}
	public, unreached := at("11.0.0.1", "10.0.0.1"), map[string]uint64{"never_reached": 4}
	for want, state := range map[string]sfu.Status{
		"ok clients are offered 11.0.0.1:3480, 10.0.0.1:3480":            {Candidates: public},
		"warn clients are offered 10.0.0.1:3480, which nobody can reach": {Candidates: at("10.0.0.1")},
		"clients without IPv6":                                                  {Candidates: at("2a00::1", "10.0.0.1")},
		"fail clients are offered 10.0.0.1:3480, because":                       {Candidates: at("10.0.0.1"), Problem: "no such host"},
		"fail clients never reach it":                                           {Candidates: public, Ended: unreached},
		"correct [mcu] blockedcandidates":                                       {Candidates: public, Ended: unreached, Dropped: map[string]uint64{"blocked_address": 9}},
		"warn 4 of 14 connections since the start never reached it":             {Candidates: public, Ended: unreached, Connected: 10},
		"the last 4 connections have failed":                                    {Candidates: public, Ended: unreached, Connected: 400, UnreachedInARow: 4},
		"ok 4 of 404 connections":                                               {Candidates: public, Ended: unreached, Connected: 400},
		"warn all connections use TCP":                                          {Candidates: public, Connected: 4, Streams: 2, Subscribers: 2, OverTCP: 4},
		"warn its buffers hold only 208 KiB, so a busy moment can lose packets": {Candidates: public, ReadBuffer: 212992},
	} {
		var text string
		for _, f := range (Target{Settings: new(config.Config)}).examineMedia(&state) {
			text += fmt.Sprintln(f.Status, f.Detail, f.Cure)
		}
		HasText(t, text, want)
	}
}
