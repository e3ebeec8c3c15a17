-- The twin of server/store/meter.c, whose header explains the fields. It leaves out waits and
-- remainders: the node works those out from the states that the script read.
local divide_wide = require("wide")
local floor, min = math.floor, math.min

local BUCKET, WINDOW, SLIDING = 0, 1, 2
local SLICES = 11
local USE_MAX = 1e14
local EXACT_MAX = 2 ^ 52

local function advance_bucket(meter, quota, now)
  local period, elapsed, detail = quota.period, now - meter.at, meter.detail
  if detail >= period then
    detail = 0
  end
  if elapsed > 0 then
    local parts, gained = elapsed * quota.count + detail
    if parts < EXACT_MAX then
      detail = parts % period
      gained = (parts - detail) / period
    else
      gained, detail = divide_wide(elapsed, quota.count, detail, period)
    end
    meter.at, meter.used = now, meter.used - gained
  end
  if meter.used <= 0 then
    meter.at, meter.used, detail = now, 0, 0
  end
  meter.detail = detail
end

local function advance_window(meter, quota, now)
  local at = quota.aligned and meter.at - meter.at % quota.period or meter.at
  if meter.used == 0 or now >= at + quota.period then
    meter.used = 0
    at = quota.aligned and now - now % quota.period or now
  end
  meter.at = at
end

local function slice_start(period, number)
  return floor((number * period + 9) / 10)
end

local function advance_slices(meter, quota, now)
  local period = quota.period
  local same_period, newest = meter.detail == period, floor(now * 10 / period)
  if same_period and meter.used > 0 and newest <= meter.at then
    return
  end
  local moved, used = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0}, 0
  for place = 1, meter.used > 0 and SLICES or 0 do
    local hits = meter.slices[place]
    if hits > 0 then
      local number = meter.at - place + 1
      if not same_period then
        number = floor(min(slice_start(meter.detail, number + 1) - 1, now) * 10 / period)
      end
      local new_place = newest - number + 1
      if new_place <= SLICES then
        moved[new_place], used = moved[new_place] + hits, used + hits
      end
    end
  end
  meter.at, meter.used, meter.detail, meter.slices = newest, used, period, moved
end

local advancers = {[BUCKET] = advance_bucket, advance_window, advance_slices}

local function take(meter, cost)
  local used = meter.used
  if used + cost > USE_MAX then
    cost = USE_MAX - used
  end
  meter.used = used + cost
  if meter.algorithm == SLIDING then
    meter.slices[1] = meter.slices[1] + cost
  end
end

local function advance(meter, quota, now)
  local algorithm = quota.algorithm
  if meter.algorithm == algorithm then
    return advancers[algorithm](meter, quota, now)
  end
  local carried = min(meter.used, quota.burst)
  meter.algorithm, meter.at, meter.used, meter.detail = algorithm, 0, 0, 0
  advancers[algorithm](meter, quota, now)
  take(meter, carried)
end

-- The use that requests may reach by waiting no longer than the quota's delay.
local function delayed_capacity(meter, quota, now)
  local time = quota.delay - (meter.at - now)
  return quota.burst + (time > 0 and divide_wide(time, quota.count, meter.detail, quota.period) or 0)
end

local function give(meter, cost)
  local left = min(cost, meter.used)
  meter.used = meter.used - left
  for place = 1, meter.algorithm == SLIDING and SLICES or 0 do
    local part = min(left, meter.slices[place])
    meter.slices[place], left = meter.slices[place] - part, left - part
  end
end

-- Undoes a take that was made when the meter's `at` was `mark`, unless it has run out by itself.
local function undo(meter, cost, mark)
  if meter.algorithm == SLIDING then
    local place = meter.at - mark + 1
    if meter.slices[place] and place <= SLICES then
      local part = min(cost, meter.slices[place])
      meter.slices[place], meter.used = meter.slices[place] - part, meter.used - part
    end
  elseif meter.algorithm == BUCKET or meter.at == mark then
    give(meter, cost)
  end
end

-- When a meter in use will be unused again, to within a millisecond.
local function ends_at(meter, quota)
  if meter.algorithm == BUCKET then
    return meter.at + (meter.used * quota.period - meter.detail) / quota.count
  elseif meter.algorithm == WINDOW then
    return meter.at + quota.period
  end
  local age = 0
  while meter.slices[age + 1] == 0 do
    age = age + 1
  end
  return slice_start(meter.detail, meter.at - age + SLICES)
end

return {
  USE_MAX = USE_MAX,
  advance = advance,
  delayed_capacity = delayed_capacity,
  take = take,
  give = give,
  undo = undo,
  ends_at = ends_at,
}
