-- Lists records in a tag's index. ARGV has each one's name, and for how many milliseconds.
-- Redis's own clock ends the records, so it also ends their listing.
local index, time = KEYS[1], redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
-- Once a script has tried to write, a full Redis lets it finish.
redis.call('ZREMRANGEBYSCORE', index, '-inf', string.format('%d', now))
for at = 1, #ARGV, 2 do
  redis.call('ZADD', index, 'GT', string.format('%d', now + ARGV[at + 1]), ARGV[at])
end
local last = redis.call('ZRANGE', index, -1, -1, 'WITHSCORES')[2]
redis.call('PEXPIRE', index, string.format('%d', last - now))
