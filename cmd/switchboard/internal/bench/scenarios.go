package bench

import (
	"fmt"
	"strings"
	"sync"
	"time"
)

// Scenario is one kind of load.
type Scenario struct {
	Name, About string
	Clients     int
	room        int // 0 for one room of all
	run         func(*load) figures
	settings    string // These are added to a program's file.
}

// IsUsual reports whether any server of the protocol can take the load.
func (s Scenario) IsUsual() bool { return s.settings == "" }

// Files returns how many the load has open with so many clients.
func (s Scenario) Files(clients int) int {
	if s.settings == mediaSettings {
		return clients * (1 + mediaPublishers)
	}
	return clients
}

// Scenarios returns them all.
func Scenarios() []Scenario {
	return []Scenario{
		{"fanout", "in one room, 32 of them talking as fast as all can listen", 200, 0, fanout, ""},
		{"direct", "in pairs, bouncing a 3 KB offer", 200, 2, direct, ""},
		{"paced", "in rooms of 10, each sending one message a second", 2000, 10, paced, ""},
		{"join", "entering one room, 1,000 a second", 1000, 0, join, ""},
		{"call", "joining their room's call, 100 a second", 200, 0, call, ""},
		{"idle", "logging in to rooms of 10, and then silent", 10000, 10, idle, ""},
		{"burst", "in one room, one of them sending 2,000 messages at once", 20, 0, burst, ""},
		{"media", "in a call, 6 of them publishing 1 Mbit/s to the others; it runs only if -only names it", 16, 0, media, mediaSettings},
	}
}

func (s Scenario) roomSize(clients int) int {
	if s.room == 0 {
		return clients
	}
	return min(s.room, clients)
}

// fit leaves no room half full.
func (s Scenario) fit(clients int) int { return clients - clients%s.roomSize(clients) }

const (
	toRoom   = `{"type":"room"}`
	reaction = `"type":"reaction","roomType":"video","payload":{"reaction":"👍","nick":"A participant whose name is on the long side"}`
	// A session stays well below 1,000 frames a second, where a server may refuse them.
	leastGap = 2 * time.Millisecond
)

func fanout(l *load) figures {
	return l.traffic(func() {
		var missing int64
		l.steadily(func() {
			next := time.Now().Add(leastGap)
			for _, c := range l.clients[:min(32, len(l.clients))] {
				c.say(toRoom, reaction, l.roomSize-1)
			}
			missing += int64(l.await("", &l.delivered, l.expected.Load()-missing))
			time.Sleep(time.Until(next))
		})
	})
}

func direct(l *load) figures {
	offer := `"type":"offer","roomType":"video","sid":"1","payload":{"type":"offer","sdp":"` + strings.Repeat(`a=rtpmap:111 opus/48000/2\r\n`, 100) + `"}`
	var playing sync.RWMutex
	over, next := false, make([]time.Time, len(l.clients))
	answer := func(c *client) {
		time.Sleep(time.Until(next[c.index]))
		next[c.index] = time.Now().Add(leastGap)
		playing.RLock()
		defer playing.RUnlock()
		if !over {
			c.say(`{"type":"session","sessionid":"`+l.clients[c.index^1].sessionID+`"}`, offer, 1)
		}
	}
	for _, c := range l.clients {
		c.onMessage = answer
	}
	return l.traffic(func() {
		l.paced("sending", len(l.clients)/2, 0, func(pair int) { answer(l.clients[2*pair]) })
		l.steadily(func() { time.Sleep(20 * time.Millisecond) })
		playing.Lock()
		defer playing.Unlock()
		over = true
	})
}

func paced(l *load) figures {
	return l.traffic(func() {
		interval, rooms := time.Second/time.Duration(len(l.clients)), len(l.clients)/l.roomSize
		l.paced("sending", max(int(l.Duration/interval), 1), interval, func(i int) {
			l.clients[i%rooms*l.roomSize+i/rooms%l.roomSize].say(toRoom, `"type":"speaking"`, l.roomSize-1)
		})
	})
}

func burst(l *load) figures {
	measured := l.traffic(func() {
		l.paced("sending", 2000, 0, func(int) { l.clients[0].say(toRoom, reaction, l.roomSize-1) })
	})
	measured.withoutCost() // too brief for a steady figure
	return measured
}

func join(l *load) figures {
	var missing float64
	l.logIn()
	cpu, wall := l.cost(func() { missing = l.join() })
	return figures{cpuInAll: milliseconds(cpu), untilDone: milliseconds(wall), lost: missing}
}

// call posts the whole list for each caller, as Talk does.
func call(l *load) figures {
	var missing float64
	var callers []string
	l.logIn()
	unmet := l.join()
	cpu, wall := l.cost(func() {
		l.paced("calling", len(l.clients), 10*time.Millisecond, func(i int) {
			c := l.clients[i]
			callers = append(callers, fmt.Sprintf(`{"inCall":7,"lastPing":%d,"sessionId":%q,"nextcloudSessionId":%[2]q,"participantType":3,`+
				`"participantPermissions":246,"actorType":"users","actorId":"%s%d","userId":%q}`, time.Now().Unix(), c.roomSessionID(), callerMark, i, c.user()))
			body := fmt.Appendf(nil, `{"type":"incall","incall":{"incall":7,"changed":[%s],"users":[%s]}}`, callers[i], strings.Join(callers, ","))
			if err := l.backend.post(l.ctx, l.server.url+"/api/v1/room/"+c.room(), body); err != nil {
				l.fail(err)
			}
		})
		missing = l.await("waiting for the last list", &l.fullLists, int64(len(l.clients)))
	})
	return figures{cpuInAll: milliseconds(cpu), untilDone: milliseconds(wall), lost: unmet + missing}
}

func idle(l *load) figures {
	var missing float64
	_, empty := l.server.usage()
	cpu, _ := l.cost(func() {
		l.logIn()
		missing = l.join()
	})
	l.paced("resting", 100, l.Duration/100, func(int) {})
	_, full := l.server.usage()
	clients := len(l.clients)
	return figures{memoryPerSession: float64(max(full-empty, 0)) / 1024 / float64(clients), cpuPerLogin: microsecondsEach(cpu, int64(clients)), lost: missing}
}
