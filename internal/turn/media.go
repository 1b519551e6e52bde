package turn

import "net/netip"

// ProbeUser is the user name of a STUN binding request that only asks whether the media port can be reached.
const ProbeUser = "switchboard-doctor"

// Media is a media server in the same process, which relays reach without a socket.
type Media interface {
	// Addresses are those that its clients are offered.
	Addresses() []netip.AddrPort
	// Receive may change the packet, but keeps no reference to it.
	Receive(from Link, packet []byte)
	// Forget says that nothing more will come over a link.
	Forget(Link)
}

// Link is the way from the media server back to one client of the TURN server. Its methods never wait.
type Link interface {
	// Address is that of the client's relay.
	Address() netip.AddrPort
	Send(packet []byte)
	// IsTCP and Backlog describe the client's connection to the TURN server.
	IsTCP() bool
	Backlog() int
}
