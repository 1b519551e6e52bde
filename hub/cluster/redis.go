package cluster

import (
	"crypto/tls"
	"errors"
	"net/url"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

const redisTimeout = 2 * time.Second

// newRedisClient leaves retrying to its callers, which know what has changed meanwhile.
func newRedisClient(config Redis) (redis.UniversalClient, error) {
	address, err := url.Parse(config.URL)
	if err != nil {
		return nil, errors.New("it cannot be parsed; percent-encode any special characters in the password")
	}
	secure := func(fromURL *tls.Config) *tls.Config {
		if config.TLS == nil {
			return fromURL
		}
		return config.TLS.Clone()
	}
	noNotifications := &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	switch query := address.Query(); {
	case query.Has("master_name"):
		options, err := redis.ParseFailoverURL(config.URL)
		if err != nil {
			return nil, err
		}
		if !query.Has("username") && !query.Has("password") { // go-redis shows user:password@ only to the Sentinels
			options.Username, options.Password = options.SentinelUsername, options.SentinelPassword
		}
		options.TLSConfig, options.ContextTimeoutEnabled, options.DialerRetries = secure(options.TLSConfig), true, 1
		return redis.NewFailoverClient(options), nil
	case config.Cluster || query.Has("addr"):
		options, err := redis.ParseClusterURL(config.URL)
		if err != nil {
			return nil, err
		}
		options.TLSConfig, options.ContextTimeoutEnabled, options.DialerRetries = secure(options.TLSConfig), true, 1
		options.MaintNotificationsConfig = noNotifications
		return redis.NewClusterClient(options), nil
	default:
		options, err := redis.ParseURL(config.URL)
		if err != nil {
			return nil, err
		}
		options.TLSConfig, options.ContextTimeoutEnabled, options.DialerRetries = secure(options.TLSConfig), true, 1
		options.MaintNotificationsConfig = noNotifications
		return redis.NewClient(options), nil
	}
}

// All scripts get the keys leases, owners and journals, and as their first
// arguments the prefix of all keys, this node's id, the lease and the retention
// in milliseconds. Redis's own clock decides about leases.
const prelude = `
local leases, owners, journals = KEYS[1], KEYS[2], KEYS[3]
local prefix, self, lease, retention = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local function leaseOf(node) return tonumber(redis.call('ZSCORE', leases, node) or -1) end
local function ownerOf(session)
  local epoch, node = string.match(redis.call('HGET', owners, session) or '0 -', '(%d+) (.+)')
  return tonumber(epoch), node
end
local function keep() for _, key in ipairs(KEYS) do redis.call('PEXPIRE', key, retention) end end
local function remove(node)
  redis.call('ZREM', leases, node)
  redis.call('DEL', prefix .. 'node:' .. node)
  if redis.call('ZCARD', leases) > 0 then return end
  for _, name in ipairs(redis.call('SMEMBERS', journals)) do redis.call('DEL', prefix .. 'journal:' .. name) end
  redis.call('DEL', owners, journals)
end
`

// renewScript keeps or gives up the lease, as ARGV[5] says, and notes the epochs
// in the pairs that follow. It returns the time, the lease before, and all leases.
var renewScript = redis.NewScript(prelude + `
local before = leaseOf(self)
for i = 6, #ARGV, 2 do
  local epoch = tonumber(ARGV[i + 1])
  if epoch == 0 then redis.call('HDEL', owners, ARGV[i])
  elseif epoch > ownerOf(ARGV[i]) then redis.call('HSET', owners, ARGV[i], ARGV[i + 1] .. ' ' .. self) end
end
if ARGV[5] == '1' then redis.call('ZADD', leases, now + lease, self) keep() else remove(self) end
local result = {now, before}
for _, node in ipairs(redis.call('ZRANGE', leases, 0, -1)) do
  table.insert(result, node)
  table.insert(result, leaseOf(node))
end
return result
`)

// claimScript takes the sessions in the pairs after ARGV[6] from the node
// ARGV[5]. It adds 2 to an epoch, to outrank a late handover, which adds 1. It
// touches the loser's lease, by which that node notices.
var claimScript = redis.NewScript(prelude + `
local from, dead, taken = ARGV[5], ARGV[6] == '1', {}
if leaseOf(from) == 0 and not dead then return taken end
if leaseOf(self) < now then redis.call('ZADD', leases, now + lease, self) end
for i = 7, #ARGV, 2 do
  local known, epoch, owner = tonumber(ARGV[i + 1]), ownerOf(ARGV[i])
  if epoch <= known or (owner ~= self and leaseOf(owner) < now) then
    epoch, owner = math.max(epoch, known) + 2, self
    redis.call('HSET', owners, ARGV[i], epoch .. ' ' .. self)
    -- Left with a dead node, the record could bring the session back after its end.
    local record = from ~= self and redis.call('HGET', prefix .. 'node:' .. from, ARGV[i])
    if record and not dead then
      redis.call('HDEL', prefix .. 'node:' .. from, ARGV[i])
      redis.call('HSET', prefix .. 'node:' .. self, ARGV[i], record)
      redis.call('PEXPIRE', prefix .. 'node:' .. self, retention)
    end
  end
  if owner == self then
    table.insert(taken, ARGV[i])
    table.insert(taken, epoch)
  end
end
if from ~= self and leaseOf(from) > 0 then redis.call('ZINCRBY', leases, -1, from) end
keep()
return taken
`)

// buryScript removes the state of the node ARGV[5], unless it has come back.
var buryScript = redis.NewScript(prelude + `
if leaseOf(ARGV[5]) < now then remove(ARGV[5]) end
return {}
`)
