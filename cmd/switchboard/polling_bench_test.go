package main

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	. "switchboard/internal/testkit"
)

// BenchmarkWaitingPoll measures the time from a WebSocket client's write until
// a waiting poll has returned the message.
func BenchmarkWaitingPoll(b *testing.B) {
	cloud := NewCloud(b, nil)
	url := "http://" + launch(b, settingsFor(cloud)).address()
	names := new(Names)
	sender, poller := NewClient(b, names, Must(OpenWebSocket(url, nil))), NewClient(b, names, Must(OpenPolling(nil, url)))
	sender.Hello("sender", HelloV1(cloud, "alice"))
	poller.Hello("poller", HelloV1(cloud, "bob"))
	var delays []time.Duration
	for b.Loop() {
		time.Sleep(2 * time.Millisecond) // the next poll gets parked
		start := time.Now()
		sender.Send(`{"type":"message","message":{"recipient":{"type":"session","sessionid":"$poller"},"data":{}}}`)
		poller.NextRaw()
		delays = append(delays, time.Since(start))
	}
	slices.Sort(delays)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(delays[len(delays)/2].Seconds()*1000, "p50-ms")
	b.ReportMetric(delays[len(delays)*99/100].Seconds()*1000, "p99-ms")
}

// BenchmarkParkedPollers measures the server's resident memory for 4,000
// clients that wait in rooms of 10. With "sending", each also keeps the second
// HTTP connection that a send beside a poll opens.
func BenchmarkParkedPollers(b *testing.B) {
	for _, name := range []string{"listening", "sending"} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				b.ReportMetric(parkPollers(b, 4000, name == "sending"), "KiB/client")
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

func parkPollers(b *testing.B, count int, sending bool) (kibEach float64) {
	cloud := NewCloud(b, nil)
	server := launch(b, settingsFor(cloud))
	url, empty := "http://"+server.address(), server.residentKiB()
	var polls sync.WaitGroup
	defer polls.Wait()
	for i := range count {
		link := Must(OpenPolling(nil, url))
		defer link.Cut()
		hello := JSON(Object{"type": "hello", "hello": HelloV1(cloud, fmt.Sprint("user", i))})
		if status, body := link.Request(http.MethodPost, "/send?seq=1", fmt.Sprintf(`[%s,{"type":"room","room":{"roomid":"%d"}}]`, hello, i/10)); status != http.StatusNoContent {
			b.Fatal(status, body)
		}
		polls.Go(func() {
			for frame, err := link.Read(); err == nil; frame, err = link.Read() {
				if sending && strings.HasPrefix(string(frame), `{"type":"room"`) {
					time.AfterFunc(200*time.Millisecond, func() { link.Request(http.MethodPost, "/send?seq=3", `[{"type":"ping"}]`) })
				}
			}
		})
	}
	time.Sleep(3 * time.Second)
	return (server.residentKiB() - empty) / float64(count)
}
