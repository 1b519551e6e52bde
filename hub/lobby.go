package hub

import (
	"container/list"
	"net/netip"
	"sync"

	"switchboard/internal/clientaddr"
	"switchboard/signaling"
)

// lobby bounds the connections that have not said hello, and counts the rest.
// When it is full the oldest goes, so that idle strangers cannot lock out a
// client that speaks at once. One network may fill half of it.
type lobby struct {
	limit int

	mu        sync.Mutex
	waiting   list.List // of *Conn, oldest first
	byNetwork map[netip.Prefix]*list.List
	open      int
	closed    bool
	drained   chan struct{} // closed once closed is set and open is 0
}

func (l *lobby) init(limit int) {
	l.limit, l.byNetwork, l.drained = limit, map[netip.Prefix]*list.List{}, make(chan struct{})
}

func (l *lobby) enter(c *Conn) {
	evicted := l.admit(c)
	if evicted != nil {
		evicted.finish(Ended, byeFrame("", signaling.ByeTooManyConnections))
		c.hub.log.Warn("too many connections wait for their hello; the oldest was closed",
			"address", evicted.addr, "limit", "pendingconnections")
	}
}

func (l *lobby) admit(c *Conn) (evicted *Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open++
	if l.closed {
		c.finish(Restarting)
		return nil
	}
	network := clientaddr.Network(c.addr)
	neighbours := l.byNetwork[network]
	if neighbours == nil {
		neighbours = list.New()
		l.byNetwork[network] = neighbours
	}
	c.placeInLobby, c.placeInNetwork = l.waiting.PushBack(c), neighbours.PushBack(c)
	switch {
	case neighbours.Len() > (l.limit+1)/2:
		evicted = neighbours.Front().Value.(*Conn)
	case l.waiting.Len() > l.limit:
		evicted = l.waiting.Front().Value.(*Conn)
	default:
		return nil
	}
	l.remove(evicted)
	return evicted
}

// leave is called when c has a session.
func (l *lobby) leave(c *Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remove(c)
}

func (l *lobby) remove(c *Conn) {
	if c.placeInLobby == nil {
		return
	}
	network := clientaddr.Network(c.addr)
	l.waiting.Remove(c.placeInLobby)
	if l.byNetwork[network].Remove(c.placeInNetwork); l.byNetwork[network].Len() == 0 {
		delete(l.byNetwork, network)
	}
	c.placeInLobby, c.placeInNetwork = nil, nil
}

// forget is called when c's transport has closed.
func (l *lobby) forget(c *Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remove(c)
	l.open--
	l.signalIfDrained()
}

// close turns away all who wait or come later. The channel is closed once
// every connection is gone.
func (l *lobby) close() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	for place := l.waiting.Front(); place != nil; place = place.Next() {
		place.Value.(*Conn).finish(Restarting)
	}
	l.signalIfDrained()
	return l.drained
}

func (l *lobby) signalIfDrained() {
	select {
	case <-l.drained:
	default:
		if l.closed && l.open == 0 {
			close(l.drained)
		}
	}
}
