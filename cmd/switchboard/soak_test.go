package main

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "switchboard/internal/testkit"
	"switchboard/signaling"
	"switchboard/signaling/client"
)

var soakTime = flag.Duration("soak", 0, "run TestSoak for this long")

type footprint struct{ goroutines, descriptors, heapMiB, residentMiB float64 }

func footprintOf(address string) footprint {
	get(address, "/debug/pprof/heap?gc=1") // pools empty at the second collection
	get(address, "/debug/pprof/heap?gc=1")
	mebibytes := func(name string) float64 { return float64(int(metric(address, name)*10)>>20) / 10 }
	return footprint{metric(address, "go_goroutines"), metric(address, "process_open_fds"), mebibytes("go_memstats_heap_alloc_bytes"), mebibytes("process_resident_memory_bytes")}
}

// isBackAt allows for the pool of connections to Redis, and for what Go's runtime keeps.
func (f footprint) isBackAt(start footprint) bool {
	return f.goroutines <= start.goroutines+2 && f.descriptors <= start.descriptors+20 && f.heapMiB <= start.heapMiB+3 && f.residentMiB <= start.residentMiB+32
}

func TestSoak(t *testing.T) {
	if *soakTime == 0 {
		t.Skip("it runs with -soak 20m")
	}
	const settings = "[backend]\ntimeout = 1\n[limits]\noutbox = 1MiB\n"
	t.Run("one node", func(t *testing.T) {
		t.Parallel()
		cloud := NewCloud(t, nil)
		soak(t, cloud, launch(t, settingsFor(cloud)+settings).address())
	})
	t.Run("two nodes", func(t *testing.T) {
		t.Parallel()
		d := newDeployment(t, 2, settings)
		Eventually(t, "the cluster", d.ready)
		soak(t, d.cloud, d.addresses...)
	})
}

func soak(t *testing.T, cloud *Cloud, addresses ...string) {
	var before []footprint
	for _, address := range addresses {
		before = append(before, footprintOf(address))
	}
	stop := witness(t, cloud, addresses...)
	cloud.Change(func(b *Behaviour) { b.Intercept = misbehave })
	ctx, cancel := context.WithTimeout(t.Context(), *soakTime)
	defer cancel()
	var visitors sync.WaitGroup
	var visits atomic.Int64
	for seed := range uint64(60) {
		visitors.Go(func() {
			v := churner{cloud, addresses, rand.New(rand.NewPCG(seed, 0))}
			for ctx.Err() == nil {
				if visits.Add(1); seed < 6 {
					v.readSlowly(ctx)
				} else {
					v.visit(ctx)
				}
			}
		})
	}
	visitors.Wait()
	t.Logf("%d visits; the bystanders' longest delay %v", visits.Load(), stop().Round(time.Millisecond))
	for i, address := range addresses {
		for _, name := range []string{"signaling_hub_sessions_resume_total", "switchboard_outbox_overflows_total", "signaling_backend_client_requests_errors_total"} {
			HasText(t, get(address, "/metrics"), name+"{")
		}
		loaded := footprintOf(address)
		after, deadline := loaded, time.Now().Add(8*time.Minute) // a cluster remembers ended sessions for five
		for ; (!after.isBackAt(before[i]) || metric(address, "signaling_hub_sessions")+metric(address, "switchboard_outbox_bytes") > 0) && time.Now().Before(deadline); after = footprintOf(address) {
			time.Sleep(5 * time.Second)
			cloud.CloseClientConnections()
		}
		if t.Logf("before %+v\nat the end %+v\nafterwards %+v", before[i], loaded, after); !time.Now().Before(deadline) {
			t.Errorf("something is left:\n%s", get(address, "/debug/pprof/goroutine?debug=1"))
		}
	}
}

// misbehave spoils about one answer in twelve.
func misbehave(w http.ResponseWriter, _ *http.Request) bool {
	switch rand.IntN(48) {
	case 0:
		http.Error(w, "<html>Maintenance", http.StatusServiceUnavailable)
	case 1:
		fmt.Fprint(w, `{"ocs":{"da`)
	case 2:
		time.Sleep(1200 * time.Millisecond)
	case 3:
		panic(http.ErrAbortHandler)
	default:
		return false
	}
	return true
}

// churner comes and goes. Any of its steps may fail.
type churner struct {
	cloud     *Cloud
	addresses []string
	*rand.Rand
}

func (v churner) address() string { return v.addresses[v.IntN(len(v.addresses))] }

func (v churner) visit(ctx context.Context) {
	user, room := fmt.Sprint("user", v.Uint32()), fmt.Sprint("room", time.Now().Unix()/60, "-", v.IntN(6))
	options := client.Options{Transport: []client.Transport{client.WebSocket, client.WebSocket, client.LongPolling}[v.IntN(3)]}
	c, err := client.Dial(ctx, "http://"+v.address(), signaling.Hello{Auth: &signaling.Auth{URL: v.cloud.AuthURL(), Params: signaling.Raw(JSON(Object{"userid": user}))}}, options)
	if err != nil {
		return
	}
	_, _ = c.Join(ctx, room, user)
	for range v.IntN(12) {
		switch v.IntN(6) {
		case 0:
			if c, err = client.Restore("http://"+v.address(), c.Suspend(), options); err != nil {
				return
			}
		case 1:
			body := fmt.Sprintf(`{"type":"incall","incall":{"changed":[{"sessionId":%q,"inCall":%d}]}}`, user, 7*v.IntN(2))
			if response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(v.cloud.RoomRequest("http://"+v.address()+"/api/v1/room/"+room, body)); err == nil {
				response.Body.Close()
			}
		case 2:
			_ = c.Send(signaling.ClientFrame{Type: signaling.TypeTransient, Transient: &signaling.Transient{Type: "set", Key: user, Value: signaling.Raw("1"), TTL: 5e9}})
		default:
			_ = c.SendMessage(signaling.Address{Type: signaling.ToRoom}, Object{"text": strings.Repeat("x", v.IntN(3000))})
		}
		listening, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
		for err = nil; err == nil; {
			_, err = c.Next(listening)
		}
		cancel()
	}
	if v.IntN(4) == 0 {
		c.Suspend()
	} else {
		_ = c.Close(ctx)
	}
}

// readSlowly has one client send another more than it reads.
func (v churner) readSlowly(ctx context.Context) {
	var pair [2]sleeper
	for i := range pair {
		var err error
		if pair[i], err = newSleeper(v.address(), v.cloud, fmt.Sprint("slow", v.Uint32()), "library"); pair[i].WebSocket != nil {
			defer pair[i].Cut()
		}
		if err != nil || pair[i].sessionID == "" {
			return
		}
	}
	frame := Object{"type": "message", "message": Object{"recipient": Object{"type": "session", "sessionid": pair[1].sessionID}, "data": Object{"text": strings.Repeat("x", 50_000)}}}
	for i := 0; i < 100 && ctx.Err() == nil; i++ {
		if _ = pair[0].WriteJSON(frame); i%10 == 0 {
			if _, _, err := pair[1].ReadMessage(); err != nil {
				return
			}
		}
		time.Sleep(100 * time.Millisecond)
	}
}
