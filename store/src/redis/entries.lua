-- Makes every change to the operators' entries. No key here has a TTL, so that eviction spares it.
-- Every score is +inf, so that the first release neither prunes the index nor gives it a TTL.
local index, version, history, removed, key = unpack(KEYS)
local action, random, old, new, changed = unpack(ARGV)

-- The history key is listed in the index, so if Redis loses either key, a new history begins.
local past = redis.call('ZSCORE', index, history) and redis.call('GET', history)

-- Takes the TTLs off the keys that the first release wrote.
redis.call('PERSIST', index)
redis.call('PERSIST', version)
for _, timed in ipairs(redis.call('ZRANGE', index, '-inf', '(+inf', 'BYSCORE')) do
  if redis.call('PERSIST', timed) == 1 then
    redis.call('ZADD', index, '+inf', timed)
  end
end

if action == 'adopt' then
  if past or not redis.call('ZRANGE', index, 0, 0)[1] then
    return false
  end
elseif (redis.call('GET', key) or '') ~= old then
  return false
elseif new == '' then
  redis.call('DEL', key)
  redis.call('ZREM', index, key)
  if action == 'swap' then
    redis.call('ZADD', removed, 'GT', changed, key)
    redis.call('ZREMRANGEBYRANK', removed, 0, -10001)
  end
else
  redis.call('SET', key, new)
  redis.call('ZADD', index, '+inf', key)
  redis.call('ZREM', removed, key)
end

local id, changes = string.match(past or '', '^(%d+) (%d+)$')
redis.call('SET', history, string.format('%s %d', id or random, (changes or 0) + 1))
redis.call('ZADD', index, '+inf', history)
redis.call('SET', version, random)
return 1
