-- The token bucket.
--
-- A returning client's key is kept for longer than it needs, so that its next requests can leave
-- the expiry alone. The low 6 bits of the stored time say how long: for n, time is cut into spans
-- of 2^n ms, and the key lasts to the end of the span after the one that it was written in.
return function(now, period, count)
  local pack, unpack_value = struct.pack, struct.unpack
  local _, least_exponent = math.frexp(period / 4 + 1)
  local least_span = 2 ^ least_exponent

  local function open(value)
    local size = value and #value
    if size ~= 12 and size ~= 17 then
      return nil, now, 0, 0
    end
    local stamp, used, detail = unpack_value(size == 12 and "<I6HI4" or "<I6I6I5", value)
    local exponent = stamp % 64
    local at = (stamp - exponent) / 64
    local span = exponent == least_exponent and least_span or 2 ^ exponent
    if at > now + 86400000 or used > 1e14 then
      return 0, now, 0, 0
    end
    local kept = at - at % span + 2 * span
    if detail >= period then
      detail = 0
    end
    if at < now then
      local parts, gained = (now - at) * count + detail
      if parts < 2 ^ 52 then
        detail = parts % period
        gained = (parts - detail) / period
      else
        gained, detail = require("wide")(now - at, count, detail, period)
      end
      used = used - gained
    end
    if used <= 0 then
      return 0, now, 0, kept
    end
    return used, now, detail, kept
  end

  local function write(used, at, detail, kept)
    local life, exponent = (used * period - detail) / count + 1, 0
    if kept > 0 and life < 2 ^ 40 then
      local span = least_span
      exponent = least_exponent
      while span < life do
        span, exponent = 2 * span, exponent + 1
      end
      life = 2 * span - at % span
    end
    local form = used < 2 ^ 16 and detail < 2 ^ 32 and "<I6HI4" or "<I6I6I5"
    return pack(form, at * 64 + exponent, used, detail), at + life
  end

  return open, write
end
