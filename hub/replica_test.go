package hub

import (
	"context"
	"testing"
	"time"

	"switchboard/backend"
	"switchboard/internal/mesh"
)

// tappedCluster shows a test what is sent.
type tappedCluster struct {
	mesh.Cluster
	sent func(payload []byte)
}

func (tappedCluster) Self() string { return "self" }

func (tappedCluster) Handle(string, func(context.Context, string, []byte) []byte) {}

func (c tappedCluster) Send(_ []string, _ []mesh.Topic, payload []byte) { c.sent(payload) }

func TestNoTenantAppearsDuringAnIntroduction(t *testing.T) {
	h, err := New(Config{Backends: backend.Config{Backends: []backend.Backend{{ID: "cloud", URLs: []string{"http://127.0.0.1:1"}, Secret: "secret"}}}})
	if err != nil {
		t.Fatal(err)
	}
	defer h.Close(t.Context())
	site, err := h.backends.Find("")
	if err != nil {
		t.Fatal(err)
	}
	created := make(chan struct{})
	newReplicator(h, tappedCluster{sent: func([]byte) { // only the inventory
		go func() {
			h.tenantOf(site)
			close(created)
		}()
		select {
		case <-created:
			t.Error("the introduction will read a tenant that it has not locked")
		case <-time.After(100 * time.Millisecond):
		}
	}}).Introduce("peer")
	<-created
}
