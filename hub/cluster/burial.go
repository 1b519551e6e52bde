package cluster

import (
	"context"
	"maps"
	"slices"
	"time"
)

const (
	inheritRetry = 100 * time.Millisecond
	// Longer than a node takes to notice that Redis has lost its lease.
	otherRedisAfter = renewEvery + 2*redisTimeout
)

// watchLeases declares nodes dead. leases is nil if Redis could not be asked,
// and then nobody is: they may have the same trouble.
func (n *node) watchLeases(ctx context.Context, now int64, leases map[string]int64) {
	var unread, forgotten []string
	n.mu.Lock()
	for id, expiry := range leases {
		if id == n.id || !isID(id) {
			continue
		}
		if p := n.peerFor(id); !p.known {
			renewed := time.Now().Add(time.Duration(expiry-now)*time.Millisecond - n.config.Lease)
			if p.loaded && renewed.Sub(p.heard) > renewEvery/2 && !p.reported && time.Since(n.started) > n.config.Lease {
				p.reported = true
				n.log.Error("another node uses this Redis, but cannot be heard over NATS", "node", id, "cure", "give all nodes the same [nats] url")
			}
			if p.heard = renewed; !p.loaded {
				p.loaded, unread = true, append(unread, id)
			}
		}
	}
	expired := time.Now().Add(-n.config.Retention)
	n.toSelf.expire(expired, n.toSelf.last())
	for id, p := range n.peers {
		p.out.expire(expired, p.out.settled)
		n.compareRedis(p, leases)
		n.judge(p, now, leases)
		if !p.dead.IsZero() && p.dead.Before(expired) {
			p.cancelBurial()
			delete(n.peers, id)
			n.peerIDs, forgotten = slices.Sorted(maps.Keys(n.peers)), append(forgotten, id)
			if p.inherited && !p.left {
				n.buried[id] = true
			}
		}
	}
	n.mu.Unlock()
	for _, id := range unread {
		values, _, _ := n.store.read(ctx, id) // its introduction or its burial makes up for a failure
		n.hub.Load(values)
	}
	for _, id := range forgotten {
		n.hub.Forget(id)
	}
}

// compareRedis warns once of a node whose lease is not where ours would be. It needs n.mu.
func (n *node) compareRedis(p *peer, leases map[string]int64) {
	switch _, listed := leases[p.id]; {
	case leases == nil || listed || !p.leased || !n.responsive(p):
		p.unlisted = time.Time{}
	case p.unlisted.IsZero():
		p.unlisted = time.Now()
	case p.heard.Sub(p.unlisted) > otherRedisAfter && !p.reportedRedis:
		p.reportedRedis = true
		n.log.Warn("another node is on this NATS but uses another Redis, so its sessions will not survive it",
			"node", p.id, "cure", "give all nodes the same [redis] url and database, or unrelated servers different [cluster] names")
	}
}

// judge needs n.mu, as does revive.
func (n *node) judge(p *peer, now int64, leases map[string]int64) {
	expiry, listed := leases[p.id]
	switch {
	case leases == nil:
		p.leaseGone = time.Time{}
		return
	case expiry > now && !p.left:
		p.leaseGone = time.Time{}
		p.revive()
		return
	case p.leaseGone.IsZero():
		p.leaseGone = time.Now()
	}
	p.left = p.left || (listed && expiry == leaseReleased)
	// After an outage of Redis every lease is gone, until its node gets to renew it.
	silent := time.Since(p.heard) > n.config.Lease && time.Since(p.leaseGone) > n.config.Lease/3
	if !p.dead.IsZero() || (!p.left && !silent) || n.ctx.Err() != nil {
		return
	}
	if p.dead, p.mute = time.Now(), true; p.left {
		n.log.Info("another node has stopped", "node", p.id)
	} else {
		n.log.Warn("another node has died", "node", p.id)
	}
	var ctx context.Context
	ctx, p.cancelBurial = context.WithCancel(n.ctx)
	n.releaseIfSilent(p)
	n.workers.Go(func() { n.bury(ctx, p) })
}

func (p *peer) revive() {
	if !p.dead.IsZero() {
		p.cancelBurial()
		p.dead, p.leaseGone, p.inherited = time.Time{}, time.Time{}, false
	}
}

// bury goes on until the dead node's sessions have a new owner, here or elsewhere.
func (n *node) bury(ctx context.Context, p *peer) {
	will, err := n.readEstate(ctx, p)
	for err != nil && sleep(ctx, renewEvery) {
		will, err = n.readEstate(ctx, p)
	}
	for ctx.Err() == nil && !n.hub.Inherit(ctx, p.id, will) {
		n.mu.Lock()
		p.inherited = true
		n.mu.Unlock()
		sleep(ctx, inheritRetry)
	}
	for ctx.Err() == nil {
		if _, err := n.store.run(ctx, buryScript, p.id); err == nil {
			return
		}
		sleep(ctx, renewEvery)
	}
}

// readEstate applies what the node had saved, and what it had sent that never came.
func (n *node) readEstate(ctx context.Context, p *peer) (will []byte, err error) {
	values, will, err := n.store.read(ctx, p.id)
	if err != nil {
		return nil, err
	}
	entries, err := n.store.readJournal(ctx, n.id+":"+p.id)
	if err != nil {
		return nil, err
	}
	n.hub.Load(values)
	p.applying.Lock()
	defer p.applying.Unlock()
	for _, entry := range entries {
		if entry.Seq > p.delivered {
			p.delivered = entry.Seq
			n.hub.Apply(p.id, entry)
		}
	}
	return will, nil
}
