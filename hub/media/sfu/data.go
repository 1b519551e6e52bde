package sfu

import (
	"bytes"
	"sync"

	"switchboard/hub/media/sfu/internal/transport"
	"switchboard/signaling"
)

// Old versions of Talk for Android take only this label or "status", and would close their own "status" for ours.
const channelLabel = "JanusDataChannel"

// states are a publisher's latest messages about its audio, its video, its speaking and its name.
// A new subscriber gets them at once, and need not wait for Talk's repeats.
type states struct {
	// It is held while a message goes out, so that no subscriber gets an old state after a new one. It comes before all other locks.
	sync.Mutex
	latest [4][]byte
}

func stateOf(message []byte) (index int, isState bool) {
	var envelope struct {
		Type string `json:"type"`
	}
	_ = signaling.Decode(message, &envelope) // Other messages are only passed on.
	switch envelope.Type {
	case "audioOn", "audioOff":
		return 0, true
	case "videoOn", "videoOff":
		return 1, true
	case "speaking", "stoppedSpeaking":
		return 2, true
	case "nickChanged":
		return 3, true
	}
	return 0, false
}

func (*publisher) DataReady(*transport.Association) {}

// HandleData copies a message of any of the publisher's channels to every subscriber.
func (p *publisher) HandleData(message []byte) {
	p.states.Lock()
	defer p.states.Unlock()
	if i, isState := stateOf(message); isState {
		p.states.latest[i] = bytes.Clone(message)
	}
	for s := range p.audience.all {
		s.mu.Lock()
		channel := s.channel
		s.mu.Unlock()
		if channel != nil {
			channel.Send(message)
		}
	}
}

func (s *subscriber) DataReady(association *transport.Association) {
	channel, err := association.Open(channelLabel)
	if err != nil { // The connection has ended meanwhile.
		return
	}
	states := &s.publisher.states
	states.Lock()
	defer states.Unlock()
	for _, message := range states.latest {
		if message != nil {
			channel.Send(message)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.channel = channel
}

// HandleData discards what a subscriber sends.
func (*subscriber) HandleData([]byte) {}
