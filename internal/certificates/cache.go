package certificates

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"time"

	"golang.org/x/crypto/acme/autocert"

	"switchboard/internal/clock"
)

// This is autocert's name for the key of the account. Each node has its own.
const accountKey = "acme_account+key"

const challengeLifetime, turnInterval = 10 * time.Minute, 500 * time.Millisecond

// cache is one domain's autocert.Cache. Its certificate is in memory, in the folder and with the cluster, and
// the newest counts. The answers to challenges are only with the cluster, where the authority may ask any node.
// A store that fails is logged and passed over, as autocert would throw away a certificate that it cannot store.
type cache struct {
	*domain
	inUse context.Context // It ends when the manager is retired.
}

// key keeps the certificates of a staging directory apart from the real ones.
func (k *Keeper) key(name string) string { return k.config.Directory + " " + name }

func (c cache) Get(ctx context.Context, name string) (data []byte, _ error) {
	if err := c.inUse.Err(); err != nil {
		return nil, err
	}
	switch name {
	case c.name:
		data = c.awaitTurn(ctx)
	case accountKey:
		return c.accountKey(ctx)
	default:
		data = c.config.Shared.get(ctx, c.key(name))
	}
	if data == nil {
		return nil, autocert.ErrCacheMiss
	}
	return data, nil
}

func (c cache) Put(ctx context.Context, name string, data []byte) error {
	if name != c.name {
		c.config.Shared.put(ctx, c.key(name), data, challengeLifetime)
		return nil
	}
	c.newest(ctx, data)
	c.config.Shared.unlock(ctx, c.key(name))
	return nil
}

func (c cache) Delete(ctx context.Context, name string) error {
	c.config.Shared.delete(ctx, c.key(name))
	return nil
}

func (k *Keeper) accountKey(ctx context.Context) ([]byte, error) {
	k.account.Lock()
	defer k.account.Unlock()
	data, _ := k.folder.Get(ctx, accountKey) // A key that is lost or damaged costs only a new account.
	if block, _ := pem.Decode(data); block != nil {
		if _, err := x509.ParseECPrivateKey(block.Bytes); err == nil {
			return data, nil
		}
	}
	if data != nil {
		k.log.Warn("the key of the account at the authority is damaged, so a new account is made", "folder", string(k.folder))
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalECPrivateKey(key)
	if err != nil {
		return nil, err
	}
	data = pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: der})
	k.save(ctx, accountKey, data)
	return data, nil
}

func (k *Keeper) save(ctx context.Context, name string, data []byte) {
	err := k.folder.Put(ctx, name, data)
	if hasFailed := k.saveFails.Swap(err != nil); err != nil && !hasFailed {
		k.log.Error("a certificate or its account cannot be saved, so a restart would order a new one", "problem", err,
			"cure", "free some space, or let the server's user write to "+string(k.folder))
	}
}

// awaitTurn returns the newest certificate. If that makes autocert order one, it first waits for any other node that is ordering.
func (d *domain) awaitTurn(ctx context.Context) []byte {
	data := d.newest(ctx)
	for d.needsOrder() && ctx.Err() == nil {
		hasTurn := d.config.Shared.lock(ctx, d.key(d.name))
		if !hasTurn {
			clock.Sleep(ctx, d.config.Clock, turnInterval)
		}
		if data = d.newest(ctx); !d.needsOrder() {
			d.config.Shared.unlock(ctx, d.key(d.name))
		} else if hasTurn {
			break
		}
	}
	return data
}

func (d *domain) needsOrder() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now() // autocert knows no other clock.
	return d.pair == nil || now.After(renewalOf(d.pair.Leaf))
}

// newest also copies its result to the stores that lack it.
func (d *domain) newest(ctx context.Context, offered ...[]byte) []byte {
	saved, _ := d.folder.Get(ctx, d.name) // What cannot be read is replaced.
	shared := d.config.Shared.get(ctx, d.key(d.name))
	data, leaf, isNew := d.adopt(append(offered, shared, saved))
	if data == nil && saved != nil && !d.reportedDamage.Swap(true) {
		d.log.Warn("the saved certificate is damaged, and will be replaced", "domain", d.name, "folder", string(d.folder))
	}
	if data == nil {
		return nil
	}
	if !bytes.Equal(saved, data) {
		d.save(ctx, d.name, data)
	}
	if left := time.Until(leaf.NotAfter); left > 0 && !bytes.Equal(shared, data) {
		d.config.Shared.put(ctx, d.key(d.name), data, left)
	}
	if isNew && d.fetched.Load() {
		d.setFault(fault{})
		d.logCertificate("the certificate has been renewed")
	}
	return data
}

func (d *domain) adopt(copies [][]byte) (data []byte, leaf *x509.Certificate, isNew bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, one := range copies {
		if bytes.Equal(one, d.stored) {
			continue
		}
		pair, err := tls.X509KeyPair(one, one)
		if err == nil && pair.Leaf.VerifyHostname(d.name) == nil && (d.pair == nil || pair.Leaf.NotAfter.After(d.pair.Leaf.NotAfter)) {
			d.stored, d.pair, isNew = encode(pair), &pair, true
		}
	}
	if d.pair == nil {
		return nil, nil, false
	}
	return d.stored, d.pair.Leaf, isNew
}

// encode writes the one form that autocert reads: it takes even an empty line at the end for damage.
func encode(pair tls.Certificate) []byte {
	key, _ := x509.MarshalPKCS8PrivateKey(pair.PrivateKey) // It has just been parsed.
	data := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})
	for _, der := range pair.Certificate {
		data = append(data, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	return data
}
