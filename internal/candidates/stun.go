package candidates

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"time"

	"github.com/pion/stun/v4"
)

// askSTUN returns the IPv4 address that a STUN server sees. The port is of no use: a NAT must forward the media port as it is.
func askSTUN(ctx context.Context, server string) ([]netip.Addr, error) {
	host, port := splitPort(server, 3478)
	conn, err := new(net.Dialer).DialContext(ctx, "udp4", net.JoinHostPort(host, strconv.Itoa(int(port))))
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	request := stun.MustBuild(stun.TransactionID, stun.BindingRequest, stun.Fingerprint)
	for buffer, tries := make([]byte, 1500), 0; tries < 5 && ctx.Err() == nil; tries++ {
		_, _ = conn.Write(request.Raw) // A failure shows as no answer.
		_ = conn.SetReadDeadline(time.Now().Add(500 * time.Millisecond))
		n, _ := conn.Read(buffer)
		var response stun.Message
		var mapped stun.XORMappedAddress
		if stun.Decode(buffer[:n], &response) == nil && response.TransactionID == request.TransactionID && mapped.GetFrom(&response) == nil {
			address, _ := netip.AddrFromSlice(mapped.IP)
			return []netip.Addr{address}, nil
		}
	}
	return nil, fmt.Errorf("the STUN server %s does not answer", server)
}
