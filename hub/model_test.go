package hub_test

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	. "switchboard/internal/testkit"
)

var modelSeeds = flag.Uint64("model", 4, "how many seeds the model test runs in each setup")

// A play takes random steps on a hub and on a model of it. Steps follow each other without
// waiting for a room's announcements, so that they meet what it has gathered.
type play struct {
	*world
	random *rand.Rand
	actors []*actor
	rooms  map[string]*modelRoom
	count  int // makes names and texts unique
	steps  []string
}

type modelRoom struct {
	transient map[string]string
	recent    []string // messages that a newcomer may still get
}

// actor is a session: what the model says of it, and what its frames have told it.
type actor struct {
	name      string
	client    *Client
	connected bool
	room      string
	roomName  string
	flags     int
	answered  bool // its join is known to have been answered
	knowsCall bool // the call has changed since it joined
	mustHear  []string
	mayHear   []string
	view      view
}

func TestViewsFollowTheModel(t *testing.T) {
	t.Parallel()
	for _, s := range []setup{plainSetup, clusterSetup} {
		for seed := range *modelSeeds {
			t.Run(fmt.Sprint(s.name, "/", seed), func(t *testing.T) {
				t.Parallel()
				p := &play{world: newWorld(t, s), random: rand.New(rand.NewPCG(seed, 0)), rooms: map[string]*modelRoom{}}
				p.clock.Freeze()
				p.linkClock.Freeze()
				defer func() {
					if t.Failed() {
						t.Log("steps:\n" + strings.Join(p.steps, "\n"))
					}
				}()
				for range 200 {
					p.step()
					p.syncNodes()
				}
				for _, a := range p.actors {
					p.resume(a)
				}
				p.compare()
			})
		}
	}
}

func choose[T any](p *play, options ...T) T { return options[p.random.IntN(len(options))] }

func (p *play) note(words ...any) {
	p.steps = append(p.steps, strings.TrimSpace(fmt.Sprintln(words...)))
}

func (p *play) unique(prefix string) string {
	p.count++
	return fmt.Sprint(prefix, p.count)
}

func (p *play) step() {
	if len(p.actors) < 4 || (len(p.actors) < 9 && p.random.IntN(8) == 0) {
		name := p.unique(choose(p, "alice", "bob", "carol"))
		p.note("login", name)
		p.actors = append(p.actors, &actor{name: name, client: p.login(name), connected: true})
		return
	}
	a := choose(p, p.actors...)
	switch dice := p.random.IntN(100); {
	case dice < 8:
		p.compare()
	case dice < 10:
		p.expire()
	case dice < 35 && a.room != "":
		choose(p, p.changeCall, p.changeCall, p.changeCall, p.changeCall, p.announce, p.announce, p.rename, p.callEveryone, choose(p, p.deleteRoom, p.announce))(a)
	case !a.connected && dice < 60:
	case !a.connected, dice < 40:
		p.resume(a)
	case a.room == "", dice < 52:
		p.join(a)
	default:
		choose(p, p.say, p.say, p.say, p.say, p.share, p.share, p.drop, p.drop, p.leave, choose(p, p.bye, p.disinvite))(a)
	}
}

func (p *play) members(room string) []*actor {
	return slices.DeleteFunc(slices.Clone(p.actors), func(a *actor) bool { return a.room != room })
}

func (p *play) place(a *actor, room string) {
	old := a.room
	a.room, a.roomName, a.flags, a.answered, a.knowsCall = room, "Room "+room, 0, false, false
	if len(p.members(old)) == 0 {
		delete(p.rooms, old)
	}
	if room != "" && p.rooms[room] == nil {
		p.rooms[room] = &modelRoom{transient: map[string]string{}}
	}
}

func (p *play) remove(a *actor) {
	p.place(a, "")
	p.actors = slices.DeleteFunc(p.actors, func(other *actor) bool { return other == a })
}

