-- The counters of concurrent limits. Each node is the authority for its own count, and a count is
-- believed only while its node is on the roll. Both values are lists of pairs of 6-byte numbers:
--
--     a counter   node, slots held
--     the roll    node, the time until which it is taken to be alive
local PAIR, PAIR_SIZE = "<I6I6", 12
local ALIVE_MS, RENEW_AFTER_MS = 10000, 500
local ROLL_SECONDS, COUNTER_SECONDS = "20", "1800"

local function pair_count(value)
  return value and #value % PAIR_SIZE == 0 and #value / PAIR_SIZE or 0
end

-- Renews this node's place, or gives it up. Returns the other live nodes as a set, and whether
-- this node had lost its place.
local function call_roll(key, value, node, leaving, now)
  local alive, kept, own_until = {}, {}, 0
  for i = 0, pair_count(value) - 1 do
    local other, alive_until = struct.unpack(PAIR, value, i * PAIR_SIZE + 1)
    if other == node then
      own_until = alive_until
    elseif alive_until > now then
      alive[other], kept[#kept + 1] = true, value:sub(i * PAIR_SIZE + 1, (i + 1) * PAIR_SIZE)
    end
  end
  if leaving or math.abs(now + ALIVE_MS - own_until) > RENEW_AFTER_MS then
    kept[#kept + 1] = struct.pack(PAIR, node, leaving and 0 or now + ALIVE_MS)
    redis.call("SETEX", key, ROLL_SECONDS, table.concat(kept))
  end
  return alive, own_until <= now
end

-- The slots that other live nodes hold, and their pairs.
local function read(value, alive)
  local held, kept = 0, ""
  for i = 0, pair_count(value) - 1 do
    local node, count = struct.unpack(PAIR, value, i * PAIR_SIZE + 1)
    if alive[node] then
      held, kept = held + count, kept .. value:sub(i * PAIR_SIZE + 1, (i + 1) * PAIR_SIZE)
    end
  end
  return held, kept
end

local function write(key, others, node, held)
  local value = held > 0 and others .. struct.pack(PAIR, node, held) or others
  if value == "" then
    redis.call("DEL", key)
  else
    redis.call("SETEX", key, COUNTER_SECONDS, value)
  end
end

return {call_roll = call_roll, read = read, write = write}
