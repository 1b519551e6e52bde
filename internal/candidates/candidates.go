// Package candidates finds the addresses at which clients can reach a port of this machine.
// A lite media server must name them in its SDP, and a TURN server in its replies.
package candidates

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"switchboard/internal/clock"
	"switchboard/internal/netguard"
)

const (
	// A client checks every address from each of its own, for each of its connections.
	maxAddresses  = 6
	lookupTimeout = 3 * time.Second
)

// Finder keeps the addresses current.
type Finder struct {
	Listen            netip.AddrPort
	Public, HostNames []string
	STUNServer        string
	// The log names the server that has the port, and the section with its publicaddress.
	Owner, Section string
	Log            *slog.Logger

	found map[string][]netip.Addr // A look-up that fails keeps its last result. Only Refresh uses it.

	mu        sync.Mutex
	addresses []netip.AddrPort
	problem   string
}

// Addresses returns the best first.
func (f *Finder) Addresses() []netip.AddrPort {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.addresses
}

// Problem says which look-up has failed, if any.
func (f *Finder) Problem() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.problem
}

// Follow refreshes until ctx ends: every minute, but often at first, since the network may still be coming up.
func (f *Finder) Follow(ctx context.Context) {
	for pause := time.Second; ; pause = min(pause+pause/2, time.Minute) {
		if clock.Sleep(ctx, clock.OrSystem(nil), pause); ctx.Err() != nil {
			return
		}
		f.Refresh(ctx)
	}
}

// Refresh looks again. Only one may run at a time.
func (f *Finder) Refresh(ctx context.Context) {
	lookups, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	own, ownErr := f.ownAddresses()
	addresses, err := f.outerAddresses(lookups, own)
	if len(addresses) == 0 {
		err = errors.Join(err, ownErr)
	}
	for _, address := range own {
		addresses = append(addresses, netip.AddrPortFrom(address, f.Listen.Port()))
	}
	var unique []netip.AddrPort
	for _, address := range addresses {
		if !slices.Contains(unique, address) && len(unique) < maxAddresses {
			unique = append(unique, address)
		}
	}
	problem := ""
	if err != nil {
		problem = strings.ReplaceAll(err.Error(), "\n", "; ")
	}
	if ctx.Err() != nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if problem != "" && f.problem == "" {
		f.Log.Warn(f.Owner+" cannot find its public address", "problem", problem,
			"cure", "correct that name or server, or set ["+f.Section+"] publicaddress to the address at which clients reach this machine")
	}
	if f.addresses == nil {
		f.Log.Info(f.Owner+" is listening", "address", f.Listen.String(), "candidates", fmt.Sprint(unique))
	} else if !slices.Equal(unique, f.addresses) {
		f.Log.Info(f.Owner+"'s addresses have changed", "candidates", fmt.Sprint(unique))
	}
	f.addresses, f.problem = unique, problem
}

// ownAddresses has the public ones first, and of each kind IPv4 first. Loopback is the last resort.
func (f *Finder) ownAddresses() (addresses []netip.Addr, _ error) {
	if !f.Listen.Addr().IsUnspecified() {
		return []netip.Addr{f.Listen.Addr()}, nil
	}
	interfaces, err := net.Interfaces()
	for _, one := range interfaces {
		networks, _ := one.Addrs()
		for _, network := range networks {
			prefix, _ := netip.ParsePrefix(network.String())
			if address := prefix.Addr(); one.Flags&net.FlagRunning != 0 && address.IsGlobalUnicast() && f.serves(address) {
				addresses = append(addresses, address)
			}
		}
	}
	if addresses == nil {
		return []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1})}, err
	}
	rank := func(address netip.Addr) int {
		if netguard.IsPublic(address) {
			return address.BitLen()
		}
		return 256 + address.BitLen()
	}
	slices.SortStableFunc(addresses, func(a, b netip.Addr) int { return rank(a) - rank(b) })
	// A machine can have many temporary IPv6 addresses, which must not crowd out its private one.
	public6 := 0
	return slices.DeleteFunc(addresses, func(address netip.Addr) bool {
		if rank(address) != 128 {
			return false
		}
		public6++
		return public6 > 2
	}), nil
}

func (f *Finder) serves(address netip.Addr) bool {
	listen := f.Listen.Addr()
	return listen == netip.IPv6Unspecified() || listen.Is4() == address.Is4()
}

// outerAddresses are those in front of a NAT.
func (f *Finder) outerAddresses(ctx context.Context, own []netip.Addr) (addresses []netip.AddrPort, _ error) {
	var problems []error
	add := func(name string, port uint16, lookup func(context.Context, string) ([]netip.Addr, error), keep func(netip.Addr) bool) {
		found, err := lookup(ctx, name)
		if f.found == nil {
			f.found = map[string][]netip.Addr{}
		}
		if err == nil {
			f.found[name] = found
		}
		problems = append(problems, err)
		for _, address := range f.found[name] {
			if address = address.Unmap(); keep(address) {
				addresses = append(addresses, netip.AddrPortFrom(address, port))
			}
		}
	}
	switch {
	case len(f.Public) > 0:
		for _, setting := range f.Public {
			host, port := splitPort(setting, f.Listen.Port())
			add(host, port, resolve, func(address netip.Addr) bool { return f.serves(address) || host == address.String() })
		}
	case f.STUNServer != "":
		add(f.STUNServer, f.Listen.Port(), askSTUN, f.serves)
	case f.Listen.Addr().IsLoopback(), slices.ContainsFunc(own, func(a netip.Addr) bool { return a.Is4() && netguard.IsPublic(a) }):
	default:
		for _, name := range f.HostNames {
			add(name, f.Listen.Port(), resolve, func(address netip.Addr) bool { return f.serves(address) && address.IsGlobalUnicast() })
			// Debian enters the machine's own name in this way.
			if slices.ContainsFunc(f.found[name], func(a netip.Addr) bool { return a.Unmap() == netip.AddrFrom4([4]byte{127, 0, 1, 1}) }) {
				problems = append(problems, fmt.Errorf("/etc/hosts has %s as 127.0.1.1, which hides its address in DNS", name))
			}
		}
	}
	return addresses, errors.Join(problems...)
}

func splitPort(setting string, usual uint16) (host string, port uint16) {
	host, number, err := net.SplitHostPort(setting)
	if parsed, _ := strconv.ParseUint(number, 10, 16); err == nil && parsed != 0 {
		return host, uint16(parsed)
	}
	return strings.Trim(setting, "[]"), usual
}

func resolve(ctx context.Context, host string) ([]netip.Addr, error) {
	addresses, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	slices.SortFunc(addresses, func(a, b netip.Addr) int { return a.Unmap().Compare(b.Unmap()) }) // DNS shuffles them.
	return addresses, err
}
