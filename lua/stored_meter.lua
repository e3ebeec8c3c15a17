-- A meter as the value of a key. server/store/redis/counting/stored_meter.h describes the forms.
local pack, unpack_value = struct.pack, struct.unpack

local BUCKET, WINDOW, SLIDING = 0, 1, 2
local USE_MAX, PERIOD_MAX, AHEAD_MAX = 1e14, 366 * 86400000, 86400000
local SHORT_BUCKET, LONG_BUCKET, WINDOW_FORM = "<I6HI4", "<I6I6I5", "<I6I7"
local SHORT_SLICES, LONG_SLICES = "<HHHHHHHHHHHI6I5", "<I6I6I6I6I6I6I6I6I6I6I6I6I5"

local function read_slices(value, form, now)
  local s = {unpack_value(form, value)}
  local used = s[1] + s[2] + s[3] + s[4] + s[5] + s[6] + s[7] + s[8] + s[9] + s[10] + s[11]
  local at, period = s[12], s[13]
  if used <= USE_MAX and period > 0 and period <= PERIOD_MAX and
    at * period <= (now + AHEAD_MAX) * 10 then
    return {algorithm = SLIDING, at = at, used = used, detail = period, slices = s}
  end
end

-- Nothing for a damaged value.
local function read(value, now)
  local size, algorithm, detail, at, used = #value, BUCKET, 0
  if size == 12 or size == 17 then
    at, used, detail = unpack_value(size == 12 and SHORT_BUCKET or LONG_BUCKET, value)
  elseif size == 13 then
    algorithm, at, used = WINDOW, unpack_value(WINDOW_FORM, value)
  elseif size == 33 or size == 77 then
    return read_slices(value, size == 33 and SHORT_SLICES or LONG_SLICES, now)
  end
  if at and at <= now + AHEAD_MAX and used <= USE_MAX then
    return {algorithm = algorithm, at = at, used = used, detail = detail}
  end
end

local function write(meter)
  local algorithm, used, detail = meter.algorithm, meter.used, meter.detail
  if algorithm == BUCKET then
    return pack(used < 2 ^ 16 and detail < 2 ^ 32 and SHORT_BUCKET or LONG_BUCKET,
      meter.at, used, detail)
  elseif algorithm == WINDOW then
    return pack(WINDOW_FORM, meter.at, used)
  end
  local s = meter.slices
  return pack(used < 2 ^ 16 and SHORT_SLICES or LONG_SLICES,
    s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10], s[11], meter.at, detail)
end

return {read = read, write = write}
