-- Clears subjects' rate counters. Every node asks for every reset, and a marker that holds the
-- reset's time lets only the first one through.
--
--     KEYS   for each reset: its marker, then its counters
--     ARGV   for each reset: its time, then how many counters it has

-- Longer than a reset is kept for nodes that load it late.
local MARKER_SECONDS = 25 * 3600

local marker = 1
for i = 1, #ARGV, 2 do
  local at, count = ARGV[i], tonumber(ARGV[i + 1])
  local applied = tonumber(redis.call("MGET", KEYS[marker])[1])
  if not applied or applied < tonumber(at) then
    -- The deletion comes first, since it lets the marker be written in a full Redis.
    redis.call("DEL", unpack(KEYS, marker, marker + count))
    redis.call("SETEX", KEYS[marker], MARKER_SECONDS, at)
  end
  marker = marker + count + 1
end
return 1
