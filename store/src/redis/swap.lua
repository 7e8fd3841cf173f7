-- Replaces a record if it still holds the expected bytes. Returns nil if it does not.
local key, index, version = KEYS[1], KEYS[2], KEYS[3]
local old, new, lasting, now = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
if (redis.call('GET', key) or '') ~= old then
  return false
elseif new == '' then
  redis.call('DEL', key)
elseif lasting == 0 then
  redis.call('SET', key, new)
else
  redis.call('SET', key, new, 'PX', ARGV[3])
end

-- An operator's entry is also listed in an index, which lasts as long as its longest entry.
if index then
  if new == '' then
    redis.call('ZREM', index, key)
  else
    redis.call('ZADD', index, lasting == 0 and '+inf' or string.format('%d', now + lasting), key)
  end
  redis.call('ZREMRANGEBYSCORE', index, '-inf', ARGV[4])
  local last = redis.call('ZRANGE', index, -1, -1, 'WITHSCORES')[2]
  if last == 'inf' then
    redis.call('PERSIST', index)
  elseif last then
    redis.call('PEXPIRE', index, string.format('%d', tonumber(last) - now))
  end
  redis.call('SET', version, ARGV[5], 'EX', 86400)
end
return 1
