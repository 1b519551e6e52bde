package main

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
	"switchboard/internal/turn"
	"switchboard/internal/turnclient"
)

const turnSecret = "7d6c5b4a39281706f5e4d3c2"

func withOwnCertificate(t testing.TB, address string) string {
	certificate, key := Certificate()
	file := File(t, "c.pem", certificate)
	return fmt.Sprintf("\n[https]\nlisten = %s\ncertificate = %s\nkey = %s\n[app]\ncafile = %[2]s\n", address, file, File(t, "k.pem", key))
}

func TestCoturnsClientCarriesDataEveryWay(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	services.IP(t, "addr add 203.0.113.10/24 dev v0")
	far := services.NewHost(t)
	far.Uplink("198.51.100.2", services.ThisHost(t), "far", "198.51.100.1")
	Spawn(t, far.Enter(exec.Command(Program(t, "turnutils_peer"), "-L", "198.51.100.2", "-p", "4000")))
	settings := settingsFor(NewCloud(t, nil)) + withOwnCertificate(t, ":443") +
		"[http]\nlisten = 127.0.0.1:8080\n[turn]\ntype = builtin\nrelay = public\npublicaddress = 203.0.113.10\nsecret = " + turnSecret
	launch(t, settings).address("tls=false")
	var clients []*Process
	for _, flags := range []string{"", "-s", "-y", "-t", "-t -p 443", "-t -S -p 443 -s"} {
		args := append(strings.Fields("-W "+turnSecret+" -u alice -n 20 -l 1001 -e 198.51.100.2 -r 4000 "+flags), "203.0.113.10")
		clients = append(clients, Spawn(t, far.Enter(exec.Command(Program(t, "turnutils_uclient"), args...))))
	}
	for _, client := range clients {
		select {
		case <-client.Exited:
		case <-time.After(3 * Patience):
		}
		if said := client.Log.String(); !strings.Contains(said, "Total lost packets 0 ") || client.Log.Lines("tot_recv_msgs=40") == nil && client.Log.Lines("tot_recv_msgs=80") == nil {
			t.Error(client.Args, said)
		}
	}
	examine(t, settings+"\n[https]\nlisten =").expectHealthy("turn")
}

func TestDoctorReadsTalksSTUNAndTURNEntries(t *testing.T) {
	t.Parallel()
	cloud, media, relay := NewCloud(t, nil), FreeAddress(), FreeAddress()
	settings := settingsFor(cloud) + fmt.Sprintf("[http]\nlisten = %s\n[mcu]\ntype = builtin\nlisten = %s\n[turn]\ntype = builtin\nlisten = %s\nsecret = %s\n", FreeAddress(), media, relay, turnSecret)
	launch(t, settings).address()
	given := func(stun, relay, secret string) diagnosis {
		username, password := turn.Credentials(secret, "guest", time.Now())
		cloud.Change(func(b *Behaviour) {
			b.Intercept = func(w http.ResponseWriter, r *http.Request) bool {
				if !strings.HasSuffix(r.URL.Path, "/signaling/settings") {
					return false
				}
				fmt.Fprintf(w, `{"ocs":{"data":{"stunservers":[{"urls":["stun:%s"]}],"turnservers":[{"urls":["turn:%s?transport=udp"],"username":%q,"credential":%q}]}}}`, stun, relay, username, password)
				return true
			}
		})
		return examine(t, settings)
	}
	given(relay, relay, turnSecret).expectHealthy("turn", "media over UDP", "media over TCP")
	given(strings.Replace(media, "127.0.0.1", "localhost", 1), relay, turnSecret).expectOnly("media port", "as a STUN server", "Chrome", "never connects", "talk:stun:delete")
	given(relay, media, turnSecret).expectOnly("media port", "as a TURN server", "talk:turn:delete")
	given(relay, relay, "another secret").expectOnly("turn", "refuses the credentials", "in Talk's settings the secret")
	HasText(t, fmt.Sprint(given(relay, "127.0.0.1:1", turnSecret).Checks), "does not offer that transport on that port", "do not list this TURN server")
}

func TestDoctorNamesAPeerThatWasDenied(t *testing.T) {
	t.Parallel()
	relayAt := FreeAddress()
	settings := settingsFor(NewCloud(t, nil)) + fmt.Sprintf("[http]\nlisten = %s\n[mcu]\ntype = builtin\nlisten = %s\n[turn]\ntype = builtin\nlisten = %s\nsecret = %s\n", FreeAddress(), FreeAddress(), relayAt, turnSecret)
	launch(t, settings).address()
	username, password := turn.Credentials(turnSecret, "guest", time.Now())
	relay := Must(turnclient.Allocate(t.Context(), turnclient.Config{URL: "turn:" + relayAt, Username: username, Password: password}))
	defer relay.Close()
	if relay.Permit(netip.MustParseAddrPort("127.0.0.7:5000")) == nil {
		t.Fatal("the peer is allowed")
	}
	examine(t, settings).expectWarning("turn", "lastly 127.0.0.7", "allowedpeers")
}

func TestRelaysLeaveFilesForLogins(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	cloud := NewCloud(t, nil)
	limited := File(t, "limited", fmt.Sprintf("#!/bin/sh\nulimit -n 256; exec '%s' \"$@\"\n", Must(os.Executable())))
	Must(0, os.Chmod(limited, 0o700))
	server := launchProgram(t, limited, settingsFor(cloud)+"[turn]\ntype = builtin\nrelay = public\nsecret = "+turnSecret)
	address := server.address()
	username, password := turn.Credentials(turnSecret, "guest", time.Now())
	for range 150 {
		if relay, err := turnclient.Allocate(t.Context(), turnclient.Config{URL: "turn:127.0.0.1?transport=tcp", Username: username, Password: password}); err == nil {
			defer relay.Close()
		}
	}
	server.Log.Await("running out of allocations", "limit=64", "raise the limit on open files")
	for range 300 {
		defer Must(net.Dial("tcp", address)).Close()
	}
	HasText(t, get(address, "/healthz"), "200")
	if lines := server.Log.Lines("too many open files"); lines != nil {
		t.Error(lines)
	}
}

func TestTURNPortThatCoturnStillHasIsExplained(t *testing.T) {
	t.Parallel()
	taken := NewRelay(t, "127.0.0.1:1").Addr
	launch(t, settingsFor(NewCloud(t, nil))+"[turn]\ntype = builtin\nrelay = public\nsecret = "+turnSecret+"\nlisten = "+taken).expectExit(1, "server.conf:12", "previous signaling or TURN server")
}
