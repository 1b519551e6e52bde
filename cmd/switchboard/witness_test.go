package main

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"testing"
	"time"

	. "switchboard/internal/testkit"
	"switchboard/signaling"
	"switchboard/signaling/client"
)

// witness has two clients talk until the returned function is called. They must
// get every message in order, on one connection each. It returns the longest delay.
func witness(t *testing.T, cloud *Cloud, addresses ...string) (stop func() time.Duration) {
	var pair [2]*client.Client
	for i := range pair {
		hello := signaling.Hello{Auth: &signaling.Auth{URL: cloud.AuthURL(), Params: signaling.Raw(`{"userid":"witness"}`)}}
		pair[i] = Must(client.Dial(t.Context(), "http://"+addresses[i%len(addresses)], hello, client.Options{Transport: client.WebSocket}))
	}
	running, cancel := context.WithCancel(t.Context())
	result := make(chan time.Duration, 1)
	go func() {
		var longest time.Duration
		defer func() { result <- longest }()
		for n := 0; running.Err() == nil; n++ {
			from, to, sent := pair[n%2], pair[1-n%2], time.Now()
			_ = from.SendMessage(signaling.Address{Type: signaling.ToSession, SessionID: to.SessionID()}, Object{"n": n})
			ctx, cancel := context.WithTimeout(context.Background(), Patience)
			event, err := to.Next(ctx)
			if cancel(); event.Frame == nil || event.Frame.Message == nil || string(event.Frame.Message.Data) != fmt.Sprintf(`{"n":%d}`, n) {
				t.Errorf("a bystander gets %s (%v, %v) in place of message %d", event.Raw, event.Kind, err, n)
				return
			}
			longest = max(longest, time.Since(sent))
			time.Sleep(10 * time.Millisecond)
		}
	}()
	return func() time.Duration {
		cancel()
		longest := <-result
		for _, c := range pair {
			_ = c.Close(t.Context())
		}
		return longest
	}
}

func metric(address, name string) float64 {
	return Must(strconv.ParseFloat(regexp.MustCompile(`(?m)^` + name + `(?:\{.*\})? (\S+)`).FindStringSubmatch(get(address, "/metrics"))[1], 64))
}

func (p *process) residentKiB() float64 { return p.memoryKiB("VmRSS") }

func (p *process) memoryKiB(field string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Process.Pid))
	if err != nil {
		p.t.Skip(err)
	}
	return Must(strconv.ParseFloat(string(regexp.MustCompile(field + `:\s*(\d+)`).FindSubmatch(status)[1]), 64))
}