// request sends a frame, and returns once the hub has handled it.
func (p *play) request(a *actor, frame string, args ...any) {
	a.client.Send(frame, args...)
	p.read(a)
}

func (p *play) read(a *actor) {
	for _, frame := range a.client.Drain() {
		if err := a.view.take(frame); err != nil {
			p.Fatalf("%s: %v: %s", a.name, err, JSON(frame))
		}
	}
	a.answered = true
}

func (p *play) join(a *actor) {
	room := choose(p, "a", "a", "b")
	if room == a.room {
		return
	}
	p.note("join", a.name, room)
	a.client.Send(joinFrame(room, "nc-"+a.name))
	p.place(a, room)
	a.mayHear = append(a.mayHear, p.rooms[room].recent...)
	Eventually(p, "the join", func() bool { // a request of its own would end the gathering
		count := 0
		for _, n := range p.nodes {
			for group, size := range n.hub.Census().Members {
				if group.RoomID == room {
					count += size
				}
			}
			n.hub.Size() // waits for the lock under which a join is also told to the other node
		}
		return count == len(p.members(room))
	})
}

func (p *play) leave(a *actor) {
	p.note("leave", a.name)
	p.request(a, joinFrame("", ""))
	p.place(a, "")
}

func (p *play) bye(a *actor) {
	p.note("bye", a.name)
	a.client.Send(`{"type":"bye","bye":{}}`)
	a.client.SkipTo(`{"type":"bye"}`)
	p.remove(a)
}

func (p *play) disinvite(a *actor) {
	p.note("disinvite", a.name)
	p.notifyRoom(a.room, `{"type":"disinvite","disinvite":{"sessionids":["nc-`+a.name+`"]}}`)
	a.client.SkipTo(`{"event":{"type":"disinvite"}}`)
	p.remove(a)
}

// drop loses whatever the client has not read.
func (p *play) drop(a *actor) {
	p.note("drop", a.name)
	a.client.Cut()
	a.connected = false
}

func (p *play) resume(a *actor) {
	p.note("resume", a.name)
	old := a.client
	a.client, a.connected = p.dial(), true
	a.client.Hello("", Object{"version": "1.0", "resumeid": old.ResumeID, "received": old.Received})
	old.Cut()
}

func (p *play) expire() {
	p.note("expire")
	gone := slices.DeleteFunc(slices.Clone(p.actors), func(a *actor) bool { return a.connected })
	detached := func() (count int) {
		for _, n := range p.nodes {
			count += n.hub.Census().Detached
		}
		return count
	}
	Eventually(p, "the dropped connections", func() bool { return detached() == len(gone) })
	Eventually(p, "their end", func() bool { // a window may open a moment after its session counts as detached
		p.clock.Advance(31 * time.Second)
		return detached() == 0
	})
	for _, a := range gone {
		p.remove(a)
	}
}

func (p *play) say(a *actor) {
	other := choose(p, p.actors...)
	to, text := choose(p, toRoom, toRoom, toCall, toSession(other.name), toUser(userOf(other.name))), p.unique(a.name+" ")
	p.note("say", text, to)
	p.request(a, message(to, text))
	for _, b := range p.actors {
		switch inRoom := b.room == a.room && (to == toRoom || (to == toCall && b.flags != 0)); {
		case b == a:
		case inRoom && !b.answered:
			b.mayHear = append(b.mayHear, text)
		case inRoom, to == toSession(b.name), to == toUser(userOf(b.name)) && userOf(b.name) != userOf(a.name):
			b.mustHear = append(b.mustHear, text)
		}
	}
}

func (p *play) share(a *actor) {
	key, value := choose(p, "x", "y"), p.unique("value")
	if p.random.IntN(3) == 0 {
		p.note("unshare", a.name, key)
		p.request(a, `{"type":"transient","transient":{"type":"remove","key":%q}}`, key)
		delete(p.rooms[a.room].transient, key)
		return
	}
	p.note("share", a.name, key, value)
	p.request(a, `{"type":"transient","transient":{"type":"set","key":%q,"value":%q}}`, key, value)
	p.rooms[a.room].transient[key] = value
}

