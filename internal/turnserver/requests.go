package turnserver

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pion/stun/v4"
	pion "github.com/pion/turn/v5"
	"golang.org/x/time/rate"

	"switchboard/internal/clock"
	"switchboard/internal/throttle"
	"switchboard/internal/turn"
)

// requestLimits keep apart the senders whose address may be forged, so that they cannot use up what the others need.
type requestLimits struct {
	proven, unproven *throttle.Allowance
	allUnproven      *rate.Limiter
}

func newRequestLimits(c clock.Clock) requestLimits {
	return requestLimits{
		proven:      throttle.NewAllowance(c, 20_000, time.Millisecond),
		unproven:    throttle.NewAllowance(c, 4000, 5*time.Millisecond),
		allUnproven: rate.NewLimiter(10_000, 20_000),
	}
}

func (l requestLimits) allow(from netip.Addr, proven bool, now time.Time) bool {
	if proven {
		return l.proven.Use(from)
	}
	return l.unproven.Use(from) && l.allUnproven.AllowN(now, 1)
}

// request is what pion's callbacks know of the request that they run for, and what they find out.
type request struct {
	client
	message *stun.Message
	loop    *loop // It has read the request, unless that came over TCP.
	realm   string
	// allocation is the client's, or the one that it would get.
	allocation *allocation
	isNew      bool

	key           stun.MessageIntegrity
	authenticated bool
	refusal       stun.ErrorCode // It replaces pion's less exact one.
	reply         []byte
}

// realmOf is different for each address, and so proves that a client can receive there. pion's nonce is the same for all.
func (s *Server) realmOf(address netip.Addr) string {
	mac := hmac.New(sha256.New, []byte(s.realmKey))
	mac.Write(address.AsSlice())
	return "turn-" + hex.EncodeToString(mac.Sum(nil)[:6])
}

func (s *Server) receiveRequest(out *outbox, from flow, m *stun.Message) {
	r := &request{message: m, loop: out.loop, realm: s.realmOf(from.Remote.Addr())}
	claimed, _ := m.Get(stun.AttrRealm)
	if !s.limits.allow(from.Remote.Addr(), from.stream != nil || string(claimed) == r.realm, s.config.Clock.Now()) {
		s.count(requestFlood)
		if from.stream != nil {
			from.stream.interrupt()
		}
		return
	}
	r.client = s.clientOf(from)
	switch m.Type.Method {
	case stun.MethodBinding:
		r.respond(stun.ClassSuccessResponse, &stun.XORMappedAddress{IP: from.Remote.Addr().AsSlice(), Port: int(from.Remote.Port())})
	case stun.MethodAllocate, stun.MethodRefresh, stun.MethodCreatePermission, stun.MethodChannelBind:
		s.engine.handle(r)
		r.amend()
	default:
		r.respond(stun.ClassErrorResponse, stun.CodeBadRequest)
	}
	if r.reply != nil {
		out.sendReply(r.client, r.reply)
	}
}

func (r *request) respond(class stun.MessageClass, attributes ...stun.Setter) {
	header := []stun.Setter{stun.NewType(r.message.Type.Method, class), stun.NewTransactionIDSetter(r.message.TransactionID)}
	if r.message.Contains(stun.AttrFingerprint) {
		attributes = append(attributes, stun.Fingerprint)
	}
	if reply, err := stun.Build(append(header, attributes...)...); err == nil {
		r.reply = reply.Raw
	}
}

// amend corrects pion's reply.
func (r *request) amend() {
	var challenge stun.Message
	var nonce stun.Nonce
	var code stun.ErrorCodeAttribute
	switch {
	case r.authenticated && r.refusal != 0:
		r.respond(stun.ClassErrorResponse, r.refusal, r.key)
	case r.authenticated && r.reply == nil: // pion is silent if there is no allocation.
		r.respond(stun.ClassErrorResponse, stun.CodeAllocMismatch, r.key)
	case !r.authenticated && decode(&challenge, r.reply) == nil && challenge.Parse(&nonce, &code) == nil:
		r.respond(stun.ClassErrorResponse, code.Code, nonce, stun.NewRealm(r.realm))
	}
}

// keyFor lets credentials that have expired keep the allocation that they made, or they would end a call.
func (s *Server) keyFor(r *request, username, realm string) bool {
	end, _, _ := strings.Cut(username, ":")
	expiry, err := strconv.ParseInt(end, 10, 64)
	switch now := s.config.Clock.Now(); {
	case realm != r.realm:
	case err != nil:
		s.refuseCredentials(r)
	case now.Unix() > expiry && (r.isNew || r.allocation.username != username):
		s.count(expiredCredentials)
		s.log.Info("TURN credentials have expired", "address", r.Remote.Addr(), "seconds_ago", now.Unix()-expiry,
			"cure", "reload a page that has been open for a day; if it happens to all, correct the clock here or at the backend")
	default:
		r.key = pion.GenerateAuthKey(username, realm, turn.Password(s.config.Secret, username))
		if r.isNew {
			r.allocation.username = username
		}
		return true
	}
	return false
}

func (s *Server) refuseCredentials(r *request) {
	s.count(wrongCredentials)
	s.log.Info("TURN credentials refused", "address", r.Remote.Addr(), "cure", "give Talk's TURN server entry the secret in [turn] secret")
}

// permits decides a permission, alone or as part of a channel.
func (s *Server) permits(r *request, ip net.IP) bool {
	peer, isBinding := addressOf(ip), r.message.Type.Method == stun.MethodChannelBind
	number, _ := r.message.Get(stun.AttrChannelNumber)
	switch {
	case isBinding && (len(number) < 2 || !isChannelData(number)):
		r.refusal = stun.CodeBadRequest
	case !s.mayPermit(peer):
		r.refusal = stun.CodeForbidden
		s.count(deniedPeer)
		s.logDenied(r.Remote.Addr(), peer)
	case !r.allocation.hasRoomFor(peer, number):
		r.refusal = stun.CodeInsufficientCapacity
		s.count(tooManyPeers)
	default:
		return true
	}
	return false
}

// logDenied does not warn, since every direct call names the private addresses of its participants.
func (s *Server) logDenied(client, peer netip.Addr, details ...any) {
	s.counters.lastDenied.Store(&peer)
	cure := "if that is your Janus or another node, add it to [turn] allowedpeers"
	if !s.config.Peers.Public && isPublic(peer) {
		cure += "; for direct or federated calls, set [turn] relay = public"
	}
	s.log.Info("a TURN client may not reach a peer", slices.Concat([]any{"address", client, "peer", peer}, details, []any{"cure", cure})...)
}

// relayAddress returns the best one of a family.
func (s *Server) relayAddress(ipv4 bool) (netip.Addr, bool) {
	addresses := s.addresses()
	if i := slices.IndexFunc(addresses, func(a netip.AddrPort) bool { return a.Addr().Is4() == ipv4 }); i >= 0 {
		return addresses[i].Addr(), true
	}
	return netip.Addr{}, false
}
