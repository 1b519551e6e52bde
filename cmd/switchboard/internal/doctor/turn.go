package doctor

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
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
	case state.LastDenied != nil && !wanted.Public:
		return about("", finding.Warn(turnCheck, fmt.Sprint("a client was not allowed to reach a peer, lastly ", state.LastDenied),
			"if that is your Janus or another node, add it to [turn] allowedpeers; for direct or federated calls, set [turn] relay = public"))
	}
	return nil
}

func (p Target) examineOwnTURN(ctx context.Context, url string, media []netip.AddrPort) []finding.Finding {
	who := login{cure: "restart the server if [turn] secret has changed, and check that no other TURN server has that port"}
	who.username, who.password = turn.Credentials(p.Settings.TURN.Secret, "doctor", time.Now())
	return p.examineTURN(ctx, url, url, who, media)
}

// examineTURN tries each address of the URL's host, since a client may be given any.
func (p Target) examineTURN(ctx context.Context, subject, url string, who login, media []netip.AddrPort) []finding.Finding {
	server, err := stun.ParseURI(url)
	if err != nil {
		return about(subject, finding.Fail(turnCheck, "it is no TURN URL", "write the server as host:port"))
	}
	addresses, err := resolve(ctx, server.Host)
	if err != nil {
		found := finding.OfRequest(err)
		return about(subject, finding.Fail(turnCheck, found.Detail, found.Cure))
	}
	var checks []step
	for _, address := range addresses {
		probe := turnProbe{p, server, address, who}
		checks = append(checks, func() []finding.Finding {
			return about(fmt.Sprint(subject, " at ", address), probe.examine(ctx, media))
		})
	}
	return sideBySide(checks)
}

// turnProbe tries one way to a TURN server.
type turnProbe struct {
	Target
	server  *stun.URI
	address netip.Addr
	who     login
}

func (p turnProbe) allocate(ctx context.Context) (*turnclient.Relay, error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	return turnclient.Allocate(ctx, turnclient.Config{
		URL: p.server.String(), Address: p.address, Username: p.who.username, Password: p.who.password, RootCAs: p.Settings.RootCAs,
	})
}

// examine sends data through an allocation. The test on Talk's admin page sends none.
func (p turnProbe) examine(ctx context.Context, media []netip.AddrPort) finding.Finding {
	relay, err := p.allocate(ctx)
	if err != nil {
		return p.explainAllocation(err)
	}
	defer relay.Close() //nolint:errcheck // The allocation expires anyway.
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	own, passed := relay.Address(), []string{}
	for _, address := range media {
		if address.Addr().Is4() != own.Addr().Is4() {
			continue
		}
		request, isAnswer := mediaProbe()
		if !exchange(ctx, func() { _, _ = relay.WriteTo(request, net.UDPAddrFromAddrPort(address)) }, relay, isAnswer) {
			return finding.Fail(turnCheck, fmt.Sprintf("it allocates, but carries no data to the media server at %v", address),
				"in a cluster, list all nodes in [turn] allowedpeers on each, and open [turn] relayports between them; otherwise correct [mcu] publicaddress")
		}
		passed = []string{"to the media server"}
	}
	if wanted := p.Settings.TURNServer; wanted.HasSockets() {
		if carried, tried := fromPeer(ctx, relay); tried && !carried {
			return p.unreached(turnCheck, fmt.Sprintf("the range of UDP ports %d-%d", wanted.FirstPort, wanted.LastPort), own.Addr(), "correct [turn] publicaddress if "+own.Addr().String()+" is not this server's")
		} else if tried {
			passed = append(passed, "from a peer")
		} else if second, err := p.allocate(ctx); err == nil && betweenRelays(ctx, relay, second) {
			passed = append(passed, "from another relay")
		}
	}
	if len(passed) == 0 {
		return finding.Warn(turnCheck, "it allocates, but no peer could be found to send data to", "make a call from a network that blocks UDP")
	}
	return finding.Pass(turnCheck, fmt.Sprintf("an allocation at %v carries data %s", own.Addr(), strings.Join(passed, " and ")))
}

func (p turnProbe) explainAllocation(err error) finding.Finding {
	if refusal, ok := errors.AsType[*stun.TurnError](err); ok {
		switch refusal.ErrorCodeAttr.Code {
		case stun.CodeUnauthorized:
			return finding.Fail(turnCheck, "it refuses the credentials", p.who.cure)
		case stun.CodeAllocQuotaReached:
			return finding.Fail(turnCheck, "its quota is used up", "raise the limit that the server's log names")
		default:
			return finding.Fail(turnCheck, "it refuses an allocation: "+refusal.ErrorCodeAttr.String(), "read the server's log")
		}
	}
	found := finding.OfRequest(err)
	if found.Check == "tcp" || found.Check == "answer" {
		port := fmt.Sprint(strings.ToUpper(p.server.Proto.String()), " port ", p.server.Port)
		return p.unreached(turnCheck, port, p.address, recordCure, "TURN cannot pass a reverse proxy")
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
