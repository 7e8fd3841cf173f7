-- Replaces a value if it still holds the expected bytes. Returns nil if it does not.
local key, old, new, lasting = KEYS[1], ARGV[1], ARGV[2], ARGV[3]
if (redis.call('GET', key) or '') ~= old then
  return false
elseif new == '' then
  redis.call('DEL', key)
elseif lasting == '0' then
  redis.call('SET', key, new)
else
  redis.call('SET', key, new, 'PX', lasting)
end
return 1
