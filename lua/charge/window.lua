-- The fixed window.
return function(now, period, aligned)
  local FORM, pack, unpack_value = "<I6I7I5", struct.pack, struct.unpack

  local function open(value)
    local used, kept = nil, 0
    if value and #value == 18 then
      local at, stored_period
      at, used, stored_period = unpack_value(FORM, value)
      if at <= now + 86400000 and used <= 1e14 then
        kept, at = at + stored_period, at < now and at or now
        at = aligned and at - at % period or at
        if used > 0 and now < at + period then
          return used, at, 0, kept
        end
      end
      used = 0
    end
    return used, aligned and now - now % period or now, 0, kept
  end

  local function write(used, at)
    return pack(FORM, at, used, period), at + period
  end

  return open, write
end
