package doctor

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pion/stun/v4"

	"switchboard/internal/finding"
	"switchboard/internal/turn"
	"switchboard/internal/turnclient"
	"switchboard/internal/turnserver"
)

const turnCheck = "turn"

// login is what a TURN client shows, with the cure for its refusal.
type login struct{ username, password, cure string }

// examineTURNState judges the built-in TURN server by what the running one reports.
func (p Target) examineTURNState(state *turnserver.Status) []finding.Finding {
	switch wanted := p.Settings.TURNServer; {
	case wanted == nil:
	case state == nil:
		return about("", finding.Warn(turnCheck, "the server runs without the built-in TURN server that the file asks for", "restart the server"))
	case state.Problem != "":
		return about("", finding.Fail(turnCheck, "the relays' public address cannot be found: "+state.Problem, "correct that name, or set [turn] publicaddress"))
	case len(wanted.TURN) == 0:
		return about("", finding.Warn(turnCheck, "it cannot be tried, as the settings do not name this server", "set [turn] publicaddress to the name in Talk's settings"))
	case state.Refused["wrong_credentials"] > 0 && state.Allocated == 0:
		return about("", finding.Warn(turnCheck, "it has refused all credentials so far", "give Talk's TURN server entry the secret in [turn] secret; scanners cause this too"))
	}
	return nil
}

func (p Target) examineOwnTURN(ctx context.Context, url string, media []netip.AddrPort) finding.Finding {
	who := login{cure: "restart the server if [turn] secret has changed, and check that no other TURN server has that port"}
	who.username, who.password = turn.Credentials(p.Settings.TURN.Secret, "doctor", time.Now())
	return p.examineTURN(ctx, url, who, media)
}

// examineTURN sends data through an allocation. The test on Talk's admin page sends none.
func (p Target) examineTURN(ctx context.Context, url string, who login, media []netip.AddrPort) finding.Finding {
	server, err := stun.ParseURI(url)
	if err != nil {
		return finding.Fail(turnCheck, "it is no TURN URL", "write the server as host:port")
	}
	allocate := func() (*turnclient.Relay, error) {
		ctx, cancel := context.WithTimeout(ctx, probeTimeout)
		defer cancel()
		return turnclient.Allocate(ctx, turnclient.Config{URL: url, Username: who.username, Password: who.password, RootCAs: p.Settings.RootCAs})
	}
	relay, err := allocate()
	if err != nil {
		return p.explainAllocation(ctx, server, who, err)
	}
	defer relay.Close() //nolint:errcheck // The allocation expires anyway.
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	own, passed := relay.Address(), []string{}
	if i := slices.IndexFunc(media, func(a netip.AddrPort) bool { return a.Addr().Is4() == own.Addr().Is4() }); i >= 0 {
		request, isAnswer := mediaProbe()
		if !exchange(ctx, func() { _, _ = relay.WriteTo(request, net.UDPAddrFromAddrPort(media[i])) }, relay, isAnswer) {
			return finding.Fail(turnCheck, fmt.Sprintf("it allocates, but carries no data to the media server at %v", media[i]),
				"in a cluster, list all nodes in [turn] allowedpeers; otherwise correct [mcu] publicaddress")
		}
		passed = append(passed, "to the media server")
	}
	if wanted := p.Settings.TURNServer; wanted.Public || len(wanted.AllowedPeers) > 0 {
		if carried, tried := fromPeer(ctx, relay); tried && !carried {
			return p.unreached(turnCheck, fmt.Sprintf("the relay's UDP port, one of %d-%d,", wanted.FirstPort, wanted.LastPort), own.Addr(), "correct [turn] publicaddress if "+own.Addr().String()+" is not this server's")
		} else if tried {
			passed = append(passed, "from a peer")
		} else if second, err := allocate(); err == nil && betweenRelays(ctx, relay, second) {
			passed = append(passed, "from another relay")
		}
	}
	if len(passed) == 0 {
		return finding.Warn(turnCheck, "it allocates, but no peer could be found to send data to", "make a call from a network that blocks UDP")
	}
	return finding.Pass(turnCheck, fmt.Sprintf("an allocation at %v carries data %s", own.Addr(), strings.Join(passed, " and ")))
}

func (p Target) explainAllocation(ctx context.Context, server *stun.URI, who login, err error) finding.Finding {
	if refusal, ok := errors.AsType[*stun.TurnError](err); ok {
		switch refusal.ErrorCodeAttr.Code {
		case stun.CodeUnauthorized:
			return finding.Fail(turnCheck, "it refuses the credentials", who.cure)
		case stun.CodeAllocQuotaReached:
			return finding.Fail(turnCheck, "its quota is used up", "raise [turn] allocations or allocationsperaddress")
		default:
			return finding.Fail(turnCheck, "it refuses an allocation: "+refusal.ErrorCodeAttr.String(), "read the server's log")
		}
	}
	found := finding.OfRequest(err)
	if addresses, _ := resolve(ctx, server.Host); len(addresses) > 0 && (found.Check == "tcp" || found.Check == "answer") {
		port := fmt.Sprint(strings.ToUpper(server.Proto.String()), " port ", server.Port)
		return p.unreached(turnCheck, port, addresses[0], "TURN cannot pass a reverse proxy")
	}
	return finding.Fail(turnCheck, found.Detail, found.Cure)
}

// fromPeer sends to the relay from a plain socket. It cannot try if the server allows no peer at this machine's address.
func fromPeer(ctx context.Context, relay *turnclient.Relay) (carried, tried bool) {
	peer, err := new(net.Dialer).DialContext(ctx, "udp", relay.Address().String())
	if err != nil {
		return false, false
	}
	defer peer.Close()
	seen, err := relay.SeenAs()
	if err != nil || seen.Addr().IsLoopback() != relay.Address().Addr().IsLoopback() || relay.Permit(seen) != nil {
		return false, false
	}
	text := []byte(rand.Text())
	return exchange(ctx, func() { _, _ = peer.Write(text) }, relay, func(got []byte) bool { return bytes.Equal(got, text) }), true
}

func betweenRelays(ctx context.Context, first, second *turnclient.Relay) bool {
	defer second.Close() //nolint:errcheck // The allocation expires anyway.
	text := []byte(rand.Text())
	return first.Permit(second.Address()) == nil &&
		exchange(ctx, func() { _, _ = second.WriteTo(text, first.LocalAddr()) }, first, func(got []byte) bool { return bytes.Equal(got, text) })
}
