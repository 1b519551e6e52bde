package cluster

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"switchboard/internal/redisclient"
)

const redisTimeout = 2 * time.Second

// redisStore implements store.
type redisStore struct {
	config Config
	self   string
	client redis.UniversalClient
	prefix string // It is a hash tag, so that a Redis Cluster keeps all keys together.
}

func newRedisStore(config Config, self string) (*redisStore, error) {
	client, err := redisclient.New(redisclient.Config(config.Redis))
	return &redisStore{config: config, self: self, client: client, prefix: "{" + config.Name + "}:"}, err
}

func (s *redisStore) run(ctx context.Context, script *redis.Script, args ...any) ([]any, error) {
	keys := []string{s.prefix + "leases", s.prefix + "owners", s.prefix + "journals"}
	common := []any{s.prefix, s.self, s.config.Lease.Milliseconds(), s.config.Retention.Milliseconds()}
	return cancellable(ctx, func(ctx context.Context) ([]any, error) {
		return script.Run(ctx, s.client, keys, append(common, args...)...).Slice()
	})
}

// cancellable returns when ctx ends. go-redis by itself heeds a deadline, but no cancellation.
func cancellable[T any](ctx context.Context, call func(context.Context) (T, error)) (none T, _ error) {
	var value T
	done := make(chan error, 1)
	go func() {
		ctx, cancel := context.WithTimeout(ctx, recoverTimeout)
		defer cancel()
		var err error
		value, err = call(ctx)
		done <- err
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}

func (s *redisStore) commit(ctx context.Context, c *commit) (*commitResult, error) {
	reply, err := s.run(ctx, commitScript, commitArguments(c)...)
	if err != nil {
		return nil, err
	}
	result := &commitResult{leases: map[string]int64{}, conflict: len(reply) > 2}
	result.now, _ = reply[0].(int64)
	for node, score := range pairs(reply[1]) {
		result.leases[node] = parseScore(score)
	}
	if result.conflict {
		result.owners = map[string]owner{}
		for id, text := range pairs(reply[2]) {
			var o owner
			if _, err := fmt.Sscan(text, &o.epoch, &o.node); err == nil {
				result.owners[id] = o
			}
		}
	}
	return result, nil
}

func commitArguments(c *commit) []any {
	args := []any{c.expected.lease, c.expected.hasState, c.expected.session, len(c.expected.journals)}
	for _, to := range c.expected.journals {
		args = append(args, to)
	}
	args = append(args, int(c.lease), c.replace, len(c.values))
	for field, value := range c.values {
		args = append(args, field, value)
	}
	args = append(args, len(c.epochs))
	for id, epoch := range c.epochs {
		args = append(args, id, epoch)
	}
	args = append(args, len(c.journals))
	for _, change := range c.journals {
		args = append(args, change.to, change.trimThrough, len(change.batches))
		for _, b := range change.batches {
			args = append(args, b.score, b.data)
		}
	}
	return args
}

func (s *redisStore) claim(ctx context.Context, from string, dead bool, epochs map[string]uint64) (map[string]claimed, error) {
	args := []any{from, dead}
	for id, epoch := range epochs {
		args = append(args, id, epoch)
	}
	reply, err := s.run(ctx, claimScript, args...)
	won := map[string]claimed{}
	for _, item := range reply {
		fields, _ := item.([]any)
		id, _ := fields[0].(string)
		epoch, _ := fields[1].(int64)
		record, _ := fields[2].(string)
		won[id] = claimed{uint64(epoch), append([]byte(nil), record...)}
	}
	return won, err
}

func (s *redisStore) readState(ctx context.Context, node string) (map[string][]byte, error) {
	fields, err := cancellable(ctx, func(ctx context.Context) (map[string]string, error) {
		return s.client.HGetAll(ctx, s.prefix+"node:"+node).Result()
	})
	values := make(map[string][]byte, len(fields))
	for field, value := range fields {
		values[field] = []byte(value)
	}
	return values, err
}

func (s *redisStore) readJournals(ctx context.Context, origin string, after map[string]uint64) (map[string][]batch, error) {
	args := []any{origin}
	for to, score := range after {
		args = append(args, to, score)
	}
	reply, err := s.run(ctx, readJournalsScript, args...)
	journals := map[string][]batch{}
	for _, item := range reply {
		fields, _ := item.([]any)
		to, _ := fields[0].(string)
		for data, score := range pairs(fields[1]) {
			journals[to] = append(journals[to], batch{uint64(parseScore(score)), []byte(data)})
		}
	}
	return journals, err
}

func (s *redisStore) journalOrigins(ctx context.Context) ([]string, error) {
	names, err := cancellable(ctx, func(ctx context.Context) ([]string, error) {
		return s.client.SMembers(ctx, s.prefix+"journals").Result()
	})
	return originsOf(names), err
}

func originsOf(journalNames []string) (origins []string) {
	for _, name := range journalNames {
		_, origin, _ := strings.Cut(name, ":")
		origins = append(origins, origin)
	}
	slices.Sort(origins)
	return slices.Compact(origins)
}

func (s *redisStore) remove(ctx context.Context, node string) error {
	_, err := s.run(ctx, removeScript, node)
	return err
}

func (s *redisStore) close() { _ = s.client.Close() } // Nothing can be done about a failure.

// pairs reads a flat list of strings two at a time.
func pairs(reply any) iter.Seq2[string, string] {
	list, _ := reply.([]any)
	return func(yield func(string, string) bool) {
		for pair := range slices.Chunk(list, 2) {
			first, _ := pair[0].(string)
			second, _ := pair[len(pair)-1].(string)
			if !yield(first, second) {
				return
			}
		}
	}
}

// parseScore reads a whole number that Redis has written as a float.
func parseScore(text string) int64 {
	score, _ := strconv.ParseFloat(text, 64) // Redis writes nothing else here.
	return int64(score)
}
