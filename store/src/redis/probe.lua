-- Tries every command that mail needs on a key that never exists, so nothing is written.
-- SET is first: a script that has begun to write is no longer refused for lack of memory.
local key = KEYS[1]
for _, command in ipairs({
  { 'SET', key, 1, 'XX' }, { 'GET', key }, { 'MGET', key }, { 'DEL', key }, { 'TIME' },
  { 'ZADD', key, 'XX', 0, '' }, { 'ZREM', key, '' }, { 'ZRANGE', key, 0, 0 },
  { 'ZREMRANGEBYSCORE', key, 0, 0 }, { 'PEXPIRE', key, 1 },
}) do
  local answer = redis.pcall(unpack(command))
  if type(answer) == 'table' and answer.err then
    return redis.error_reply(answer.err .. ' (' .. command[1] .. ')')
  end
end
