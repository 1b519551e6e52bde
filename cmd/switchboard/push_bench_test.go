package main

import (
	"fmt"
	"testing"
	"time"

	"switchboard/internal/database"
	"switchboard/internal/testkit/services"
)

func BenchmarkMentionAThousand(b *testing.B) {
	const size = 1000
	var names string
	for i := range size {
		names += fmt.Sprint("@u", i+1, " ")
	}
	for kind, postgres := range map[string]string{"SQLite": "", "PostgreSQL": services.PostgreSQL(b).NewDatabase()} {
		storage := database.Config{Folder: b.TempDir(), PostgresURL: postgres}
		admin := launch(b, ownSettings(storage.Folder, "database = "+postgres+allowPrivate)).asAdmin()
		c, rounds := newCrowd(b, admin, storage, size), 0
		for how, text := range map[string]string{"all": "@all", "by name": names} {
			b.Run(kind+"/"+how, func(b *testing.B) {
				var added, pushed time.Duration
				post := func(text string) time.Duration {
					start := time.Now()
					admin.Expect(201, "POST /v1/chat/"+c.token, `{"message":%q}`, text)
					return time.Since(start)
				}
				for b.Loop() {
					plain, start := post("for nobody"), time.Now()
					added += post(text) - plain
					rounds++
					c.awaitPushes(b, size, rounds)
					pushed += time.Since(start)
				}
				b.ReportMetric(added.Seconds()*1000/float64(b.N), "ms-added")
				b.ReportMetric(pushed.Seconds()/float64(b.N), "s-to-proxy")
			})
		}
	}
}