func (p *play) announce(a *actor) {
	text := p.unique("backend-" + a.room + " ")
	p.note("announce", text)
	p.notifyRoom(a.room, `{"type":"message","message":{"data":{"text":"`+text+`"}}}`)
	p.rooms[a.room].recent = append(p.rooms[a.room].recent, text)
	for _, b := range p.members(a.room) {
		b.mustHear = append(b.mustHear, text)
	}
}

func (p *play) rename(a *actor) {
	name := p.unique("Room ")
	p.note("rename", a.room, name)
	p.notifyRoom(a.room, `{"type":"update","update":{"properties":{"name":"`+name+`"}}}`)
	for _, b := range p.members(a.room) {
		b.roomName = name
	}
}

func (p *play) changeCall(a *actor) {
	a.flags = 7 - a.flags
	p.note("call", a.name, a.flags)
	describe := func(b *actor) Object { return Object{"sessionId": "nc-" + b.name, "inCall": b.flags, "lastPing": 1} }
	var users []Object
	for _, b := range p.members(a.room) {
		if b.knowsCall = true; b.flags != 0 || b == a {
			users = append(users, describe(b))
		}
	}
	p.notifyRoom(a.room, JSON(Object{"type": "incall", "incall": Object{"incall": a.flags, "changed": []Object{describe(a)}, "users": users}}))
}

func (p *play) callEveryone(a *actor) {
	flags := 7 - a.flags
	p.note("call everyone", a.room, flags)
	p.notifyRoom(a.room, fmt.Sprintf(`{"type":"incall","incall":{"incall":%d,"all":true}}`, flags))
	for _, b := range p.members(a.room) {
		b.flags, b.knowsCall = flags, true
	}
}

func (p *play) deleteRoom(a *actor) {
	p.note("delete", a.room)
	p.notifyRoom(a.room, `{"type":"delete","delete":{}}`)
	for _, b := range p.members(a.room) {
		p.place(b, "")
	}
}

func (p *play) compare() {
	p.note("compare")
	p.settle()
	connected := slices.DeleteFunc(slices.Clone(p.actors), func(a *actor) bool { return !a.connected })
	for _, a := range connected {
		p.read(a)
		if got, want := a.view.describe(a.knowsCall), p.viewOf(a).describe(a.knowsCall); got != want {
			p.Fatalf("%s sees\n%s, and the model has\n%s", a.name, got, want)
		}
		heard := slices.Clone(a.view.heard)
		for _, text := range a.mayHear {
			if i := slices.Index(heard, text); i >= 0 && !slices.Contains(a.mustHear, text) {
				heard = slices.Delete(heard, i, i+1)
			}
		}
		if got, want := bySender(heard), bySender(a.mustHear); !slices.Equal(got, want) {
			p.Fatalf("%s has heard\n%q, and the model has\n%q", a.name, got, want)
		}
	}
	for _, r := range p.rooms {
		r.recent = nil
	}
	p.linkClock.Advance(2 * time.Second) // pings confirm what has been read
	for _, a := range connected {
		p.read(a)
	}
}

func bySender(texts []string) []string {
	return slices.SortedStableFunc(slices.Values(texts), func(a, b string) int { return strings.Compare(strings.Fields(a)[0], strings.Fields(b)[0]) })
}

func (p *play) viewOf(a *actor) (v view) {
	if a.room == "" {
		return v
	}
	v.enter(a.room)
	v.roomName, v.transient = a.roomName, maps.Clone(p.rooms[a.room].transient)
	for _, b := range p.members(a.room) {
		v.present["$"+b.name] = b.flags
	}
	return v
}
