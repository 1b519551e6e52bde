package main

import (
	"testing"

	"switchboard/internal/database"
	. "switchboard/internal/testkit"
)

func BenchmarkColdStart(b *testing.B) {
	for b.Loop() {
		server := command(b, b.TempDir(), "")
		if got := get(server.address(), "/readyz"); got != "200 ok" {
			b.Fatal(got)
		}
		server.Kill()
	}
}

func requestsPerSecond(b *testing.B, caller *Caller, status int, route, body string) {
	b.SetParallelism(8)
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			if answer := caller.Do(route, body); answer.Status != status {
				b.Errorf("%+v", answer)
			}
		}
	})
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "requests/s")
}

func BenchmarkAPI(b *testing.B) {
	data := b.TempDir()
	admin := launch(b, ownSettings(data, "")).asAdmin()
	short, long := newConversation(admin), newConversation(admin)
	db := Must(database.Open(b.Context(), database.Config{Folder: data}))
	defer db.Close()
	for room, count := range map[int]int{1: 100, 2: 100_000} {
		Must(0, db.Write(b.Context(), func(q *database.Queries) error {
			q.Exec(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $2)
				INSERT INTO messages SELECT NULL, $1, i, 'users', 'admin', 'admin', 0, 'an ordinary line of chat', '{}', '', '', 0 FROM n`, room, count)
			return nil
		}))
	}
	b.Run("capabilities", func(b *testing.B) { requestsPerSecond(b, admin, 200, "GET /ocs/v2.php/cloud/capabilities", "") })
	b.Run("room", func(b *testing.B) { requestsPerSecond(b, admin, 200, "GET /v4/room/"+short, "") })
	b.Run("newest of 100", func(b *testing.B) { requestsPerSecond(b, admin, 200, "GET /v1/chat/"+short, "") })
	b.Run("newest of 100000", func(b *testing.B) { requestsPerSecond(b, admin, 200, "GET /v1/chat/"+long, "") })
	b.Run("post", func(b *testing.B) {
		requestsPerSecond(b, admin, 201, "POST /v1/chat/"+long, `{"message":"an ordinary line of chat"}`)
	})
}

func BenchmarkPages(b *testing.B) {
	for _, rows := range []int{10_000, 100_000} {
		data := b.TempDir()
		admin := launch(b, ownSettings(data, "")).asAdmin()
		db := Must(database.Open(b.Context(), database.Config{Folder: data}))
		Must(0, db.Write(b.Context(), func(q *database.Queries) error {
			const numbers = `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $1) `
			q.Exec(numbers+`INSERT INTO users (id, folded_id, display_name, folded_name, password, epoch) SELECT 'u' || i, 'u' || i, 'u', 'u', '', 0 FROM n`, rows)
			q.Exec(numbers+`INSERT INTO activities SELECT NULL, 'admin', 'admin', 'files', 'file_created', 'You created a', '/a', 1, 0 FROM n`, rows)
			return nil
		}))
		db.Close()
		b.Run("users of "+JSON(rows), func(b *testing.B) { requestsPerSecond(b, admin, 200, "GET"+cloudAPI+"/users?limit=50&offset=100", "") })
		b.Run("activity of "+JSON(rows), func(b *testing.B) {
			requestsPerSecond(b, admin, 200, "GET"+cloudAPI+"/activity?count=50&start=100", "")
		})
	}
}
