// Package retry says how long to wait before a failed HTTP request is repeated.
package retry

import (
	"math/rand/v2"
	"net/http"
	"strconv"
	"time"
)

const longestAsked = time.Hour

// Backoff doubles from first with each earlier failure, up to limit, and adds up to a quarter at random.
func Backoff(first, limit time.Duration, earlierFailures int) time.Duration {
	pause := min(first<<min(earlierFailures, 16), limit)
	return pause + rand.N(pause/4+1) //nolint:gosec // no secret
}

// Asked returns the wait in a Retry-After header, up to an hour, or else zero.
func Asked(header http.Header, now time.Time) (wait time.Duration) {
	text := header.Get("Retry-After")
	if seconds, err := strconv.ParseInt(text, 10, 32); err == nil {
		wait = time.Duration(seconds) * time.Second
	} else if date, err := http.ParseTime(text); err == nil {
		wait = date.Sub(now)
	}
	return min(max(wait, 0), longestAsked)
}
