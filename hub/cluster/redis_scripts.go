package cluster

import "github.com/redis/go-redis/v9"

// All scripts get the keys leases, owners and journals. Their first arguments are the prefix of all keys,
// this node's id, and the lease and the retention in milliseconds. They read the others with take.
// Redis's own clock decides about leases.
const prelude = `
local leases, owners, journals = KEYS[1], KEYS[2], KEYS[3]
local prefix, self, lease, retention = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local position = 4
local function take() position = position + 1 return ARGV[position] end
local function stateOf(node) return prefix .. 'node:' .. node end
local function journalOf(name) return prefix .. 'journal:' .. name end
local function exists(key) return redis.call('EXISTS', key) == 1 end
local function leaseOf(node) return tonumber(redis.call('ZSCORE', leases, node) or -1) end
local function ownerOf(session)
  local epoch, node = string.match(redis.call('HGET', owners, session) or '0 -', '(%d+) (.+)')
  return tonumber(epoch), node
end
local function keep()
  for _, key in ipairs({leases, owners, journals, stateOf(self)}) do redis.call('PEXPIRE', key, retention) end
end
local function remove(node)
  redis.call('ZREM', leases, node)
  redis.call('DEL', stateOf(node))
  if exists(leases) then return end
  for _, name in ipairs(redis.call('SMEMBERS', journals)) do redis.call('DEL', journalOf(name)) end
  redis.call('DEL', owners, journals)
end
`

// commitScript takes the arguments in the order of commitArguments. It returns the time, all leases, and
// after a conflict the owners.
var commitScript = redis.NewScript(prelude + `
local function allLeases() return redis.call('ZRANGE', leases, 0, -1, 'WITHSCORES') end
local conflict = leaseOf(self) ~= tonumber(take())
if take() == '1' and not exists(stateOf(self)) then conflict = true end
local session = take()
if session ~= '' and ownerOf(session) == 0 then conflict = true end
local written = {}
for _ = 1, tonumber(take()) do
  local name = take() .. ':' .. self
  written[name] = true
  if exists(leases) and not exists(journalOf(name)) then conflict = true end
end
if conflict then return {now, allLeases(), redis.call('HGETALL', owners)} end

local action, replace = take(), take() == '1'
-- A full Redis refuses only a script's first write, and never a deletion. This one changes nothing.
if action ~= '0' then redis.call('ZADD', leases, 'XX', 0, '') end
if replace then redis.call('DEL', stateOf(self)) end
for _ = 1, tonumber(take()) do
  local field, value = take(), take()
  if value == '' then redis.call('HDEL', stateOf(self), field) else redis.call('HSET', stateOf(self), field, value) end
end
for _ = 1, tonumber(take()) do
  local id, epoch = take(), take()
  if epoch == '0' then redis.call('HDEL', owners, id)
  elseif tonumber(epoch) > ownerOf(id) then redis.call('HSET', owners, id, epoch .. ' ' .. self) end
end
if action == '0' then remove(self) else redis.call('ZADD', leases, action == '1' and now + lease or 0, self) end
if not exists(leases) then return {now, {}} end

for _ = 1, tonumber(take()) do
  local name = take() .. ':' .. self
  written[name] = true
  redis.call('ZREMRANGEBYSCORE', journalOf(name), 0, take())
  for _ = 1, tonumber(take()) do
    local score, data = take(), take()
    redis.call('ZADD', journalOf(name), score, data)
  end
end
for name in pairs(written) do
  if redis.call('PEXPIRE', journalOf(name), retention) == 1 then redis.call('SADD', journals, name)
  else redis.call('SREM', journals, name) end
end
keep()
return {now, allLeases()}
`)

// claimScript takes the old node, whether that is dead, and pairs of a session and its last known epoch.
// It adds 2 to an epoch, to outrank a late handover, which adds 1. It shortens the old node's lease by a
// millisecond, which makes that node's next commit a conflict.
var claimScript = redis.NewScript(prelude + `
local from, dead, won = take(), take() == '1', {}
if leaseOf(from) == 0 and not dead then return won end
if leaseOf(self) < now then redis.call('ZADD', leases, now + lease, self) end
local losers = {[from] = true}
while position < #ARGV do
  local id, known = take(), tonumber(take())
  local epoch, owner = ownerOf(id)
  local record = redis.call('HGET', stateOf(from), id)
  if epoch <= known or (owner ~= self and leaseOf(owner) < now) then
    if owner ~= '-' then losers[owner] = true end
    epoch, owner = math.max(epoch, known) + 2, self
    redis.call('HSET', owners, id, epoch .. ' ' .. self)
    -- Left with the old node, the record could bring the session back after its end.
    if record and from ~= self and not dead then
      redis.call('HDEL', stateOf(from), id)
      redis.call('HSET', stateOf(self), id, record)
    end
  end
  if owner == self then table.insert(won, {id, epoch, record or redis.call('HGET', stateOf(self), id) or ''}) end
end
for node in pairs(losers) do
  if node ~= self and leaseOf(node) > 0 then redis.call('ZINCRBY', leases, -1, node) end
end
keep()
return won
`)

// readJournalsScript takes an origin, and pairs of a recipient and a score. It returns pairs of a recipient and its batches.
var readJournalsScript = redis.NewScript(prelude + `
local origin, after, found = take(), {}, {}
while position < #ARGV do
  local to = take()
  after[to] = take()
end
for _, name in ipairs(redis.call('SMEMBERS', journals)) do
  local to, from = string.match(name, '(.+):(.+)')
  if from == origin then
    table.insert(found, {to, redis.call('ZRANGEBYSCORE', journalOf(name), '(' .. (after[to] or 0), '+inf', 'WITHSCORES')})
  elseif not exists(journalOf(name)) then
    redis.call('SREM', journals, name)
  end
end
return found
`)

// removeScript takes a node.
var removeScript = redis.NewScript(prelude + `
local node = take()
if leaseOf(node) < now then remove(node) end
return {}
`)
